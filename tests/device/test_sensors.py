"""The drivers, through the firmware's loop on real MicroPython."""

import pytest

from support.firmware import on_board, settings


@pytest.mark.parametrize(
    ("sensor", "temperatures_c"),
    [
        ("ds18b20", [85, -25.0625, -0.5, -0.0625, 0, 0.0625, 25, 84.9375, 85, 85.0625, 109]),
        ("sht3x", [-40, -0.01, 0, 21.37, 85, 109]),
        ("sht4x", [-40, -0.01, 0, 21.37, 85, 109]),
    ],
)
def test_readings_are_signed_and_exact(sensor, temperatures_c, tmp_path):
    script = f"""
        rig = Rig()
        for temperature_c in {temperatures_c}:
            rig.set_temperature(temperature_c)
            rig.run(8)
            show(rig.status()["temperature_c"])
    """
    readings_c = [row[0] for row in on_board(tmp_path, script, settings(sensor=sensor))]
    assert readings_c == pytest.approx(temperatures_c, abs=1e-9)


def test_a_conversion_is_not_read_before_it_is_ready(tmp_path):
    script = """
        rig = Rig(7)
        seen = set()
        for _ in range(500):
            clock.advance(20)
            rig.loop.run_once(0)
            seen.add(rig.status()["temperature_c"])
        show(None in seen, [value for value in seen if value is not None])
    """
    assert on_board(tmp_path, script, settings()) == [[True, [7]]]


FAULTS = [("ds18b20", fault) for fault in ("power-on", "clone-power-on", "failed")] + [
    (sensor, fault)
    for sensor in ("ds18b20", "sht3x", "sht4x")
    for fault in ("pulled", "frozen", "bad-crc", "zeros")
]


@pytest.mark.parametrize(("sensor", "fault"), FAULTS)
def test_a_fault_is_never_believed_and_opens_the_relay_within_33_s(sensor, fault, tmp_path):
    script = f"""
        rig = Rig(22)
        rig.seconds_until(1)
        rig.set_sensor({fault!r})
        seen = set()
        for seconds in range(100):
            seen.add(rig.status()["temperature_c"])
            if not rig.pin:
                break
            rig.run(1)
        show(seconds, None in seen, [value for value in seen if value is not None])
        rig.set_sensor("ok")
        show(rig.seconds_until(1))
    """
    (open_s, *seen), (resume_s,) = on_board(tmp_path, script, settings(sensor=sensor))
    assert 28 <= open_s <= 33  # well inside the minimum run of 120 s
    assert seen == [True, [22]]
    assert 300 <= resume_s <= 302


def test_a_brief_glitch_does_not_stop_the_equipment(tmp_path):
    script = """
        rig = Rig(22)
        rig.seconds_until(1)
        for fault in world.SENSOR_FAULTS:
            rig.set_sensor(fault)
            rig.run(15)
            rig.set_sensor("ok")
            rig.run(15)
        show([level for _, level in rig.switches])
    """
    assert on_board(tmp_path, script, settings()) == [[[1]]]


def test_the_sht_checksum_agrees_with_the_data_sheet(tmp_path):
    script = """
        from safepulse_device.sensors import Sht
        class Bus:
            def readfrom_into(self, address, data):
                data[:] = reply
        sensor = Sht("sht3x", 21, 22)
        sensor._bus = Bus()
        for reply in (b"\\xbe\\xef\\x92", b"\\xbe\\xef\\x93"):
            show(sensor.read_uc())
    """
    assert on_board(tmp_path, script) == [[85_520_000], [-273_000_000]]


def on_chip(folder, signals_busy, script, **given):
    head = f"\n        from onewire import OneWire\n        OneWire.signals_busy = {signals_busy}"
    return on_board(folder, head + script, settings(equipment="heat", **given))


