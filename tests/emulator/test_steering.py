"""Steering by the meter and winding down, on one plan that the tests share."""

import json
from unittest import mock

import numpy as np
import pytest

import safepulse
from safepulse.dispatch.duties import PlayPlan
from safepulse.dispatch.rehearsal import Meter, rehearse, steer
from safepulse.dispatch.steering import Steering
from safepulse.fleet.workers import Workers
from safepulse.planning import menu, planner
from safepulse.planning.cohorts import Roster
from safepulse.planning.findings import as_plan
from safepulse.planning.limits import Wishes
from safepulse.planning.model import FleetModel
from safepulse.planning.redraft import Situation
from safepulse.planning.steps import steps_of
from safepulse.planning.target import from_shorthand
from safepulse.running.stepping import numbered_by_sending
from safepulse.scenario.files import load_plan, to_toml
from safepulse.scenario.model import Plan
from support.dispatching import stopped_at
from support.fleets import cli_here, minute_means, scenario

pytestmark = pytest.mark.xdist_group("steering")

HOUSES = {"preset": "air-conditioner", "house": "two-node", "ambient_c": 35}
HEIGHT_KW, LIMIT_KW, START_S, END_S = 25_000, 12_000, 1200, 3000


def fleet(duration="80min", channel=None, **changes):
    return scenario(
        [], 100_000, duration, {"step": "20s", "seed": 9, "channel": channel or {}}, **HOUSES | changes
    )


@pytest.fixture(scope="module")
def plan():
    target = from_shorthand("25 MW less for 30min at 20min", 0)
    with (
        Workers() as workers,
        mock.patch.object(menu, "_MEASURING_DEVICE_STEPS", 4e9),
        mock.patch("safepulse.planning.trial._CHECKING_DEVICE_STEPS", 3e8),
    ):
        return as_plan(planner.make_plan(fleet(), target, Wishes(LIMIT_KW, is_steered=True), workers))


def test_a_plan_with_its_model_is_saved_whole_and_a_damaged_model_is_named(plan, tmp_path):
    (tmp_path / "p.toml").write_text(to_toml(plan))
    assert load_plan(tmp_path / "p.toml") == plan
    keys = plan.to_dict()
    keys["model"]["baseline"].pop()
    with pytest.raises(safepulse.InputError, match="model: is damaged"):
        Plan.checked(keys, "p")


def test_steering_makes_up_for_offline_devices_through_other_load(plan):
    truth = fleet(channel={"offline": 0.25})
    with Workers() as workers:
        found = rehearse(plan, truth, Meter(20, 20, 200, np.full(truth.steps, 3e5)), workers)
    assert found.open.metrics.goal.error_percent > 20
    assert found.closed.metrics.goal.error_percent < 9  # chance alone gives this small fleet 3%
    assert sum(outcome.get("busy", 0) for outcome in found.closed.outcomes) < 0.01 * truth.devices


def test_a_right_model_is_left_alone(plan):
    with Workers() as workers:
        sent, _ = steer(plan, fleet("40min"), Meter(20, 0), workers)
    assert {(c.at_s, c.cohort) for c in sent} <= {(c.at_s, c.cohort) for c in plan.commands}


