"""Heating and cooling from one board. Its pins are watched on real MicroPython."""

import itertools

import pytest

from safepulse.scenario.schedule import for_a_board
from safepulse_device.errors import InputError
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.firmware import on_board, settings

TWO_RELAYS = {"equipment": "both", "cool_pin": 27, "fan_pin": 25}
HEAT_PUMP = {"equipment": "heat-pump", "valve_pin": 27, "valve_on": "cool", "fan_pin": 25}
# Each change of [milliseconds, relay_pin, the second pin, the fan], under an owner who cannot decide
RESTLESS = """
    import random
    random.seed(3)
    rig, last, write = Rig(15), None, world.write
    def watched(cell, value):
        global last
        write(cell, value)
        now = [world.cells[world.PINS + pin] - 1 for pin in (26, 27, 25)]
        if now != last:
            show(rig.elapsed_ms, *now)
        last = now
    world.write = watched
    for _ in range(60):
        rig.set_temperature(random.choice([3, 15, 30]))
        rig.set_sensor("pulled" if random.random() < 0.1 else "ok")
        {act}
        rig.run(random.choice([3, 20, 100, 250]))
"""
OWNER = 'rig.loop.act("mode", random.choice(["heat", "cool", "cool", "off"]))'
# A test in the loop can change its mode at once, as its time is not the world's.
LOOP_TEST = """
        for request in ("begin relay", 'set {"equipment": "%s"}' % random.choice(["heat", "cool"]), "boot 1"):
            rig.loop.act("hil", request)
        rig.loop._scratch._thermostat.state[11] = 1
        rig.loop._heard_s = 1 << 29
""".strip()


@pytest.mark.parametrize("act", [OWNER, LOOP_TEST], ids=["owner", "loop test"])
@pytest.mark.parametrize(
    "wiring", [TWO_RELAYS, HEAT_PUMP, HEAT_PUMP | {"valve_on": "heat", "relay_active_low": True}]
)
def test_never_both_and_no_changeover_without_a_whole_rest(wiring, act, tmp_path):
    given = settings(min_off_s=60, min_on_s=30, frost_c=5, **wiring)
    off = int(wiring.get("relay_active_low", False))
    seen = [
        [at_ms, *(pin ^ off for pin in pins)]
        for at_ms, *pins in on_board(tmp_path, RESTLESS.format(act=act), given)
    ]
    has_valve, stopped_ms, moved_ms, modes = "valve_pin" in wiring, -60_000, -5_000, []
    for (_, was_first, was_second, _), (at_ms, first, second, _) in itertools.pairwise(seen):
        was_running, is_running = (
            was_first or (was_second and not has_valve),
            first or (second and not has_valve),
        )
        assert has_valve or not (first and second)
        if has_valve and second != was_second:
            assert not (first or was_first) and at_ms - stopped_ms >= 60_000
            moved_ms = at_ms
        if is_running and not was_running:
            assert at_ms - stopped_ms >= 60_000 and at_ms - moved_ms >= 5_000
            modes.append(second)
        stopped_ms = at_ms if was_running and not is_running else stopped_ms
    assert sum(mode != before for before, mode in itertools.pairwise(modes)) >= 3
    for _, first, second, fan in {row[0]: row for row in seen}.values():  # after each pass
        assert fan == (first or (second and not has_valve))


@pytest.mark.parametrize(
    ("wiring", "heating", "cooling"),
    [
        (TWO_RELAYS, [1, 0], [0, 1]),
        (HEAT_PUMP, [1, 0], [1, 1]),
        (HEAT_PUMP | {"valve_on": "heat"}, [1, 1], [1, 0]),
    ],
)
def test_each_mode_and_the_frost_floor_drive_their_own_pins(wiring, heating, cooling, tmp_path):
    script = """
        rig = Rig()
        for mode, room_c in (("cool", 30), ("off", 3), ("cool", 3), ("heat", 15), ("cool", 30)):
            rig.loop.act("mode", mode)
            rig.set_temperature(room_c)
            rig.run(28)
            show(*[world.cells[world.PINS + pin] - 1 for pin in (26, 27)])
    """
    given = settings(min_off_s=0, min_on_s=0, frost_c=5, **wiring)
    idle = [0, cooling[0] and cooling[1]]
    assert on_board(tmp_path, script, given, linked=True) == [cooling, heating, idle, heating, cooling]


