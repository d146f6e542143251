"""Plans, each judged on a fleet whose seed the planner did not see.

Measuring a fleet's responses takes most of a plan's time, so the tests of one fleet share that measurement.
"""

import functools
import re
from unittest import mock

import numpy as np
import pytest

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.planning import burden, planner
from safepulse.planning.cohorts import Roster, runs, slice_of
from safepulse.planning.findings import describe_forecast
from safepulse.planning.limits import Wishes
from safepulse.planning.menu import measure_menu
from safepulse.planning.target import Target, from_shorthand, from_table, is_shorthand
from safepulse.planning.timeline import lay_out
from safepulse.scenario.command import Command
from safepulse.scenario.files import load_plan
from safepulse.tables.series import read_power
from safepulse.tables.source import Source
from support.fleets import REAL_EQUIPMENT, cli_here, minute_means, scenario
from support.tools import shared_file

pytestmark = [pytest.mark.xdist_group("planning"), pytest.mark.usefixtures("small_samples")]

STEP = {"step": "20s"}  # for speed; benchmarks/planning_accuracy.py has the default
FLEET = scenario(devices=400_000, top=STEP)
BASELINE_KW = 6.03 * 400_000
MINUTES_S = np.arange(0, 3 * 3600 + 1, 60)


@functools.cache
def paper_menu():
    with Workers() as workers:
        return measure_menu(FLEET, lay_out(FLEET, TARGETS["sine"](), 0), ["down", "up"], workers)


def plan(target, rebound=0.05, fleet=FLEET, earlier=(), **wishes):
    with Workers() as workers, mock.patch.object(planner, "measure_menus", return_value=[paper_menu()]):
        return planner.make_plan(fleet, target, Wishes(rebound * BASELINE_KW, **wishes), workers, earlier)


def error_share(fleet, forecast, target):
    result = safepulse.run(fleet.replace(seed=99, command=forecast.commands))
    wanted_kw = target.means_kw(MINUTES_S)
    error_kw = minute_means(result, result.power_kw - result.baseline_kw)[:180] - wanted_kw
    busy = sum(outcome.get("busy", 0) for outcome in result.outcomes)
    assert busy < 0.005 * fleet.devices
    return np.sqrt(np.mean(error_kw**2)) / np.abs(wanted_kw).max()


def wind_error():
    """An hour of forecast error, scaled to 15% of baseline. Wind above its forecast asks for more load."""
    path = shared_file("wind/bpa-2014.csv")
    rows = [line.split(",") for line in path.read_text().splitlines() if line.startswith("07/15/14 17:")]
    error_mw = np.array([float(row[2]) - float(row[1]) for row in rows])
    change_kw = 0.15 * BASELINE_KW * error_mw / np.abs(error_mw).max()
    return Target(np.repeat(np.arange(13) * 300.0, 2)[1:-1], change_kw.repeat(2))


TARGETS = {
    "deep shed": lambda: from_shorthand("25% less for 30 minutes", BASELINE_KW),
    "long shed": lambda: from_shorthand("15% less for an hour at 20min", BASELINE_KW),
    "sine": lambda: Target(1.0 * MINUTES_S, 0.15 * BASELINE_KW * np.sin(2 * np.pi * MINUTES_S / 2400)),
    "wind": wind_error,
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.release if name != "deep shed" else ()) for name in TARGETS]
)
def test_a_target_is_met_within_three_percent(name):
    target = TARGETS[name]()
    forecast = plan(target)
    assert forecast.shortfall_cause is None
    assert describe_forecast(forecast)[0].startswith("The plan meets the target")
    end = FLEET.spell_time(target.active_s[1])  # a run counts on to its own end
    assert any(line.endswith(f"switches per device by {end}") for line in describe_forecast(forecast))
    assert error_share(FLEET, forecast, target) <= 0.03


@pytest.mark.release
def test_every_band_goes_home_within_the_rebound_limit():
    forecast = plan(from_shorthand("20% less for 45min", BASELINE_KW), rebound=0.03)
    assert any(command.shift_c for command in forecast.commands)
    hours = forecast.rested_by_s // 3600 + 2
    result = safepulse.run(FLEET.replace(seed=99, duration=f"{hours}h", command=forecast.commands))
    shares = minute_means(result) / result.metrics.baseline_kw - 1
    assert np.abs(shares[45:]).max() < 0.03 + 0.005  # the fleet's own noise peaks at 0.5%
    (seen,) = result.temperatures
    assert seen.mean_outside_c[-1] < 1.5 * seen.mean_outside_c[0] < 0.1 * seen.mean_outside_c.max()


