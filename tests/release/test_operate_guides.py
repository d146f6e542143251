"""The guides in docs/operate, followed literally."""

import json
import os
import re
import signal
import time
import urllib.request

import numpy as np
import pytest

import safepulse
from support.browser import browser_tab
from support.fleets import minute_means
from support.manual import follow_page
from support.tools import ROOT, find_tool

pytestmark = pytest.mark.release


def watch(page, minutes):
    """Waits for that much of the live fleet's time, and returns its minute then."""
    address = re.findall(r"Dashboard: (\S+)", page.said("safepulse live"))[-1]

    def fleet_minute():
        with urllib.request.urlopen(f"{address}state") as reply:
            return json.load(reply)["now_s"] // 60

    until = fleet_minute() + minutes
    while fleet_minute() < until:
        time.sleep(0.2)
    return until


def minutes_kw(folder, column="power_kw"):
    rows = np.genfromtxt(folder / "power.csv", delimiter=",", names=True)
    minute = (rows["time_s"] // 60).astype(int)
    return np.bincount(minute, rows[column]) / np.bincount(minute)


def press_ctrl_c_once(page):
    """In the dispatcher's terminal. The end of the page presses it again."""
    (terminal,) = (each for each in page.terminals if "safepulse dispatch" in each.block)
    os.killpg(terminal.process.pid, signal.SIGINT)
    page.wait_for("Stopping gently")
    page.wait_for("The fleet will be home by")


@pytest.mark.wall_clock
def test_a_live_fleet_obeys_the_dashboard_and_the_operator(wheel, tmp_path):
    def press_send(page):
        with browser_tab(f"http://127.0.0.1:{page.ports[8000]}") as tab:
            tab.get_by_role("button", name="Sign and send").click()
            tab.get_by_text("10,000 obeyed").wait_for()
        watch(page, 4)

    actions = {"presses Sign and send": press_send, "watches for a while": lambda page: watch(page, 5)}
    follow_page("docs/operate/live.md", wheel, tmp_path, actions)
    assert minutes_kw(tmp_path / "out/first").min() == 0
    live_kw = minutes_kw(tmp_path / "out/live")
    baseline_kw = json.loads((tmp_path / "out/live/summary.json").read_text())["metrics"]["baseline_kw"]
    assert live_kw[-1] < 0.8 * baseline_kw
    assert np.array_equal(minutes_kw(tmp_path / "out/replay"), live_kw)
    assert (tmp_path / "out/replay/report.html").stat().st_size


@pytest.mark.wall_clock
def test_a_listener_accepts_each_command_across_a_rotation_and_a_killed_dispatcher_is_wound_down(
    wheel, tmp_path
):
    find_tool("mosquitto")
    page = follow_page("docs/operate/operator.md", wheel, tmp_path)
    heard = re.findall(r"([a-z-]+): (SP-\d|hybrid|ramp|cancel|key)", page.said("safepulse listen"))
    before = ["SP-3", "hybrid", "SP-3", "ramp", "cancel", "SP-3", "SP-3"]
    assert heard == [*(("accepted", name) for name in before), ("handed-over", "key"), ("accepted", "SP-1")]
    assert "Done: 2 sent." in page.said("--plan")
    assert "the broker passed on frame" in page.said("mqtts://")
    assert "not running; start it again to resume the plan" in page.said("safepulse status")
    assert re.search(r"Winding.* Done: \d+ sent", page.said("--wind-down"))


@pytest.mark.wall_clock
def test_the_dispatcher_steers_a_hotter_fleet_to_its_target(wheel, tmp_path):
    watched = []
    actions = {
        "watches the shed": lambda page: watched.append(watch(page, 40)),
        "presses Ctrl-C once": press_ctrl_c_once,
    }
    page = follow_page("docs/operate/dispatch.md", wheel, tmp_path, actions)
    power_kw = minutes_kw(tmp_path / "out/live")
    shed_kw = power_kw[:15].mean() - power_kw[watched[0] - 10 : watched[0]].mean()
    assert shed_kw == pytest.approx(10_000, rel=0.15)
    assert "Steering by the meter" in page.said("safepulse status")
    assert "safepulse_steering 1.0" in page.said("curl")


def test_a_rehearsal_is_nearer_its_target_than_the_plan_alone(wheel, tmp_path):
    follow_page("docs/operate/steering.md", wheel, tmp_path)
    folder = tmp_path / "out/rehearsal"
    steered_kw, alone_kw = (
        (minutes_kw(folder, "baseline_kw") - minutes_kw(folder, column))[30:90].mean()
        for column in ("power_kw", "open_loop_kw")
    )
    assert steered_kw == pytest.approx(12_000, rel=0.03)
    assert alone_kw > 12_000 * 1.08
    assert (folder / "report.html").stat().st_size


@pytest.mark.parametrize("version", ["2.0b", "3.1"])
@pytest.mark.wall_clock
def test_an_openadr_event_is_shed_and_its_cancellation_is_gentle(version, wheel, tmp_path):
    text = (ROOT / "docs/operate/openadr.md").read_text()
    if version == "2.0b":
        vtn, dispatcher = re.search(r"give the VTN `(.*?)`, and the dispatcher `(.*?)`", text).groups()
        text = text.replace("--openadr 3.1", vtn).replace("--openadr3 http://127.0.0.1:8080", dispatcher)
    (tmp_path / "page.md").write_text(text)
    minutes = []

    def watch_the_shed(page):
        page.wait_for("Accepted event")
        minutes.append(watch(page, 30))

    actions = {
        "watches the shed": watch_the_shed,
        "watches the release": lambda page: watch(page, 60),
        "presses Ctrl-C once": press_ctrl_c_once,
    }
    page = follow_page(tmp_path / "page.md", wheel, tmp_path, actions)
    assert ("is optIn" in page.said("safepulse vtn")) == (version == "2.0b")
    assert "Winding" in page.said("safepulse dispatch")
    (cancelled,), power_kw = minutes, minutes_kw(tmp_path / "out/live")
    # Against the same homes left alone, whose power wanders by up to 2% by itself
    alone = safepulse.load_scenario(tmp_path / "fleet.toml").replace(duration=f"{len(power_kw)}min")
    alone_kw = minute_means(safepulse.run(alone))
    change = (power_kw - alone_kw) / alone_kw.mean()
    assert change[cancelled - 15 : cancelled].mean() == pytest.approx(-0.10, abs=0.015)
    assert change[cancelled:].max() <= 0.05
    assert change[-15:].mean() > -0.02
