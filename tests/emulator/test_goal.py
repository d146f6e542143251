"""A run with a goal, clock times, and figures with many commands."""

import json
import re
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.report.comparison import Comparison, counterpart
from safepulse.results import style
from safepulse.results.cautions import cautions
from safepulse.results.goal import measure_tracking
from safepulse.results.power_figure import draw_whole_run
from safepulse.scenario.clock import Clock
from safepulse.scenario.command import Command, keys_taken_by
from safepulse.scenario.goal import Goal
from safepulse_device.command import PROTOCOL_NAMES
from support.fleets import cli_here, command, run

SHED = {"time_s": [600, 1200], "change_kw": [-100, -100]}


def by_minute(*values_kw):
    """Five minutes of each, in steps of 30 s."""
    return np.repeat(np.array(values_kw, float), 10)


def test_a_shed_is_judged_by_minutes_before_during_and_after_its_target():
    power_kw = by_minute(1500, 1200, 903, 896, 1020, 970)
    power_kw[20:22] += (50, -50)  # gone in a one-minute mean
    found = measure_tracking(Goal(**SHED), power_kw, by_minute(*[1000] * 6), 30, first_command_s=300)
    assert (found.target_kw, found.achieved_kw) == pytest.approx((-100, -100.5))
    assert found.error_percent == pytest.approx(np.sqrt((3**2 + 4**2) / 2))
    assert (found.highest_before_kw, found.change_after_kw, found.highest_after_kw) == (1200, -30, 1020)
    assert found.rebound_kw == 20


@pytest.mark.parametrize(("ceiling_kw", "over_kw"), [(900, 3), (950, -47)])
def test_a_ceiling_is_judged_by_the_highest_minute_in_its_window(ceiling_kw, over_kw):
    goal = Goal(**SHED, ceiling_kw=ceiling_kw)
    found = measure_tracking(goal, by_minute(1000, 1000, 903, 800), by_minute(*[1000] * 4), 30)
    assert found.over_ceiling_kw == over_kw
    assert found.error_percent is found.change_after_kw is found.highest_before_kw is None


def test_a_home_that_is_too_hot_anyway_is_not_blamed_on_a_command():
    keys = {"devices": 200, "duration": "2h", "top": {"goal": SHED}, "comfort_c": 0.3}
    weak = run([command("sp2-down", shift_c=0.2)], preset="air-conditioner", ambient_c=60, spread=0, **keys)
    (homes,) = weak.metrics.homes
    assert (homes.past_limit_anyway, homes.past_limit_by_command) == (200, 0)

    # A compressor that must rest for an hour cannot stop at the limit.
    keys |= {"preset": "air-conditioner", "min_off": "1h", "ambient_c": 25}
    shifted = run([command("naive-shift", shift_c=0.3)], **keys)
    assert shifted.metrics.homes[0].clearly_past_limit_by_command > 0
    assert any("past their comfort limit" in caution for caution in cautions(shifted))
    alone = run([], **keys).metrics.homes[0]
    assert (alone.past_limit_by_command, alone.median_change_c) == (0, (0, 0))
    assert alone.past_limit_anyway == shifted.metrics.homes[0].past_limit_anyway


def test_a_goal_changes_no_other_figure_and_one_past_the_end_is_named():
    late = {"goal": SHED | {"time_s": [7200, 9000]}}
    plain, judged = (run([command("sp2-down")], 200, "1h", top) for top in (None, late))
    assert (plain.metrics.comfort, plain.metrics.baseline_comfort) == (
        judged.metrics.comfort,
        judged.metrics.baseline_comfort,
    )
    assert judged.metrics.goal is None and "ends before the goal" in next(cautions(judged))


