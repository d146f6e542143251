"""Equipment that runs on while the room goes the wrong way, and what only looks like it."""

import numpy as np
import pytest

import safepulse
from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.shard import Shard, Span
from safepulse_device import state as st
from safepulse_device.controller import NO_READING_UC
from safepulse_device.progress import IS_LOSING, follow_room, new_progress
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.firmware import on_board, settings
from support.tools import ROOT

HOT_DAY = {
    "preset": "air-conditioner",
    "house": "two-node",
    "weather": str(ROOT / "emulator/safepulse/scenario/examples/hot-day.csv"),
    "curves": "single-stage",
    "solar_aperture_m2": 2,
    "gain_kw": 0.8,
    "sizing": "design-day",
    "design_c": 43,
}


def reports(points, dead_minutes=(), **given):
    """The minutes at which the report comes and goes, as the room follows a line through (minute, °C)."""
    board = Thermostat(validate({"equipment": "heat", "setpoint_c": 21, **given}), {})
    changes, minutes, degrees_c = [], *zip(*points, strict=True)
    for now_s in range(0, minutes[-1] * 60, 10):
        reading_uc = round(np.interp(now_s / 60, minutes, degrees_c) * 16) * 62_500
        board.step(now_s, NO_READING_UC if now_s // 60 in dead_minutes else reading_uc, 0)
        if board.has_reading and bool(board.problem) != len(changes) % 2:
            changes.append(round(now_s / 60))
    return changes


@pytest.mark.parametrize(("equipment", "start_c", "way"), [("heat", 19, -1), ("cool", 22, 1)])
def test_a_lost_room_is_reported_and_the_equipment_runs_on(equipment, start_c, way, tmp_path):
    script = f"""
        rig = Rig({start_c})
        for lost_c in (0, 8, 11, 16, 12, 3):
            rig.set_temperature({start_c} + {way} * lost_c)
            rig.run(3_000, 2_000)
            show(rig.pin, "wrong way" in str(rig.status()["problem"]))
    """
    seen = on_board(tmp_path, script, settings(equipment=equipment))
    assert seen == [[1, is_reported] for is_reported in (False, False, True, True, True, False)]


def test_a_fall_from_19_to_3_is_reported_an_hour_after_it_passes_11_until_the_room_is_over_15():
    assert reports([(0, 19), (240, 3), (400, 19)]) == [180, 360]


def test_a_lost_reading_does_not_begin_the_count_again():
    assert reports([(0, 19), (240, 3)], dead_minutes=(100, 101, 170)) == [180]


def test_a_heater_that_is_switched_off_is_watched_only_at_its_frost_floor():
    assert reports([(0, 19), (240, 3), (480, 3)], mode="off") == []
    assert reports([(0, 19), (240, 3), (480, -13)], mode="off", frost_c=5) == [388]


def test_baths_are_no_problem_unless_the_tank_does_not_recover():
    # Each takes more than the heater has made good since the last.
    baths = [point for n in range(5) for point in ((20 + 40 * n, 50 - 5 * n), (30 + 40 * n, 38 - 5 * n))]
    assert reports([(0, 50), *baths, (320, 55)], setpoint_c=55) == []
    assert reports([(0, 55), (20, 55), (30, 35), (120, 35)], setpoint_c=55) == [84]


@pytest.mark.parametrize(
    ("group", "least_lost_c", "is_reported"),
    [
        (HOT_DAY | {"oversize": 0.8}, 4, False),
        (HOT_DAY | {"oversize": 0.5}, 8, True),
        ({"preset": "water-heater", "draw_l_per_day": 624}, 20, False),
        ({"preset": "water-heater", "thermal_kw": 1.2}, 12, False),
        ({"preset": "refrigerator", "ambient_c": 43}, 1, False),
    ],
)
def test_the_emulators_houses_and_tanks(group, least_lost_c, is_reported):
    fleet = [{"devices": 32, "firmware": 2, **group}]
    scenario = safepulse.load_scenario({"start": "07-15 09:00", "duration": "24h", "fleet": fleet})
    shard, homes = Shard(scenario, Span(0, 0, 32)), [new_progress() for _ in range(32)]
    lost_uc = reported = 0
    for now_s in range(0, 86_400, 60):
        shard.advance_to(now_s // scenario.step_s, NO_BROADCASTS)
        worse = (np.rint(shard.temperature_c() * 16).astype(int) * 62_500 * shard.state(st.MODE)).tolist()
        wanted = (shard.state(st.RELAY) | shard.state(st.IS_LATE)).tolist()
        for home, worse_uc, is_wanted in zip(homes, worse, wanted, strict=True):
            follow_room(home, now_s, worse_uc, is_wanted)
            lost_uc, reported = max(lost_uc, worse_uc - home[0]), reported | home[IS_LOSING]
    assert lost_uc > least_lost_c * 1e6 and reported == is_reported


def test_switching_a_dead_heater_off_and_on_leaves_the_report():
    board = Thermostat(validate({"equipment": "heat"}), {})
    for now_s in range(0, 6 * 3_600, 10):
        board.set_mode("off" if 0 <= now_s - 5 * 3_600 < 60 else "heat")
        board.step(now_s, max(3_000_000, 19_000_000 - 1_200 * now_s), 0)
    assert "wrong way" in board.problem
