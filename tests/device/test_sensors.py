"""The drivers, through the firmware's loop on real MicroPython."""

import pytest

from support.firmware import on_board, settings


@pytest.mark.parametrize(
    ("sensor", "temperatures_c"),
    [
        ("ds18b20", [-25.0625, -0.5, -0.0625, 0, 0.0625, 25, 84.9375, 85.0625, 109]),
        ("sht3x", [-40, -0.01, 0, 21.37, 85, 109]),
        ("sht4x", [-40, -0.01, 0, 21.37, 85, 109]),
    ],
)
def test_readings_are_signed_and_exact(sensor, temperatures_c, tmp_path):
    script = f"""
        rig = Rig()
        for temperature_c in {temperatures_c}:
            rig.set_temperature(temperature_c)
            rig.run(6)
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