def test_the_hot_day_runs_a_plan_by_the_clock(tmp_path, capsys):
    scenario, plan, out = tmp_path / "other" / "name.toml", tmp_path / "plan.toml", tmp_path / "out"
    cli_here("example", "hot-day", "--out", scenario)
    plan.write_text(
        'version = 2\n[goal]\ntext = "<b>less</b>"\ntime_s = [21600, 32400]\nchange_kw = [-50, -50]\n'
        '[[command]]\nat = "6h"\nprotocol = "sp2"\ndirection = "down"\nshift_c = 1\n'
    )
    capsys.readouterr()
    cli_here("run", scenario, "--plan", plan, "--devices", 100, "--out", out, "--clock-column")
    page, printed = (out / "report.html").read_text(), capsys.readouterr().out
    error = json.loads((out / "summary.json").read_text())["metrics"]["goal"]["error_percent"]
    for text in (page, printed):
        assert "15:00 to 18:00" in text and f"{error:.1f}% of the target" in text
    assert re.split("<h2.*?>", page)[1].startswith("The goal: &lt;b&gt;") and "naive" not in page
    assert printed.startswith("!! The ") and "<b>less" not in page
    assert sorted(path.name for path in out.glob("*.png")) == ["goal.png", "groups.png"]
    header, first, *_, last = (out / "power.csv").read_text().splitlines()
    assert header == "time_s,power_kw,baseline_kw,time"
    assert first.endswith(",07-15 09:00:00") and last.endswith(",07-16 08:59:58")


def test_an_example_and_its_table_are_written_together_or_not_at_all(tmp_path):
    for name in ("first.toml", "second.toml"):
        cli_here("example", "hot-day", "--out", tmp_path / name)
    (tmp_path / "hot-day.csv").write_text("mine")
    with pytest.raises(safepulse.InputError, match=r"hot-day\.csv: exists already"):
        cli_here("example", "hot-day", "--out", tmp_path / "third.toml")
    assert {path.name for path in tmp_path.iterdir()} == {"first.toml", "second.toml", "hot-day.csv"}
    assert (tmp_path / "hot-day.csv").read_text() == "mine"


def test_a_clock_column_with_no_start_is_refused_before_the_run(tmp_path, monkeypatch):
    cli_here("example", "sp3", "--out", tmp_path / "sp3.toml")
    monkeypatch.setattr("safepulse.running.whole.run_with", lambda *_: pytest.fail("it ran"))
    with pytest.raises(safepulse.InputError, match="`start`"):
        cli_here("run", tmp_path / "sp3.toml", "--out", tmp_path / "out", "--clock-column")


def test_a_clock_axis_has_its_ticks_at_round_times():
    axes = Figure().subplots()
    axes.set_xlim(0, 4)
    style.time_axis(axes, Clock.parse("07-15 21:20"), most_ticks=4)
    assert [label.get_text() for label in axes.get_xticklabels()] == [
        "22:00",
        "23:00",
        "00:00\n16 Jul",
        "01:00",
    ]
    assert axes.get_xticks()[0] == pytest.approx(40 / 60)


def test_the_names_of_many_events_never_touch(tmp_path, monkeypatch):
    commands = [command("sp3-down", f"{hour}h") for hour in range(0, 150, 3)]
    result, boxes = run(commands, 10, "148h", {"step": "60s"}), []
    monkeypatch.setattr(
        Figure,
        "savefig",
        lambda self, *_, **__: boxes.extend(t.get_window_extent() for t in self.axes[0].texts),
    )
    draw_whole_run(Comparison(result, None, 1, False, []), tmp_path / "power.png")
    assert len(boxes) > 3 and not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.parametrize("protocol", [name for name in PROTOCOL_NAMES if name != "cancel"])
def test_every_protocol_has_a_counterpart_of_the_other_kind(protocol):
    values = {"direction": "up", "width": "3min", "shift_c": 1, "sp1_share": 0.3, "hold": "1h"}
    values |= {"scatter": True, "within": "10min"}
    own = Command(at="0s", protocol=protocol, **{key: values[key] for key in keys_taken_by(protocol)})
    other = counterpart(own, not own.is_naive)
    assert other.is_naive != own.is_naive and not other.scatter
    assert (other.direction, other.shift_c, other.hold_s) == (own.direction, own.shift_c, own.hold_s)


def test_progress_follows_its_stages_and_never_steps_back():
    shares = []
    with Workers(1, shares.append) as workers:
        with workers.stage(0.5):
            for expected in (2, 98):
                workers.expect(expected)
                workers.start(workers.did, 1)
                workers.finish()
        with workers.stage(0.5), workers.stage(0.5):
            workers.reached(0.5)
    assert shares == sorted(shares) and set(shares) - {0} == {0.25, 0.5, 0.625, 0.75, 1}