@pytest.mark.parametrize("signals_busy", [True, False])
@pytest.mark.parametrize("bits", [1, 2])
def test_a_disturbed_bit_does_not_stop_the_heat(signals_busy, bits, tmp_path):
    script = f"""
        rig = Rig(15)
        for _ in range(8):
            OneWire.disturbed_bits = {bits}
            rig.run(100)
        show([level for _, level in rig.switches], rig.status()["problem"])
    """
    assert on_chip(tmp_path, signals_busy, script) == [[[1], None]]


@pytest.mark.parametrize("signals_busy", [True, False])
@pytest.mark.parametrize(
    "disturbance", ["OneWire.disturbed_bits = 2", "rig.loop._thermometer._sensor._bus.miss()"]
)
def test_a_disturbance_does_not_revive_a_frozen_chip(signals_busy, disturbance, tmp_path):
    script = f"""
        def miss(bus):
            def reset():
                del bus.reset
                return False
            bus.reset = reset
        OneWire.miss = miss
        rig = Rig(15)
        rig.run(400)
        rig.set_sensor("frozen")
        rig.run(2_000, 2_000)
        {disturbance}
        rig.run(40)
        show(rig.pin, rig.status()["temperature_c"])
    """
    assert on_chip(tmp_path, signals_busy, script) == [[0, None]]


def test_a_clone_may_take_the_place_of_a_real_chip(tmp_path):
    script = """
        rig = Rig(15)
        rig.run(20)
        rig.set_sensor("pulled")
        rig.run(60)
        OneWire.signals_busy = False
        rig.set_sensor("ok")
        for temperature_c in (15.0625, 15.125):
            rig.set_temperature(temperature_c)
            rig.run(60)
        show(rig.status()["temperature_c"])
    """
    assert on_chip(tmp_path, True, script) == [[15.125]]


@pytest.mark.parametrize("signals_busy", [True, False])
def test_a_tank_heats_through_a_true_85(signals_busy, tmp_path):
    script = """
        rig = Rig(84)
        rig.loop.act("optout", "on")  # or the first run would scatter, and end early
        for temperature_c in (84, 85, 85.5):
            rig.set_temperature(temperature_c)
            rig.run(400)
            show(rig.pin, rig.status()["temperature_c"], rig.status()["problem"])
    """
    seen = on_chip(tmp_path, signals_busy, script, setpoint_c=85)
    assert seen == [[1, 84, None], [1, 85, None], [0, 85.5, None]]


@pytest.mark.parametrize("signals_busy", [True, False])
@pytest.mark.parametrize("first", ["frozen", "pulled", "dip"])
def test_the_power_on_value_of_a_chip_that_no_longer_converts_is_never_read(signals_busy, first, tmp_path):
    script = f"""
        rig, seen = Rig(84.9375), set()
        rig.run({0 if first == "frozen" else 20})
        if {first == "dip"}:
            rig.loop._thermometer._sensor._bus._lose_supply(85 * 16)
        for fault in ({first.replace("dip", "frozen")!r}, "frozen"):
            rig.set_sensor(fault)
            for second in range(60):
                OneWire.disturbed_bits = 2 if second in (30, 31) and not {signals_busy} else 0
                rig.run(1)
                seen.add(rig.loop._thermometer.reading_uc)
        show(85_000_000 in seen, rig.status()["temperature_c"])
    """
    assert on_chip(tmp_path, signals_busy, script, setpoint_c=85) == [[False, None]]


@pytest.mark.parametrize(("is_running", "minutes"), [(1, 30), (0, 180)])
def test_a_clones_steady_value_is_believed_for_longer_while_the_equipment_rests(
    is_running, minutes, tmp_path
):
    script = f"""
        from safepulse_device.sensors import Ds18b20, Thermometer
        thermometer = Thermometer(Ds18b20(4))
        for now_s in range(0, 12_000, 2):
            clock.advance(2_000)
            thermometer.poll(now_s, {is_running})
        show(thermometer.read_at_s // 60)
    """
    assert on_chip(tmp_path, False, script) == [[minutes]]
