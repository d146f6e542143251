"""Plans by the clock for two-node houses in weather, each judged on a seed that the planner did not see."""

import json

import pytest

import safepulse
from safepulse.planning.request import earlier_commands
from safepulse.planning.target import from_sentence
from safepulse.scenario.files import load_plan, with_plan
from support.fleets import cli_here
from support.tools import shared_file

pytestmark = pytest.mark.usefixtures("small_samples")


def plan_and_run(folder, text, target, *flags):
    """The goal, the run's figures for it, and the homes'."""
    (folder / "s.toml").write_text(text)
    cli_here("plan", folder / "s.toml", target, "--out", folder / "plan.toml", *flags)
    scenario = with_plan(safepulse.load_scenario(folder / "s.toml"), folder / "plan.toml")
    metrics = safepulse.run(scenario.replace(seed=99)).metrics
    return scenario.goal, metrics.goal, metrics.homes[0]


@pytest.mark.release
def test_the_hot_day_example_is_precooled_and_shed_by_the_clock(tmp_path, capsys):
    cli_here("example", "hot-day", "--out", tmp_path / "day.toml")
    # The depth below is that of houses with steady equipment and no sun.
    text = 'step = "60s"\n' + (tmp_path / "day.toml").read_text().partition("curves =")[0]
    flags = ("--prepare", "3h", "--rebound", "15%")
    goal, found, _ = plan_and_run(tmp_path, text, "most from 4pm to 6pm", *flags)
    printed = capsys.readouterr()
    assert (found.from_s, found.until_s) == (7 * 3600, 9 * 3600)
    assert -found.achieved_kw > 0.4 * found.baseline_kw
    assert found.error_percent < 3
    assert found.rebound_kw <= goal.rebound_kw
    assert "Highest power while preparing" in printed.out
    assert ("a new peak for the day" in printed.err) == (
        found.highest_before_kw > 1.02 * found.baseline_peak_kw
    )
    plan = load_plan(tmp_path / "plan.toml")
    assert (plan.version, plan.clock.spell(0)) == (2, "09:00")
    assert plan.commands[0].direction == "up"
    assert plan.commands[0].at_s >= 4 * 3600


@pytest.mark.release
def test_the_hot_day_example_with_its_curves_and_sun_sheds_a_fifth(tmp_path):
    cli_here("example", "hot-day", "--out", tmp_path / "day.toml")
    text = 'step = "60s"\n' + (tmp_path / "day.toml").read_text()
    goal, found, _ = plan_and_run(tmp_path, text, "20% less from 15:00 to 18:00")
    assert found.error_percent < 3
    assert found.rebound_kw <= goal.rebound_kw


def test_an_earlier_plan_is_placed_by_its_own_clock(tmp_path):
    (tmp_path / "p.toml").write_text(
        'start = "07-14 12:00"\n[[command]]\nat = "3h"\nprotocol = "cancel"\nrested = "20h"'
    )
    scenario = safepulse.example("hot-day").replace(start="07-15 06:00")
    target = from_sentence("1 MW less from 3pm to 4pm", scenario, 1000)
    (command,) = earlier_commands(scenario, target, load_plan(tmp_path / "p.toml"), "p.toml")
    assert (command.at_s, command.rested_s) == (-15 * 3600, 2 * 3600)


def phoenix(firmware):
    weather = json.dumps(str(shared_file("weather/phoenix.epw")))
    return f"""duration = "24h"
start = "07-15 09:00"
[[fleet]]
preset = "air-conditioner"
house = "two-node"
devices = 400_000
firmware = {firmware}
weather = {weather}
"""


@pytest.mark.release
@pytest.mark.parametrize(
    ("firmware", "target", "flags", "least_share"),
    [
        (1, "20% less from 15:00 to 18:00", (), 0.195),
        (2, "most from 15:00 to 18:00", (), 0.25),
        (2, "most from 15:00 to 18:00", ("--prepare", "4h"), 0.36),
    ],
)
def test_a_phoenix_afternoon(tmp_path, firmware, target, flags, least_share):
    goal, found, homes = plan_and_run(tmp_path, phoenix(firmware), target, *flags)
    assert -found.achieved_kw >= least_share * found.baseline_kw
    assert found.error_percent <= 3
    assert found.rebound_kw <= goal.rebound_kw
    assert firmware == 1 or homes.clearly_past_limit_by_command < 0.01 * homes.watched


@pytest.mark.release
def test_a_ceiling_holds_through_the_rebound(tmp_path):
    _, found, _ = plan_and_run(tmp_path, phoenix(2), "under 1000 MW from 14:00 to 20:00")
    assert max(found.highest_kw, found.highest_after_kw) <= 1.01e6


def on_many_homes(planned, homes):
    """The run of a plan on so many other homes that their own noise leaves its error to be seen."""
    scenario, times = planned.scenario, homes / planned.scenario.devices
    goal = scenario.goal.to_dict()
    goal |= {"change_kw": [times * kw for kw in goal["change_kw"]], "rebound_kw": times * goal["rebound_kw"]}
    result = safepulse.run(scenario.replace(seed=99, step="10s", devices=homes, goal=goal))
    assert result.metrics.goal.rebound_kw <= goal["rebound_kw"]
    return result.metrics


@pytest.mark.release
@pytest.mark.parametrize(("recovery", "most_percent"), [("3h", 3), ("0s", 4)])
def test_a_shed_on_a_morning_when_every_home_ends_its_setback(recovery, most_percent):
    schedule = [{"at": "06:00", "setback_c": 0}, {"at": "22:00", "setback_c": 3}]
    homes = {"devices": 20_000, "preset": "heat-pump", "house": "two-node", "ambient_c": 5}
    fleet = [homes | {"schedule": schedule, "recovery": recovery}]
    scenario = safepulse.load_scenario({"duration": "24h", "start": "00:00", "fleet": fleet})
    planned = safepulse.plan(scenario, "15% less from 06:00 to 09:00")
    assert planned.is_met
    assert on_many_homes(planned, 300_000).goal.error_percent < most_percent


@pytest.mark.release
def test_a_shed_that_a_fifth_of_the_owners_end(tmp_path):
    cli_here("example", "hot-day", "--out", tmp_path / "day.toml")
    (tmp_path / "day.toml").write_text((tmp_path / "day.toml").read_text() + "overrides_per_c_h = 0.055\n")
    planned = safepulse.plan(tmp_path / "day.toml", "20% less from 15:00 to 18:00")
    assert planned.is_met
    metrics = on_many_homes(planned, 100_000)
    assert metrics.goal.error_percent < 3
    assert 0.18 < metrics.overrides / 100_000 < 0.25
    sooner, later = planned.forecast.still_shifted
    assert 0 < later < sooner < planned.forecast.in_use.max()
    assert any(
        line.startswith("Homes still shifted") and f"({later:.0%})" in line for line in planned.summary
    )
