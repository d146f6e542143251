"""What the suite tries. Agreeing with the host is not enough: each case states what must happen."""

from collections.abc import Callable
from functools import partial

from safepulse.boards.hil.bench import (
    MIN_OFF_S,
    POSITION,
    SETPOINT_C,
    STEP_S,
    Bench,
    expect,
)
from safepulse.boards.hil.household_cases import HOUSEHOLD_CASES
from safepulse.boards.hil.room_cases import ROOM_CASES
from safepulse.boards.hil.script import (
    HOLD_S,
    NEAR_C,
    SHIFT_C,
    WIDTH_S,
    Case,
    expect_switch_at,
    make_command,
    start_pulse,
)
from safepulse_device import command as cmd
from safepulse_device import controller
from safepulse_device.command import DOWN, UP

_COMFORT_C = 0.5


def _ordinary(bench: Bench) -> None:
    bench.settle(1)
    for _ in range(3):
        expect_switch_at(bench, 0, "the owner's edge")


def _sp1(bench: Bench, direction: int, protocol: int = cmd.SP1, share: float = 0) -> None:
    start_pulse(bench, make_command(protocol, direction, share=share))
    stored_c = bench.temperature_c
    bench.run_until(lambda: not bench.in_protocol, "SP-1 to end")
    expect(bench.relay != direction, "SP-1 to end in the state that it began in")
    expect(abs(bench.temperature_c - stored_c) <= NEAR_C, "a return to the stored temperature")


def _sp2(bench: Bench, direction: int, protocol: int = cmd.SP2, share: float = 0) -> None:
    bench.settle(direction)
    bench.command(make_command(protocol, direction, share=share))
    ends_s = bench.time_s + HOLD_S
    expect_switch_at(bench, SHIFT_C, "the shifted edge")
    bench.run_until(lambda: bench.time_s > ends_s and not bench.in_protocol, "the hold to end")
    expect_switch_at(bench, 0, "the owner's edge after the hold")


def _ramp(bench: Bench) -> None:
    """Two in a row, the second of which would find SP-2 busy."""
    bench.settle(1)
    for _ in range(2):
        bench.command(make_command(cmd.RAMP, width_s=cmd.MIN_WITHIN_S))
    ends_s = bench.time_s + HOLD_S
    bench.run_until(lambda: bench.beyond_band_c(0) >= 2 * SHIFT_C - NEAR_C, "both shifts to add up")
    bench.run_until(lambda: bench.time_s > ends_s and not bench.in_protocol, "the hold to end")
    expect_switch_at(bench, 0, "the owner's edge after the hold")


def _sp3(bench: Bench, direction: int) -> None:
    start_pulse(bench, make_command(cmd.SP3, direction))
    expect(bench.run_until_switch() == WIDTH_S, "a pulse of the width asked for")
    bench.settle(direction)
    bench.command(make_command(cmd.SP3, direction))
    bench.run_until(lambda: bench.beyond_band_c(direction) >= 0, "the house to reach the edge")
    at_edge_s = bench.time_s
    bench.run_until_switch()
    expect(abs(bench.time_s - at_edge_s - WIDTH_S) <= 2 * STEP_S, "a stay of the width past the edge")


def _hybrid(bench: Bench, direction: int) -> None:
    rank = POSITION / cmd.POSITIONS
    _sp1(bench, direction, cmd.HYBRID, share=rank + 0.01)
    _sp2(bench, direction, cmd.HYBRID, share=rank - 0.01)


def _blinded(bench: Bench, reading_uc: int | None, age_s: int) -> None:
    bench.run_until(lambda: bench.relay, "the relay to close")
    bench.mark()
    if bench.firmware >= 2 and reading_uc is not None:
        bench.step(reading_uc)  # one alone counts for nothing
    bench.step(reading_uc, age_s)
    expect(not bench.relay, "the relay to open at once, in its minimum run")
    bench.run_until(lambda: bench.relay, "control to resume")


def _bad_readings(bench: Bench) -> None:
    for reading_uc in (127_937_500, controller.NO_READING_UC):
        _blinded(bench, reading_uc, 0)


def _stale_reading(bench: Bench) -> None:
    bench.settle(1)
    bench.step(age_s=controller.STALE_AFTER_S)
    expect(bool(bench.relay), "a reading of 30 s ago to count")
    bench.run_until_switch()
    _blinded(bench, None, controller.STALE_AFTER_S + 1)