def test_each_mode_keeps_its_own_set_point_through_a_power_cut():
    files, given = {}, validate(TWO_RELAYS)
    board = Thermostat(given, files)
    board.set_setpoint("20")
    board.set_mode("cool")
    assert board.status()["setpoint_c"] == 24
    board.set_setpoint("25.5")
    board = Thermostat(given, files)
    assert [board.status()[key] for key in ("mode", "setpoint_c", "problem")] == ["cool", 25.5, None]
    board.set_mode("heat")
    assert board.status()["setpoint_c"] == 20


@pytest.mark.parametrize(("later", "setpoint_c"), [({"equipment": "heat"}, 19), ({"equipment": "cool"}, 21)])
def test_a_heaters_set_point_never_becomes_a_coolers(later, setpoint_c):
    files = {}
    Thermostat(validate({"equipment": "heat"}), files).set_setpoint("19")
    both = Thermostat(validate(TWO_RELAYS), files)
    assert (both.status()["setpoint_c"], both.problem) == (19, None)
    both.set_mode("cool")
    assert Thermostat(validate(later), files).status()["setpoint_c"] == setpoint_c


def test_a_setback_is_towards_less_power_in_either_mode():
    given = HEAT_PUMP | {"schedule": "06:00=0, 22:00=3", "time_zone": "UTC"}
    board = Thermostat(validate(for_a_board(given, "test")), {})
    board.inbox.set_clock(20_000 * 86_400)
    found_c = []
    for mode in ("heat", "cool", "off", "heat"):
        board.set_mode(mode)
        board.step(0, 21_000_000, 0)
        found_c.append(board.status()["setpoint_c"])
        board.set_setpoint("22") if mode == "cool" else None
    assert found_c == [18, 27, 18, 18]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"equipment": "both"}, "cool_pin: it goes with equipment = both; add it"),
        ({"equipment": "heat-pump", "valve_pin": 27}, "valve_on: .* add it"),
        ({"equipment": "heat", "valve_pin": 27}, "valve_pin: .* leave it out"),
        ({"equipment": "cool", "cool_setpoint_c": 24}, "cool_setpoint_c: .* leave it out"),
        (TWO_RELAYS | {"cool_pin": 26}, "same pin as relay_pin"),
        (HEAT_PUMP | {"fan_pin": 27}, "same pin as valve_pin"),
        (HEAT_PUMP | {"fan_pin": 12}, "fan_pin: use one of"),
    ],
)
def test_doubtful_wiring_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        validate(given)


class CutAfterOneWrite(dict):
    writes_left = 9

    def __setitem__(self, name, record):
        self.writes_left -= 1
        if self.writes_left >= 0:
            super().__setitem__(name, record)


def test_a_coolers_change_by_hand_never_becomes_the_heaters_in_a_power_cut():
    given = validate(for_a_board(HEAT_PUMP | {"schedule": "06:00=0", "time_zone": "UTC"}, "test"))
    board = Thermostat(given, files := CutAfterOneWrite())
    board.set_mode("cool")
    board.set_setpoint("30")
    files.writes_left = 1
    board.set_mode("heat")
    assert [Thermostat(given, files).status()[key] for key in ("mode", "setpoint_c")] == ["heat", 21]


def test_home_assistant_hears_of_a_changeover_in_mode_off():
    board = Thermostat(validate(HEAT_PUMP | {"mode": "cool"}), {})
    board.set_mode("off")
    digests = {}
    for now_s in (10, 700):
        board.step(now_s, 24_000_000, 0)
        digests[board.status()["serving"]] = board.digest()
    assert digests["cool"] != digests["heat"]