def test_a_target_out_of_reach_gets_the_closest_plan_and_the_cause():
    forecast = plan(from_shorthand("70% less for 150min", BASELINE_KW))
    assert "every cohort is busy" in forecast.shortfall_cause
    assert re.match("!! The plan misses the target .* every cohort is busy", describe_forecast(forecast)[0])
    assert 0.03 < forecast.error_share < 0.6  # doing nothing would be 0.91
    assert forecast.in_use.max() <= 1 + 1e-6


@pytest.mark.release
@pytest.mark.parametrize("step", ["30s", "2s"])
def test_a_shed_with_timers_on_a_phoenix_afternoon(step):
    weather = shared_file("weather/phoenix.epw")
    fleet = scenario(
        [], 400_000, "3h", {"step": step, "start": "07-15 13:00"}, weather=weather, **REAL_EQUIPMENT
    )
    target = from_shorthand("15% less for 1h", 4.2e6)
    with Workers() as workers:
        forecast = planner.make_plan(fleet, target, 0.05 * 4.2e6, workers)
    assert error_share(fleet, forecast, target) <= 0.06


@pytest.mark.release
def test_the_command_line_plans_and_run_plays_the_plan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text('duration = "40min"\nstep = "30s"\n[[fleet]]\ndevices = 50_000\n')
    (tmp_path / "t.csv").write_text("time_s,delta_kw\n0,0\n600,40000\n1200,0\n")
    cli_here("plan", "s.toml", "t.csv", "--out", "plan.toml")
    assert f"{len(load_plan(tmp_path / 'plan.toml').commands)} broadcasts" in capsys.readouterr().out
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    cli_here("run", "s.toml", "--plan", "plan.toml", "--out", ".", "--no-report")
    power = read_power(Source(file=tmp_path / "power.csv"))
    assert power.values[20:40].mean() - power.values[:20].mean() == pytest.approx(40_000, rel=0.1)


@pytest.mark.parametrize(
    ("text", "times_s", "change_kw"),
    [
        ("20 MW less for 30 minutes", [0, 1800], -20_000),
        ("10% More for an hour, at 5min", [300, 3900], 500),
        ("750kW less for 1h 30min after 1h", [3600, 9000], -750),
    ],
)
def test_shorthand(text, times_s, change_kw):
    target = from_shorthand(text, 5000)
    assert (target.time_s.tolist(), target.change_kw.tolist()) == (times_s, [change_kw] * 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("20 less for 1h", "not a power"),
        ("5% less for ever", "not a duration"),
        ("5% less for 3d", "limit of 48h"),
    ],
)
def test_wrong_shorthand(text, message):
    with pytest.raises(safepulse.InputError, match=message):
        from_shorthand(text, 5000)


def test_a_sentence_that_is_nearly_right_is_not_taken_for_a_file():
    assert [is_shorthand(text) for text in ("15% for 1.5h", "shed for May.csv", "t.csv")] == [
        True,
        False,
        False,
    ]


def test_a_tables_rows_hold_unless_told_to_interpolate(tmp_path):
    (tmp_path / "t.csv").write_text("time_s,delta_kw\n0,0\n60,-10\n120,-30\n")
    held, joined = (
        from_table(Source(file=tmp_path / "t.csv"), 1, interpolate=flag) for flag in (False, True)
    )
    assert held.means_kw(MINUTES_S[:5]).tolist() == [0, -10, -30, 0]
    assert joined.means_kw(MINUTES_S[:5]) == pytest.approx([-5, -20, 0, 0])


def test_a_target_past_the_scenarios_end_is_refused():
    with pytest.raises(safepulse.InputError, match="past the end of the scenario"), Workers() as workers:
        planner.make_plan(FLEET, from_shorthand("5% less for 4h", BASELINE_KW), 1, workers)