def heard(plan, reading_kw, from_s=0, until_s=START_S + 600):
    """A steering that has read `reading_kw(time, what the model expects)`, and its corrections."""
    model, bounds_s = FleetModel.of(plan), np.arange(0, until_s + 1, 10)
    now = Situation(model, plan.commands, Roster(model.cap).after(plan.commands), lambda _: 0, lambda _: 0, 0)
    steering = Steering(now, steps_of(plan.goal, model.tracked_until_s, ""), LIMIT_KW)
    expected_kw = model.baseline.means_kw(bounds_s) + model.replay(plan.commands, bounds_s)[0]
    wobble_kw, made = np.random.default_rng(1).normal(0, 300, len(expected_kw)), []
    for now_s in range(from_s, until_s, 10):
        if (value_kw := reading_kw(now_s, expected_kw[now_s // 10] + wobble_kw[now_s // 10])) is not None:
            steering.read(now_s + 5, value_kw)
        made += steering.decide(now_s + 10)
    return steering, made


@pytest.mark.parametrize(
    ("later_kw", "words"),
    [
        (lambda kw: None, "silent"),
        (lambda kw: float("nan"), "absurd"),
        (lambda kw: 0, "absurd"),
        (lambda kw: 1000 * kw, "absurd"),
    ],
)
def test_a_bad_meter_leaves_the_plan_as_it_is_and_says_why(plan, later_kw, words):
    steering, made = heard(plan, lambda at_s, kw: kw if at_s < START_S + 120 else later_kw(kw))
    assert (made, words in steering.state) == ([], True)


def test_a_stuck_meter_a_lone_spike_and_a_late_start(plan):
    assert "stuck" in heard(plan, lambda at_s, kw: kw if at_s < 600 else 185_000)[0].state
    steering, made = heard(plan, lambda at_s, kw: kw + 0.8 * HEIGHT_KW * (at_s == START_S + 300))
    assert (steering.state, made) == ("steering", [])
    steering, made = heard(plan, lambda at_s, kw: kw + HEIGHT_KW / 2, from_s=START_S)
    assert (made, "baseline is unknown" in steering.state) == ([], True)


@pytest.mark.release
def test_a_meter_far_later_than_stated_does_not_make_the_fleet_ring(plan):
    truth, read = fleet("3h", deadband_c=0.6), Steering.read
    with (
        Workers() as workers,
        mock.patch.object(Steering, "read", lambda self, at_s, kw: read(self, at_s + 120, kw)),
    ):
        found = rehearse(plan, truth, Meter(20, 120), workers)
    # Against the plan alone, whose own holds end in this hour
    late_kw = minute_means(found.closed, found.closed.power_kw - found.open.power_kw)[120:]
    assert late_kw.std() < 0.1 * HEIGHT_KW


@pytest.mark.parametrize("stop_s", [START_S + 120, END_S - 300])
def test_a_stop_ends_the_shed_within_the_rebound_limit(plan, stop_s):
    result = safepulse.run(numbered_by_sending(fleet("5h"), stopped_at(plan, stop_s)))
    change_kw = minute_means(result, result.power_kw - result.baseline_kw)[stop_s // 60 :]
    assert change_kw.max() <= LIMIT_KW
    assert change_kw[25:].min() >= -LIMIT_KW


def test_a_plan_without_a_model_lets_its_holds_run_out(plan):
    old = plan.model_copy(update={"model": None})
    assert max(command.at_s for command in stopped_at(old, START_S + 60)) <= START_S + 360
    with pytest.raises(safepulse.InputError, match="cannot be steered"):
        PlayPlan(mock.Mock(), old, "old.toml")


@pytest.mark.release
def test_the_command_writes_both_loops(plan, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecast = mock.Mock()
    monkeypatch.setattr(planner, "make_plan", lambda *_: forecast)
    monkeypatch.setattr("safepulse.planning.findings.as_plan", lambda _: plan)
    monkeypatch.setattr("safepulse.planning.findings.describe_forecast", lambda _: [])
    (tmp_path / "s.toml").write_text(to_toml(fleet("1h").replace(devices=20_000)))
    (tmp_path / "other.csv").write_text("time_s,load_kw\n0,5000\n3600,5100\n")
    words = ["rehearse", "s.toml", "25 MW less for 30min at 20min", "--truth", "s.toml", "--out", "."]
    cli_here(*words, "--other-load", "other.csv", "--meter-noise", "0")
    assert "plan alone" in capsys.readouterr().out
    assert "steered by the meter" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "power.csv").read_text().startswith("time_s,power_kw,baseline_kw,open_loop_kw\n")
    assert json.loads((tmp_path / "summary.json").read_text())["rehearsal"]["open_loop_metrics"]["goal"]
    with pytest.raises(safepulse.InputError, match="--meter-interval"):
        cli_here(*words, "--meter-interval", "0s")


@pytest.mark.release
def test_a_spent_reserve_is_announced_and_the_rest_is_planned_again(plan):
    truth = fleet(channel={"offline": 0.8})
    with Workers() as workers:
        found = rehearse(plan, truth, Meter(20, 20, 200), workers)
    said = " ".join(found.account)
    assert "Out of reserve" in said and "Giving as much as the fleet can" in said
    assert found.closed.metrics.goal.achieved_kw < 1.5 * found.open.metrics.goal.achieved_kw < 0
