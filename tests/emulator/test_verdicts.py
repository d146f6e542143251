"""Each result opens with whether its target was met, and marks what passed a limit."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import safepulse
from safepulse.dispatch.programme import Delivery
from safepulse.report import html
from safepulse.report.rehearsal import judge_programme
from safepulse.report.sweep_words import judge_sweep
from safepulse.results.goal import measure_tracking
from safepulse.results.goal_words import goal_table
from safepulse.results.judging import judge_run
from safepulse.results.verdict import Judgement
from safepulse.running.sweep import METRICS, Case
from safepulse.scenario.goal import Goal
from support.browser import browser_tab
from support.fleets import command, run

SHED = {"time_s": [600, 1200], "change_kw": [-3000, -3000], "rebound_kw": 500}


@pytest.fixture(scope="module")
def drawn():
    """A run of 1,000 homes that is given a goal, and a change of power for each ten minutes."""
    real = run([{"at": "0s", "protocol": "cancel"}], 1000, "40min", {"goal": SHED, "step": "30s"})

    def drawn(*changes_kw, **keys):
        goal, power_kw = Goal(**SHED | keys), 6000 + np.repeat(changes_kw, 20)
        baseline_kw = np.full_like(power_kw, 6000)
        metrics = replace(real.metrics, goal=measure_tracking(goal, power_kw, baseline_kw, 30))
        scenario = real.scenario.replace(goal=goal)
        return replace(real, scenario=scenario, power_kw=power_kw, baseline_kw=baseline_kw, metrics=metrics)

    return drawn


@pytest.mark.parametrize(
    ("during_kw", "keys", "opening"),
    [
        (-2950, {}, "The target was met: the fleet drew 2.95 MW less from 10min to 20min"),
        (-2800, {}, "The target was met as closely as this fleet's noise"),
        (-2000, {}, "!! The target was missed"),
        (0, {"change_kw": [-100, -100]}, "!! The fleet is too small to show"),
        (-3000, {"ceiling_kw": 3100}, "The ceiling of 3.10 MW was held"),
        (-2000, {"ceiling_kw": 3100}, "!! The ceiling of 3.10 MW was not held"),
        (-3000, {"time_s": [9000, 9600]}, "!! The target cannot be judged"),
    ],
)
def test_a_run_is_judged_against_its_goal(drawn, during_kw, keys, opening):
    (line,) = judge_run(drawn(0, during_kw, 0, 0, **keys)).lines
    assert line.startswith(opening)
    assert ("exceeded no limit" in line) == (not opening.startswith("!!"))


def test_a_rebound_past_its_limit_is_marked_and_a_shed_that_fades_is_not(drawn):
    def seen(result):
        return judge_run(result).passed, dict(goal_table(result.scenario.goal, {"": result})[1])

    passed, rows = seen(drawn(0, -3000, 2000, 0))
    assert passed == ("The rebound of 2.00 MW is over its limit of 0.50 MW.",)
    assert rows["Rebound"] == "!! 2.00 MW" and "The shed fades to that size by" not in rows
    passed, rows = seen(drawn(0, -3000, -2000, 400))
    assert (passed, rows["Rebound"], rows["The shed fades to that size by"]) == ((), "0.40 MW", "30min")
    assert "over the ceiling" in seen(drawn(0, -2890, 0, 0, ceiling_kw=3100))[0][0]


def test_a_run_with_no_goal_is_judged_by_its_ringing_and_its_homes():
    def verdict(*commands, **group):
        return " ".join(judge_run(run(commands, 5000, "3h", {"step": "10s"}, **group)).lines)

    assert verdict(command("naive-off")).startswith("!! The fleet rings after")
    assert "then settled" in verdict(command("sp3-down")) and "!!" not in verdict(command("sp3-down"))
    assert verdict().startswith("Nothing disturbed")
    assert "!! The worst home went" in verdict(command("naive-shift"), comfort_c=0.4, min_off="1h")


def test_a_programme_counts_its_events_and_marks_its_rebound(drawn):
    events = [
        Delivery(name, "accepted", None, 600, 1200, 600, -3000, kw)
        for name, kw in (("a", -2950), ("b", -2000))
    ]
    played = SimpleNamespace(
        result=drawn(0, 0, 0, 0), deliveries=events, rebound_kw=400, asked_kw=np.ones(80)
    )
    assert judge_programme(played, "10%").lines == ["!! Of 2 events: 1 met, 1 missed."]
    assert "over its limit of 300.00 kW" in judge_programme(played, "5%").passed[0]


def test_a_sweep_names_only_what_changes_beyond_chance():
    def case(rebound_kw):
        metrics = np.ones((3, len(METRICS))) * [[10], [11], [12]]
        metrics[:, METRICS.index("rebound_kw")] += rebound_kw
        metrics[:, METRICS.index("ringing_percent")] = np.nan
        return Case(str(rebound_kw), [1, 2, 3], metrics, np.zeros(0), np.zeros((3, 0)))

    assert judge_sweep("key", [case(0), case(1)], 0).sentence.startswith("No figure changes")
    assert judge_sweep("key", [case(0), case(100)], 0).sentence.endswith("chance: rebound (11.00 to 111 kW).")


def test_marked_text_stands_out_in_a_page_and_stays_text():
    page = html.verdict(Judgement("<i>met", passed=("<b>",))) + html.table(["<u>"] * 4, [["!! <s>"] * 4])
    assert page.count('<strong class="passed">!! &lt;') == 5
    assert not any(tag in page for tag in ("<i>", "<b>", "<u>", "<s>"))


@pytest.mark.release
def test_a_report_fits_a_phone(tmp_path):
    safepulse.save(run([command("hybrid-down")], 300, "4h", name="W" * 60), tmp_path)
    with browser_tab((tmp_path / "report.html").as_uri()) as tab:
        tab.set_viewport_size({"width": 375, "height": 800})
        tab.wait_for_function("() => document.querySelector('picture img').naturalWidth < 800")
        assert tab.evaluate("document.documentElement.scrollWidth") == 375
        assert tab.locator(".table").evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")
        assert tab.locator(".verdict").bounding_box()["y"] < 100