def test_the_roster_never_hands_out_a_resting_or_a_capped_slice():
    roster = Roster(cap=2)
    assert runs(roster.take(0, 30_000, until_s=100)) == [(0, 30_000)]
    assert runs(roster.take(0, 10_000, until_s=200)) == [(30_000, 40_000)]
    assert runs(roster.take(99, 30_000, until_s=200)) == [(40_000, 65_536)]
    assert runs(roster.take(100, 35_000, until_s=200)) == [(0, 30_000)]
    assert runs(roster.take(200, 65_536, until_s=300)) == [(30_000, 65_536)]


@pytest.mark.release
def test_no_cohort_is_used_more_often_than_its_cap():
    capped = scenario(devices=400_000, top=STEP, events_per_day=1)
    forecast = plan(TARGETS["sine"](), fleet=capped)
    assert Roster(1).after(forecast.commands).uses.max() == 1
    assert Roster(9).after(plan(TARGETS["sine"]()).commands).uses.max() > 1


@pytest.mark.release
def test_a_plan_after_another_keeps_off_its_cohorts_and_allows_for_its_power():
    keys = {
        "at": "0s",
        "protocol": "sp2",
        "direction": "down",
        "shift_c": 1,
        "hold": "100min",
        "rested": "4h",
    }
    earlier = [Command.model_validate(keys | {"cohort": [0, 0.1]})]
    target = from_shorthand("15% less for 30min at 20min", BASELINE_KW)
    forecast = plan(target, earlier=earlier)
    assert min(slice_of(command)[0] for command in forecast.commands) >= slice_of(earlier[0])[1]
    result = safepulse.run(FLEET.replace(seed=99, command=[*earlier, *forecast.commands]))
    error_kw = minute_means(result, result.power_kw - result.baseline_kw) - target.means_kw(MINUTES_S)
    assert np.sqrt(np.mean(error_kw[20:] ** 2)) < 0.03 * 0.15 * BASELINE_KW


@pytest.mark.release
def test_bands_are_home_in_time_or_the_plan_says_what_can_be_had():
    target = from_shorthand("20% less for 1h", BASELINE_KW)
    forecast = plan(target, rebound=0.02, home_by_s=4 * 3600)
    assert max(command.at_s + (command.hold_s or 0) for command in forecast.commands) < 4 * 3600
    assert re.search(r"home by 4h .* can be home by \d+h.*--rebound of about", forecast.shortfall_cause)
    assert plan(target, rebound=0.25, home_by_s=5 * 3600).shortfall_cause is None


def test_a_fleet_that_cannot_move_is_named():
    idle = scenario([], 100, "10min", {"step": "60s"}, ambient_c=-20, comfort_c=0)
    with pytest.raises(safepulse.InputError, match="no command moves this fleet"), Workers() as workers:
        planner.make_plan(idle, from_shorthand("100 kW less for 5min", 0), 10, workers)


def test_turns_go_to_those_that_have_borne_least_and_change_with_the_day():
    shift = {
        "at": "0s",
        "protocol": "sp2",
        "direction": "down",
        "shift_c": 2,
        "hold": "4h",
        "cohort": [0, 0.5],
    }
    cancel = {"at": "1h", "protocol": "cancel", "cohort": [0, 0.25]}
    borne = burden.degree_hours(map(Command.model_validate, (shift, cancel)))
    assert borne[[0, 20_000, 40_000]].tolist() == [2, 8, 0]
    assert np.flatnonzero(burden.turns(borne, 0) < 8000).min() > 32_000
    firsts = [burden.turns(0 * borne, day) < 65_536 // 4 for day in range(8)]
    assert np.mean(np.sum(firsts, axis=0) == 2) > 0.99
    assert firsts[0][:65_530].reshape(10, -1).mean(axis=1) == pytest.approx(0.25, abs=0.01)


@pytest.mark.release
@pytest.mark.parametrize("ceiling", ["89%", "20%"])
def test_a_ceiling_below_a_steady_baseline_never_raises_the_power(ceiling):
    fleet = scenario([], 50_000, "8h", STEP, preset="air-conditioner", ambient_c=35)
    forecast = safepulse.plan(fleet, f"under {ceiling} for 1h at 30min").forecast
    result = safepulse.run(fleet.replace(command=[c for c in forecast.commands if c.at_s < 8 * 3600]))
    shares = minute_means(result, result.power_kw / result.baseline_kw)
    assert shares[31:90].max() < (0.9 if ceiling == "89%" else 1)
    assert shares.max() < 1.055
