"""Fleets with schedules, owners who override, and houses as varied as measured ones."""

import json
import pickle
import tomllib

import numpy as np
import pytest

import safepulse
from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.houses import draw_houses
from safepulse.fleet.noise import Draws
from safepulse.fleet.shard import Shard, Span
from safepulse.scenario.files import to_toml
from safepulse_device import state as st
from safepulse_device.errors import InputError
from support.schedules import night

NIGHT = [{"at": "06:00", "setback_c": 0}, {"at": "22:00", "setback_c": 3}]
SHED = {"at": "0s", "protocol": "sp2", "direction": "down", "shift_c": 2, "hold": "3h"}


def scenario(top=(), **keys):
    group = {"preset": "heat-pump", "house": "two-node", "devices": 2_000, "firmware": 3} | keys
    return safepulse.load_scenario({"duration": "4h", "step": "10s", "fleet": [group]} | dict(top))


def setbacks_c(shard):
    return (shard.state(st.PLAIN_UC) - shard.state(st.SETPOINT_UC)) / 1e6


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"preset": "air-conditioner", "setback_h": 9, "seed": 2},
        *(
            pytest.param(keys, marks=pytest.mark.release)
            for keys in ({"setback_h": 1, "seed": 3}, {"ambient_c": 3}, {"ambient_c": 7})
        ),
    ],
    ids=str,
)
def test_a_town_on_one_schedule_is_gentle_comfortable_and_still_saves(keys):
    found = night(**keys)
    assert found.peak <= 0.65 and found.steepest <= 0.2
    assert found.comfortable >= 0.95 and found.saved >= 0.07


def test_with_no_recovery_it_is_the_independent_models_ordinary_thermostat():
    assert night(recovery="0s", devices=5_000) == pytest.approx((1.89, 2, 0, 0.11), rel=0.06)


@pytest.mark.parametrize("start", ["23:00", "04:30", "06:15"])
def test_a_run_begins_where_a_longer_one_has_got_to(start):
    late = scenario({"start": start, "duration": "1h"}, schedule=NIGHT, devices=8_000)
    early = late.part(-12 * 3600, 13 * 3600)
    shards = [Shard(each, Span(0, 0, 8_000)) for each in (late, early)]
    shards[1].advance_to(12 * 360, NO_BROADCASTS)
    assert np.array_equal(*map(setbacks_c, shards))
    own_w, long_w = (shard.advance(360, NO_BROADCASTS)[0].mean() for shard in shards)
    assert own_w == pytest.approx(long_w, abs=0.01 * 8_000 * 1_950)  # a hundredth of the usual power


def test_homes_times_differ_by_the_spread():
    late = scenario({"start": "06:30"}, schedule=NIGHT, recovery="0s", schedule_spread="30min")
    assert np.mean(setbacks_c(Shard(late, Span(0, 0, 2_000))) > 0) == pytest.approx(0.16, abs=0.025)


@pytest.mark.parametrize(("start", "hours"), [("2027-03-13 23:00", 8), ("2027-11-06 23:00", 10)])
def test_a_sunday_on_which_the_clocks_change(start, hours):
    keys = {"weekend_schedule": "08:00=0, 22:00=3", "time_zone": "America/Chicago", "recovery": "0s"}
    shard = Shard(scenario({"start": start, "duration": "12h"}, schedule=NIGHT, **keys), Span(0, 0, 4))
    for step, setback_c in ((360 * hours, 3), (360 * hours + 1, 0)):
        shard.advance_to(step, NO_BROADCASTS)
        assert setbacks_c(shard).tolist() == [setback_c] * 4


@pytest.mark.parametrize("firmware", [1, 3])
def test_owners_override_at_the_stated_rate(firmware):
    rate = 0.1
    fleet = scenario({"command": [SHED]}, overrides_per_c_h=rate, devices=6_000, firmware=firmware)
    shard, broadcasts, expected = Shard(fleet, Span(0, 0, 6_000)), broadcast_table(fleet.commands), 0
    for step in range(3, fleet.steps, 6):
        shard.advance_to(step, broadcasts)
        low_c = (shard.state(st.SETPOINT_UC) - shard.state(st.HALF_BAND_UC)) / 1e6
        shift_c = -shard.state(st.ASKED_SHIFT_UC) / 1e6
        expected += rate / 60 * (low_c - shard.temperature_c()).clip(0, shift_c).sum()
    assert shard.overrides == pytest.approx(expected, rel=0.07) and expected > 1_000