def _reboot(bench: Bench) -> None:
    bench.settle(0)
    frame = bench.sign(make_command(cmd.SP3, UP))
    bench.deliver(frame)
    bench.step()
    expect(bool(bench.relay), "a switch at once")
    bench.mark()
    bench.boot()
    bench.deliver(frame, "replayed")
    expect(bench.run_until_switch() > MIN_OFF_S, "a staggered rest after the boot")
    if bench.firmware >= 2:
        bench.run_until_switch()  # the scattered run, which has a case of its own
    expect_switch_at(bench, 0, "the owner's edge")


def _expect_one_scattered_leg(bench: Bench) -> None:
    """The bench's position and dither draw a turn that is well away from the edge."""
    relay = bench.relay
    bench.run_until_switch()
    expect(abs(bench.beyond_band_c(relay)) > NEAR_C, "a turn away from the owner's edge")
    expect(bench.status()["event"] is None, "no event after the turn")
    _ordinary(bench)


def _scatter_after_boot(bench: Bench) -> None:
    bench.run_until_switch()
    _expect_one_scattered_leg(bench)


def _scatter_after_sp3(bench: Bench, direction: int) -> None:
    command = make_command(cmd.SP3, direction)
    command[cmd.PROTOCOL] += cmd.SCATTERED
    start_pulse(bench, command)
    expect(bench.run_until_switch() == WIDTH_S, "a pulse of the width asked for")
    _expect_one_scattered_leg(bench)


def _comfort_limit(bench: Bench) -> None:
    start_pulse(bench, make_command(cmd.SP3, width_s=cmd.MAX_WIDTH_S))
    expect_switch_at(bench, _COMFORT_C, "the comfort limit")


def _opt_out(bench: Bench) -> None:
    start_pulse(bench, make_command(cmd.SP3, width_s=cmd.MAX_WIDTH_S))
    bench.run_until(lambda: bench.beyond_band_c(0) > NEAR_C and bench.held_s > MIN_OFF_S, "a long shed")
    bench.owner("optout", "on")
    bench.step()
    expect(bool(bench.relay), "the event to end at once")
    bench.command(make_command(cmd.SP1), "owner-declined")
    bench.mark()
    bench.boot()
    bench.settle(1)
    bench.command(make_command(cmd.SP1), "owner-declined")


def _owner_changes(bench: Bench) -> None:
    start_pulse(bench, make_command(cmd.SP3, width_s=cmd.MAX_WIDTH_S))
    bench.owner("setpoint", str(SETPOINT_C - 1))
    expect(bench.run_until_switch() == MIN_OFF_S, "a new set point to end the event after the rest")
    bench.owner("mode", "off")
    bench.run_until_switch()
    bench.run_until(lambda: bench.relay or bench.held_s > 2 * MIN_OFF_S, "time to pass")
    expect(not bench.relay, "the relay to stay open in mode off")


def _cap(bench: Bench) -> None:
    for _ in range(2):
        start_pulse(bench, make_command(cmd.SP3))
    bench.settle(1)
    bench.command(make_command(cmd.SP3), "capped")
    expect(bool(bench.relay), "the third event to change nothing")


def _cancel(bench: Bench) -> None:
    start_pulse(bench, make_command(cmd.SP3, width_s=cmd.MAX_WIDTH_S))
    bench.command(make_command(cmd.SP1), "busy")
    bench.command(make_command(cmd.CANCEL))
    expect(bench.run_until_switch() == MIN_OFF_S, "the pulse to end after the minimum rest")


def _later_start(bench: Bench) -> None:
    bench.settle(1)
    start_s = bench.time_s + 4 * STEP_S
    bench.deliver(bench.sign(make_command(cmd.SP3), lead_s=start_s - bench.time_s))
    bench.run_until_switch()
    expect(bench.time_s == start_s, "a switch at the frame's start")


def _withdrawn(bench: Bench) -> None:
    bench.settle(1)
    start_s = bench.time_s + 8 * STEP_S
    bench.deliver(bench.sign(make_command(cmd.SP3), lead_s=start_s - bench.time_s))
    bench.step()
    expect(bench.status()["waiting"] == 1, "the command to wait")
    bench.command(make_command(cmd.CANCEL))
    expect(bench.status()["waiting"] == 0, "the cancel to withdraw it")
    while bench.time_s <= start_s + WIDTH_S:
        expect_switch_at(bench, 0, "the owner's edge")
    expect(bench.status()["events_today"] == 0, "no event")


def _command_at_boot(bench: Bench) -> None:
    bench.deliver(bench.sign(make_command(cmd.SP3, UP)))
    bench.step(controller.NO_READING_UC)  # the sensor is still starting
    bench.step()
    bench.step()
    expect(bench.status()["event"] == "sp3", "the event to begin with the first good reading")
    bench.run_until_switch()
    expect(bench.run_until_switch() == WIDTH_S, "a pulse of the width asked for")


