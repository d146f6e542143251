"""What the owner chose, checked against the settings of a later flash."""

import pytest

from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.firmware import on_board, settings

ROOM_HEATER, TANK = {"equipment": "heat", "setpoint_c": 21}, {"equipment": "heat", "setpoint_c": 55}
ROOM_COOLER, FRIDGE = {"equipment": "cool", "setpoint_c": 24}, {"equipment": "cool", "setpoint_c": 4}
RELEASED = {"setpoint_uc": 23_000_000, "mode": "off", "opted_out": True, "version": 1}  # as 1.0 and 2.0 save


def choices(given, files):
    status = Thermostat(validate(given), files).status()
    return status["setpoint_c"], status["mode"], status["opted_out"], status["problem"]


def unfit(names):
    return f"The saved {names} did not fit the settings, which apply: choose again."


def test_a_tanks_set_point_does_not_heat_a_room_and_is_named_until_the_owner_chooses(tmp_path):
    script = "rig = Rig(); rig.loop.act('setpoint', '60'); rig.loop.act('optout', 'on')"
    on_board(tmp_path, script, settings(**TANK))
    script = """
        rig = Rig(38)
        for chooses in (False, False, True, False):
            rig.power_up()
            if chooses:
                rig.loop.act("setpoint", "21")
            rig.run(400)
            show(rig.pin, *[rig.status()[key] for key in ("setpoint_c", "opted_out", "problem")])
    """
    seen = on_board(tmp_path, script, settings(**ROOM_HEATER))
    assert seen == [[0, 21, True, unfit("set point")]] * 2 + [[0, 21, True, None]] * 2


@pytest.mark.parametrize(
    ("before", "mode", "after", "expected"),
    [
        (ROOM_COOLER, "cool", ROOM_HEATER, (21, "heat", False, unfit("set point and mode"))),
        (ROOM_COOLER, "off", ROOM_HEATER, (21, "off", False, unfit("set point"))),
        (ROOM_COOLER, "cool", FRIDGE, (4, "cool", False, unfit("set point"))),
        (ROOM_HEATER, "heat", TANK, (55, "heat", False, unfit("set point"))),
        (ROOM_HEATER, "off", ROOM_HEATER | {"setpoint_c": 11}, (26, "off", False, None)),
        (TANK, "heat", ROOM_HEATER, (26, "heat", False, None)),
        (TANK, "heat", TANK, (26, "heat", False, None)),
    ],
)
def test_a_set_point_in_range_outlasts_a_flash_only_for_the_same_use(before, mode, after, expected):
    files = {}
    board = Thermostat(validate(before), files)
    board.set_setpoint("26")
    board.set_mode(mode)
    assert choices(after, files) == expected
    assert choices(before, files) == (26, mode, False, None)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"setpoint_uc": 5_000_000}, (5, "off", True, None)),
        ({"setpoint_uc": 35_000_000}, (35, "off", True, None)),
        *[
            ({"setpoint_uc": bad}, (21, "off", True, unfit("set point")))
            for bad in (4_999_000, 35_001_000, 2**40, 23e6, "23", None, True)
        ],
        ({"flashed_uc": "21"}, (21, "off", True, unfit("set point"))),
        ({"mode": "cool"}, (21, "heat", True, unfit("set point and mode"))),
        *[({"mode": bad}, (23, "heat", True, unfit("mode"))) for bad in ("auto", 0, [], None)],
        ({"opted_out": "yes"}, (23, "off", False, unfit("opt-out"))),
    ],
)
def test_each_saved_value_stands_or_falls_alone(change, expected):
    assert choices(ROOM_HEATER, {"owner.json": RELEASED | change}) == expected


@pytest.mark.parametrize(("saved", "words"), [({"mode": "auto"}, "saved mode"), ({"version": 9}, "later")])
def test_another_files_problem_hides_the_owners_only_while_it_lasts(saved, words):
    board = Thermostat(
        validate(ROOM_HEATER | {"public_key": "f" * 512}), {"owner.json": RELEASED | saved, "replay.json": {}}
    )
    assert "replay.json" in board.problem
    board.inbox._save_replay()
    assert words in board.problem