def test_results_count_overrides_which_weaken_a_shed_and_need_a_command(tmp_path):
    patient, impatient = (safepulse.run(scenario({"command": [SHED]}, overrides_per_c_h=x)) for x in (0, 1))
    assert patient.metrics.overrides == 0 and 1_500 < impatient.metrics.overrides <= 2_000
    third_hour = slice(720, 1_080)
    assert impatient.power_kw[third_hour].mean() > 1.1 * patient.power_kw[third_hour].mean()
    safepulse.save(impatient, tmp_path, report=False)
    saved = json.loads((tmp_path / "summary.json").read_text())
    assert saved["metrics"]["overrides"] == impatient.metrics.overrides
    calm = safepulse.run(scenario({"start": "05:00"}, overrides_per_c_h=100, schedule=NIGHT, recovery="0s"))
    assert calm.metrics.overrides == 0


def test_firmware_3_alone_changes_nothing():
    two, three = (safepulse.run(scenario({"command": [SHED]}, firmware=number)) for number in (2, 3))
    assert np.array_equal(two.power_kw, three.power_kw)


def test_the_result_depends_on_neither_engine_nor_threads_nor_stepping():
    top = {"start": "04:00", "duration": "2h", "step": "30s", "command": [SHED]}
    fleet = scenario(top, schedule=NIGHT, schedule_spread="20min", overrides_per_c_h=2, devices=12)
    results = [safepulse.run(fleet, **how) for how in ({"threads": 1}, {"threads": 3}, {"engine": "python"})]
    assert len({(each.power_kw.tobytes(), each.metrics.overrides) for each in results}) == 1
    assert results[0].metrics.overrides
    shard = pickle.loads(pickle.dumps(Shard(fleet, Span(0, 0, 12))))
    assert np.array_equal(shard.advance(240, broadcast_table(fleet.commands))[0] / 1000, results[0].power_kw)


def test_a_home_that_coasts_into_its_setback_is_not_uncomfortable():
    plain, scheduled = (
        safepulse.run(scenario({"start": "21:30"}, **keys)).metrics.comfort
        for keys in ({}, {"schedule": NIGHT})
    )
    assert scheduled.degree_minutes_outside_band <= plain.degree_minutes_outside_band


def test_the_examples_houses_are_as_varied_as_measured_ones_and_their_equipment_copes():
    town = safepulse.example("households")
    hours = draw_houses(town.groups[0], Draws(1, 0, 0, 50_000)).time_constant_s / 3600
    assert (hours.mean(), hours.std()) == pytest.approx((18.7, 9.6), abs=0.3)
    assert safepulse.run(town.replace(devices=2_000, step="20s")).metrics.comfort.worst_outside_band_c < 3


def test_a_schedule_is_read_as_people_write_it_and_saved_whole():
    changes = '[{ at = 22:00:00, setback_f = 5.4 }, { at = "6am", setback_c = 0 }]'
    text = f"fleet = [{{ devices = 1, schedule = {changes} }}]"
    read = safepulse.load_scenario(tomllib.loads(text) | {"duration": "1h"})
    assert read.to_dict()["fleet"][0]["schedule"] == NIGHT and read.newest_firmware == 3
    for each in (read, scenario(schedule=NIGHT + [{"at": f"1{n}:00", "setback_c": n} for n in range(6)])):
        assert safepulse.load_scenario(tomllib.loads(to_toml(each))) == each


@pytest.mark.parametrize(
    ("top", "keys", "cause"),
    [
        ({}, {"schedule": NIGHT, "firmware": 2}, "schedule needs firmware 3"),
        ({}, {"recovery": "1h"}, "recovery needs a schedule"),
        ({}, {"schedule": NIGHT, "recovery": "1d"}, "recovery must be at most 12h"),
        ({}, {"schedule": NIGHT[0]}, "schedule: write it as a list"),
        ({}, {"schedule": [{"at": "06:00"}]}, "setback_c: is missing"),
        ({}, {"schedule": [{"at": "25:00", "setback_c": 1}]}, "not a time of day"),
        ({"start": "03-14 00:00"}, {"schedule": NIGHT, "time_zone": "UTC"}, "time_zone needs the year"),
        ({}, {"house_spread": 0.3}, 'house_spread needs sizing = "design-day"'),
    ],
)
def test_bad_keys_are_refused_with_their_cause(top, keys, cause):
    with pytest.raises(InputError, match=cause):
        scenario(top, **keys)