def _coming_back(bench: Bench) -> None:
    start_s = bench.time_s + 8 * STEP_S
    shed = bench.sign(make_command(cmd.SP2), lead_s=8 * STEP_S)
    bench.deliver(shed)
    bench.step()
    bench.boot()
    bench.deliver_kept(shed)
    bench.run_until(lambda: bench.status()["event"] == "sp2", "the shed to outlast the power cut")
    expect(bench.time_s == start_s, "the shed to start on time")
    bench.boot()
    bench.deliver_kept(shed)
    bench.step()
    expect(bench.status()["waiting"] == 0, "a shed that has started not to come back")

    start_s = bench.time_s + 8 * STEP_S
    shed = bench.sign(make_command(cmd.SP2), lead_s=8 * STEP_S)
    bench.deliver(shed)
    missed = bench.sign(make_command(cmd.CANCEL))
    bench.step()
    bench.step()
    expect(bench.status()["waiting"] == 1, "the next shed to wait")
    bench.deliver_kept(missed, shed)
    bench.run_until(lambda: bench.time_s > start_s, "time to pass")
    expect(bench.status()["event"] is None, "a cancel that was missed to withdraw it")


def _ignored(bench: Bench, send: Callable[[Bench], None]) -> None:
    """`send` must change nothing, and leave the board ready for a good frame."""
    bench.settle(1)
    send(bench)
    expect_switch_at(bench, 0, "the owner's edge")
    start_pulse(bench, make_command(cmd.SP3))


def _forged(bench: Bench) -> None:
    frame = bench.sign(make_command(cmd.SP3))
    bench.deliver(frame[:-1] + bytes([frame[-1] ^ 1]), "forged")
    bench.deliver(frame[:-1], "wrong-length")


def _replayed(bench: Bench) -> None:
    older, newer = bench.sign(make_command(cmd.SP3)), bench.sign(make_command(cmd.CANCEL))
    bench.deliver(newer)
    bench.deliver(newer, "replayed")
    bench.deliver(older, "replayed")


def _expired(bench: Bench) -> None:
    bench.deliver(bench.sign(make_command(cmd.SP3), issued_in_s=-600), "expired")
    bench.deliver(bench.sign(make_command(cmd.SP3), issued_in_s=600), "from-the-future")


def _naive(bench: Bench) -> None:
    for protocol in (cmd.NAIVE_SWITCH, cmd.NAIVE_SHIFT):
        bench.command(make_command(protocol), "refused")


def _for_others(bench: Bench) -> None:
    command = make_command(cmd.SP3)
    bench.deliver(bench.sign(command, fleet="other"), "other-fleet")
    command[cmd.COHORT_HIGH] = POSITION
    bench.command(command, "not-addressed")


_PROTOCOLS: dict[str, Callable[..., None]] = {"sp1": _sp1, "sp2": _sp2, "sp3": _sp3, "hybrid": _hybrid}

CASES = (
    *(
        Case(
            f"{name} {cmd.DIRECTION_NAMES[direction]}, {equipment}",
            partial(script, direction=direction),
            equipment,
        )
        for name, script in _PROTOCOLS.items()
        for equipment in ("cool", "heat")
        for direction in (DOWN, UP)
    ),
    Case("no command", _ordinary),
    Case("later start", _later_start),
    Case("cancel", _cancel),
    Case("withdrawn command", _withdrawn),
    Case("scattered sp3 down", partial(_scatter_after_sp3, direction=DOWN), firmware=2),
    Case("scattered sp3 up", partial(_scatter_after_sp3, direction=UP), "heat", firmware=2),
    Case("scattering after a boot", _scatter_after_boot, firmware=2),
    Case("command at a boot", _command_at_boot, firmware=2),
    Case("coming back", _coming_back, firmware=2),
    Case("ramp", _ramp, firmware=2),
    Case("bad readings", _bad_readings, "heat"),
    Case("stale reading", _stale_reading, "heat"),
    *ROOM_CASES,
    *HOUSEHOLD_CASES,
    Case("reboot", _reboot),
    Case("comfort limit, cool", _comfort_limit, "cool", {"comfort_c": _COMFORT_C}),
    Case("comfort limit, heat", _comfort_limit, "heat", {"comfort_c": _COMFORT_C}),
    Case("opt-out", _opt_out),
    Case("set point and mode", _owner_changes),
    Case("daily cap", _cap, settings={"events_per_day": 2}),
    Case("forged frame", partial(_ignored, send=_forged)),
    Case("replayed frame", partial(_ignored, send=_replayed)),
    Case("expired frame", partial(_ignored, send=_expired)),
    Case("naive frame", partial(_ignored, send=_naive)),
    Case("frame for others", partial(_ignored, send=_for_others)),
)
