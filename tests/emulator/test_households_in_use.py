"""Homes with people in them, through outages, device tables, sweeps and the dispatcher's clock."""

from datetime import UTC, datetime

import numpy as np
import pytest

import safepulse
from safepulse.dispatch.programme import zero_unix_s
from safepulse.dispatch.wall_clock import ModelClock, zone_of
from safepulse.fleet.houses import draw_houses
from safepulse.fleet.noise import Draws
from safepulse.fleet.workers import Workers
from safepulse.live.sample import distribution, spell_now
from safepulse.report.sweep_words import judge_sweep, sweep_table
from safepulse.running.sweep import sweep
from safepulse.scenario.variants import vary
from safepulse_device.errors import InputError

GROUP = {"preset": "heat-pump", "house": "two-node", "devices": 1_000, "schedule": "06:00=0, 22:00=3"}


def scenario(top=(), **keys):
    whole = {"start": "05:00", "duration": "3h", "step": "20s", "fleet": [GROUP | keys]}
    return safepulse.load_scenario(whole | dict(top))


def swept(fleet, spec):
    key, variants = vary(fleet, spec)
    with Workers(1) as workers:
        cases = sweep(variants, 3, workers)
    return judge_sweep(key, cases, 0).sentence, sweep_table(cases)[0]


def test_a_schedules_step_is_not_blamed_on_an_outage():
    flicker = {"at": "10min", "duration": "20s", "share": 0.001}
    metrics = safepulse.run(scenario({"outage": [flicker]}, recovery="0s")).metrics
    assert metrics.events[0].rebound_kw < 0.02 * metrics.baseline_kw


def test_a_home_is_owed_the_days_set_point_from_the_scheduled_time_and_no_sooner():
    def worst_c(start, **keys):
        fleet = scenario({"start": start, "duration": "2h"}, spread=0, **keys)
        return safepulse.run(fleet).metrics.comfort.worst_outside_band_c

    assert worst_c("03:00") < 0.6
    assert worst_c("05:00", recovery="0s") > 2


def test_the_dashboard_shows_the_time_of_day_and_coasting_homes_above_their_set_point():
    fleet = safepulse.Fleet(scenario({"start": "22:00"}, recovery="0s"))
    fleet.advance("20min")
    shown = distribution(fleet)
    assert spell_now(fleet) == "20min (22:20)"
    assert np.average(shown["c"], weights=shown["off"]) > 1


def test_house_spread_leaves_a_device_tables_houses_as_they_are(tmp_path):
    (tmp_path / "homes.csv").write_text("resistance_c_per_kw,capacitance_kwh_per_c\n3,3\n4,2\n")
    keys = {"device_table": str(tmp_path / "homes.csv"), "sizing": "design-day", "design_c": -5}
    plain, varied = (
        draw_houses(scenario(**keys, house_spread=spread).groups[0], Draws(1, 0, 0, 50))
        for spread in (0, 0.5)
    )
    assert np.array_equal(plain.air_share, varied.air_share)
    assert np.array_equal(plain.mass_coupling_kw_per_c, varied.mass_coupling_kw_per_c)


def test_a_sweep_shows_a_schedules_peak_and_counts_overrides():
    sentence, headings = swept(scenario(), "fleet.recovery=0s,3h")
    assert "highest minute" in sentence and "echo (%)" not in headings
    shed = {"at": "1h", "protocol": "sp2", "direction": "down", "shift_c": 2, "hold": "1h"}
    sentence, _ = swept(scenario({"command": [shed]}), "fleet.overrides_per_c_h=0,1")
    assert "overrides (0.00 to" in sentence


def test_a_sweep_takes_schedules_in_quotes():
    _, variants = vary(scenario(), 'fleet.schedule="06:00=0, 22:00=1","06:00=0, 22:00=2"')
    assert [each.groups[0].setback_range_c for each in variants.values()] == [(0, 1), (0, 2)]


def test_a_change_with_a_date_is_not_blamed_on_start():
    with pytest.raises(InputError, match="expected a time of day"):
        scenario(schedule=[{"at": "07-15 06:00", "setback_c": 1}])


def test_homes_one_zone_to_the_west_get_up_an_hour_later():
    groups = [GROUP | {"time_zone": f"America/{city}", "recovery": "0s"} for city in ("New_York", "Chicago")]
    result = safepulse.run(scenario({"start": "2027-01-15 05:00", "fleet": groups}))
    rises_s = [result.time_s[np.diff(kw).argmax() + 1] for kw in result.group_power_kw.values()]
    assert rises_s == [3_600, 7_200]


@pytest.mark.parametrize("start", ["05:00", "2027-01-15 05:00"])
def test_the_dispatcher_reads_start_in_the_models_zone(start):
    model = scenario({"start": start}, time_zone="Asia/Tokyo")
    six_unix_s = datetime(2027, 1, 14, 21, tzinfo=UTC).timestamp()
    assert ModelClock(model, 1, 0, zone_of(model)).model_s(six_unix_s) == 3_600
    assert zero_unix_s(model, six_unix_s) == six_unix_s - 3_600


@pytest.mark.parametrize(
    ("top", "keys", "cause"),
    [({"start": None}, {}, "no clock"), ({}, {"weekend_schedule": "08:00=0"}, "no date")],
)
def test_the_dispatcher_does_not_guess_a_schedules_hour_or_weekday(top, keys, cause):
    with pytest.raises(InputError, match=cause):
        safepulse.rehearse_events(scenario(top, **keys), [{"at": "2027-01-16T05:00:00Z", "events": []}])
