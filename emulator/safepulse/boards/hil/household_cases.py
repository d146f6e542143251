"""The cases about firmware 3: the schedule, the days on which the clocks change, skipping, and two modes."""

from functools import partial

from safepulse.boards.hil.bench import MIN_OFF_S, SETPOINT_C, STEP_S, Bench, expect
from safepulse.boards.hil.script import HOLD_S, Case, expect_switch_at, make_command
from safepulse_device import command as cmd

_RECOVERY_S = 2400  # short, so that a case takes few steps
_SETBACK_C = 2
_NIGHT = {
    "schedule": f"03:10=0, 22:00={_SETBACK_C}",
    "recovery": f"{_RECOVERY_S}s",
    "time_zone": "Europe/Berlin",
}
_HEAT_PUMP = {"valve_pin": 27, "valve_on": "cool", "cool_setpoint_c": SETPOINT_C}


def _setpoint_c(bench: Bench) -> float:
    return round(float(bench.status()["setpoint_c"]), 3)


def _run_for(bench: Bench, duration_s: int) -> None:
    for _ in range(duration_s // STEP_S):
        bench.step()


def _morning(bench: Bench, start: str, ahead_s: int) -> None:
    """`start` is `ahead_s` of real time before 03:10, which is more than the recovery."""
    bench.step()
    expect(_setpoint_c(bench) == SETPOINT_C, "the plain set point without a clock")
    bench.set_clock(start)
    bench.step()
    expect(bench.status()["next_change_in_s"] == ahead_s - STEP_S, "the next change at its local time")
    _run_for(bench, ahead_s - _RECOVERY_S - 2 * STEP_S)
    night_c, seen_c = SETPOINT_C + bench.drift_when_off * _SETBACK_C, []
    for _ in range(_RECOVERY_S // 120 + 1):
        seen_c.append(_setpoint_c(bench))
        _run_for(bench, 120)
    expect(seen_c[0] == night_c, "the setback until the recovery begins")
    expect(len(set(seen_c)) == 3 and seen_c[-1] == SETPOINT_C, "two steps to the day's set point, in time")


def _by_hand(bench: Bench) -> None:
    bench.set_clock("2027-01-05 21:45")
    bench.step()
    bench.owner("setpoint", "20.5")
    bench.boot()
    _run_for(bench, 840)
    expect(_setpoint_c(bench) == 20.5, "a change by hand to hold, through a power cut")
    _run_for(bench, 60 + _RECOVERY_S // 4)
    expect(_setpoint_c(bench) == SETPOINT_C - _SETBACK_C, "the next change to end it")


def _event_on_the_schedule(bench: Bench) -> None:
    bench.set_clock("2027-01-05 02:25")
    bench.step()
    command = make_command(cmd.SP2, shift_c=1)
    command[cmd.HOLD_S] = 2 * HOLD_S
    bench.command(command)
    _run_for(bench, 2700)
    status = bench.status()
    expect(status["event"] == "sp2", "a change against the event not to end it")
    expect(status["setpoint_in_force_c"] == SETPOINT_C - 1, "the shift to count from the new set point")


def _skip(bench: Bench) -> None:
    bench.settle(1)
    shed = make_command(cmd.SP2, shift_c=1)
    bench.command(shed)
    bench.owner("skip", "on")
    expect_switch_at(bench, 0, "the owner's edge, after a skip")
    bench.command(shed, "owner-declined")
    bench.command(make_command(cmd.CANCEL, 0))
    bench.owner("skip", "on")
    bench.boot()
    bench.step()
    bench.command(make_command(cmd.SP3), "owner-declined")
    bench.run_until(lambda: not bench.status()["skipping"], "the skip to end with its event")
    bench.command(shed)


def _changeover(bench: Bench) -> None:
    bench.run_until(lambda: bench.relay, "the heat to come on")
    bench.owner("mode", "cool")
    while bench.status()["serving"] == "heat":
        expect(bench.time_s < 3 * 3600, "a change to cooling")
        bench.step()
    expect(not bench.relay and bench.held_s >= MIN_OFF_S, "the valve to move only after a whole rest")
    bench.drift_when_off = 1
    bench.run_until(lambda: bench.relay, "the cooling to come on")
    expect_switch_at(bench, 0, "the cooler's edge")


HOUSEHOLD_CASES = tuple(
    Case(name, script, equipment, settings, firmware=3)
    for name, script, equipment, settings in (
        ("morning, cool", partial(_morning, start="2027-07-06 02:20", ahead_s=3000), "cool", _NIGHT),
        ("clocks go forward", partial(_morning, start="2027-03-28 01:20", ahead_s=3000), "heat", _NIGHT),
        ("clocks go back", partial(_morning, start="2027-10-31 02:50", ahead_s=4800), "heat", _NIGHT),
        ("change by hand", _by_hand, "heat", _NIGHT),
        ("event on a schedule", _event_on_the_schedule, "heat", _NIGHT),
        ("skipped events", _skip, "cool", {}),
        ("heat to cool", _changeover, "heat-pump", _HEAT_PUMP),
    )
)
