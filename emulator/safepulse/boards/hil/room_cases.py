"""The cases about living with firmware 2: wild readings, a dead sensor, frost, and the owner's schedule."""

from safepulse.boards.hil.bench import MIN_OFF_S, SENSOR_STEP_C, SETPOINT_C, STEP_S, Bench, expect
from safepulse.boards.hil.script import NEAR_C, Case, expect_switch_at, make_command, start_pulse
from safepulse_device import command as cmd
from safepulse_device import controller

_WILD_UC = (80_000_000, 0, 127_937_500, controller.NO_READING_UC)
_FROST_C = 19.75  # inside the bench's band, so that its house needs no hours to get there
_OFFSET_C = -1


def _wild_readings(bench: Bench) -> None:
    start_pulse(bench, make_command(cmd.SP3, width_s=cmd.MAX_WIDTH_S))
    bench.run_until(lambda: bench.held_s > MIN_OFF_S, "the minimum rest to end")
    for reading_uc in _WILD_UC:
        bench.mark()
        bench.step(reading_uc)
        bench.step(reading_uc, STEP_S)  # the same sample again
        bench.step()
        expect(not bench.relay and bench.status()["event"] == "sp3", "a wild reading to move nothing")
    bench.temperature_c += 5
    bench.step()
    bench.step()
    expect(bool(bench.relay), "a real step to be believed at its second sample")


def _dead_sensor(bench: Bench) -> None:
    bench.settle(1)
    expect(bench.status()["problem"] is None, "no problem with a good sensor")
    bench.mark()
    bench.step(age_s=controller.STALE_AFTER_S + 1)
    expect("sensor" in str(bench.status()["problem"]), "the sensor to be named as a problem")
    bench.step()
    expect(bench.status()["problem"] is None, "the problem to end with the next good reading")


def _expect_heat_at_the_floor(bench: Bench) -> None:
    bench.run_until_switch()
    expect(abs(bench.temperature_c - _FROST_C) <= NEAR_C, "heat at the frost floor")
    bench.run_until_switch()
    expect(abs(bench.temperature_c - _FROST_C - 1) <= NEAR_C, "a run to 1 °C above the floor")


def _frost_floor(bench: Bench) -> None:
    bench.run_until_switch()
    bench.settle(0)
    bench.command(make_command(cmd.SP3, width_s=cmd.MAX_WIDTH_S))
    _expect_heat_at_the_floor(bench)
    bench.owner("mode", "off")
    _expect_heat_at_the_floor(bench)


def _sensor_offset(bench: Bench) -> None:
    for _ in range(3):  # past the boot's scattering
        bench.run_until_switch()
    bench.run_until(lambda: not bench.relay, "a rest")
    expect_switch_at(bench, -_OFFSET_C, "the corrected edge")
    error_c = bench.status()["temperature_c"] - bench.temperature_c - _OFFSET_C
    expect(abs(error_c) <= SENSOR_STEP_C, "the status to show the corrected temperature")


def _schedule_in_a_shed(bench: Bench) -> None:
    bench.settle(1)
    bench.command(make_command(cmd.SP2, shift_c=1))
    status = bench.status()
    expect(status["setpoint_in_force_c"] == SETPOINT_C + 1, "the whole shift to show at once")
    expect(status["holding"] is None, "a running cooler not to be held")
    bench.run_until(lambda: not bench.relay and bench.beyond_band_c(0) > 0.6, "the shed to hold the relay")
    expect(bench.status()["holding"] == "off", "the status to say so")
    bench.owner("setpoint", str(SETPOINT_C + 0.5))
    expect_switch_at(bench, 1.5, "the new set point's shifted edge")
    bench.owner("setpoint", str(SETPOINT_C))
    expect(bench.status()["event"] is None, "a change against the shed to end it")


ROOM_CASES = (
    Case("wild readings", _wild_readings, firmware=2),
    Case("dead sensor", _dead_sensor, "heat", firmware=2),
    Case("frost floor", _frost_floor, "heat", {"frost_c": _FROST_C}, firmware=2),
    Case("sensor offset", _sensor_offset, "cool", {"sensor_offset_c": _OFFSET_C}, firmware=2),
    Case("schedule in a shed", _schedule_in_a_shed, firmware=2),
)
