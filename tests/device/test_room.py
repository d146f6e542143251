"""Wild readings, dead sensors and frost, on a whole thermostat and in the emulator."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import protocols as p
from safepulse_device import state as st
from safepulse_device.errors import InputError
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.firmware import frame, on_board, settings
from support.fleets import command, run, scenario
from support.thermostat import make_command

WILD_UC = (80_000_000, -40_000_000, 23_000_000, 17_000_000, 127_937_500, c.NO_READING_UC)


def thermostat(firmware=2, **given):
    return Thermostat(validate({"equipment": "cool", "setpoint_c": 20, **given}), {}, firmware)


@pytest.mark.parametrize("equipment", ["cool", "heat"])
@pytest.mark.parametrize("protocol", [cmd.CANCEL, cmd.SP3])
@pytest.mark.parametrize("wild_number", [0, 1, 2, 8])
def test_a_wild_sample_leaves_the_controller_as_its_twin(equipment, protocol, wild_number):
    for wild_uc in WILD_UC:
        board, twin = (thermostat(equipment=equipment, min_off_s=0) for _ in range(2))
        for now_s in range(24):  # a sample every 2 s, each shown twice
            if now_s == 10:
                for each in (board, twin):
                    c.obey(each.state, now_s, make_command(protocol, width_s=600 * bool(protocol)), False)
            assert not board.step(now_s, wild_uc if now_s // 2 == wild_number else 20_375_000, now_s % 2)
            twin.step(now_s, 20_375_000, now_s % 2)
            assert board.status()["temperature_c"] in (None, 20.375)
        assert board.state == twin.state
        assert (board.state[st.PHASE] != p.IDLE, board.state[st.WILL_SCATTER]) == (protocol == cmd.SP3, 1)


def test_a_fast_slope_is_followed_and_a_sensor_that_only_jumps_is_dead():
    board = thermostat()
    for now_s in range(0, 60, 2):
        board.step(now_s, 20_000_000 + now_s * 500_000, 0)
    assert board.status()["temperature_c"] == 48
    for now_s in range(60, 100, 2):
        board.step(now_s, 80_000_000 if now_s % 4 else 0, 0)
    assert "sensor" in board.problem


def test_firmware_1_believes_every_reading():
    assert thermostat(1, min_off_s=0).step(0, 80_000_000, 0) == 1


def test_on_a_board_a_wild_sample_moves_nothing_and_a_step_counts_within_4_s(tmp_path):
    script = """
        rig = Rig(20)
        rig.run(400)
        rig.set_temperature(80)
        rig.run(2, 100)
        show(rig.loop._thermometer.reading_uc)
        rig.set_temperature(20)
        rig.run(20, 100)
        show(rig.switches)
        rig.set_temperature(25)
        show(rig.seconds_until(1) <= 4)
    """
    assert on_board(tmp_path, script, settings()) == [[80_000_000], [[]], [True]]


def test_a_dead_sensor_is_a_problem_and_stops_even_the_frost_floor(tmp_path):
    script = """
        rig = Rig(3)
        for fault, seconds in (("ok", 1), ("ok", 310), ("pulled", 35), ("ok", 310)):
            rig.set_sensor(fault)
            rig.run(seconds)
            show(rig.pin, "sensor" in str(rig.status()["problem"]))
    """
    seen = on_board(tmp_path, script, settings(equipment="heat", mode="off", frost_c=5))
    assert seen == [[0, False], [1, False], [0, True], [1, False]]


def test_a_clone_that_never_signals_busy_works_until_it_freezes(tmp_path):
    script = """
        import onewire
        onewire.OneWire.signals_busy = False
        rig = Rig(22)
        for temperature_c in (22, 22.0625):
            rig.set_temperature(temperature_c)
            rig.run(1_500, 2_000)
            show(rig.pin, rig.status()["temperature_c"])
        rig.set_temperature(22)
        rig.run(4)
        rig.set_sensor("frozen")
        rig.run(4)
        rig.set_temperature(23)
        show(rig.seconds_until(0) // 60, "sensor" in rig.status()["problem"])
        rig.set_sensor("ok")
        rig.run(10)
        show(rig.status()["temperature_c"])
    """
    assert on_board(tmp_path, script, settings()) == [[1, 22], [1, 22.0625], [30, True], [23]]


def test_the_status_shows_where_a_shed_leads_and_a_schedule_keeps_it(tmp_path):
    script = """
        def look(temperature_c):
            rig.set_temperature(temperature_c)
            rig.run(400)
            show(*[rig.status()[key] for key in ("relay", "setpoint_in_force_c", "holding", "event")])
        rig = Rig(25)
        for temperature_c in (25, 22, 22, 22, 25):
            rig.set_temperature(temperature_c)
            rig.run(400)
        rig.receive(frames[0])
        look(24)
        look(23.5)
        look(25.5)
        for setpoint in ("24.5", "24"):
            rig.loop.act("setpoint", setpoint)
            look(25.5)
    """
    shed = frame(1, cmd.SP2, at_s=2_000, shift_uc=2_000_000, hold_s=7_200)
    assert on_board(tmp_path, script, settings(setpoint_c=24), [shed]) == [
        [True, 26, None, "sp2"],
        [False, 26, None, "sp2"],
        [False, 26, "off", "sp2"],
        [False, 26.5, "off", "sp2"],
        [True, 24, None, None],
    ]


def test_a_frost_floor_needs_a_heater_with_firmware_2():
    with pytest.raises(InputError, match="frost_c: it is for a heater"):
        thermostat(frost_c=5)
    with pytest.raises(InputError, match="set firmware = 2"):
        scenario(mode="heat", frost_c=5)
    with pytest.raises(InputError, match="for heaters"):
        scenario(frost_c=5, firmware=2)


@pytest.mark.parametrize(("floor", "below_band_c"), [({}, 2), ({"frost_c": 18.5}, 1)])
def test_the_frost_floor_ends_a_shed_in_the_emulator(floor, below_band_c):
    keys = {"mode": "heat", "ambient_c": 5, "noise_c_per_sqrt_min": 0, "firmware": 2, **floor}
    result = run([command("sp3-down", width="2h")], 200, **keys)
    assert result.metrics.comfort.worst_outside_band_c == pytest.approx(below_band_c, abs=0.02)
