"""`safepulse live`, run as a user runs it."""

import json
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import safepulse
from safepulse.live.connections import Connections, allow_open_files
from safepulse.live.dashboard import dashboard
from safepulse.scenario.files import with_plan
from safepulse_broker import keys
from safepulse_broker.publisher import Publisher
from safepulse_broker.sender import Sender
from safepulse_broker.subscriber import Subscriber
from safepulse_device import command as cmd
from support.fleets import cli
from support.mosquitto import free_port, mosquitto
from support.thermostat import make_command
from support.tools import find_tool, get, wait_for

DIP = make_command(cmd.SP3, width_s=180)
FAULTY = """duration = "30d"
[channel]
delay = "20s"
delay_spread = "10s"
loss = 0.1
[[fleet]]
devices = 2000
[[command]]
at = "10s"
protocol = "sp1"
direction = "up"
cohort = [0, 0.2]
"""


@contextmanager
def live(folder, *arguments):
    words = [sys.executable, "-m", "safepulse", "live", *map(str, arguments)]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(words, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            wait_for(lambda: "Running at" in (folder / "log").read_text() or process.poll() is not None, 90)
            said = (folder / "log").read_text()
            assert process.poll() is None, said
            page = re.search(r"Dashboard: (\S+)", said)[1]

            def state():
                return json.loads(get(page + "state")[1])

            def verdicts():
                return [entry["verdict"] for entry in reversed(state()["log"])]

            yield SimpleNamespace(process=process, page=page, said=said, state=state, verdicts=verdicts)
        finally:
            process.kill()


def send(url, key, command=DIP, lead_s=0):
    with Sender(url, "default", key) as sender:
        sender.send(command, lead_s, 120)


@pytest.mark.release
@pytest.mark.wall_clock
def test_through_mosquitto_with_a_restart_a_kill_and_a_replay(tmp_path):
    own, foreign, port, out = tmp_path / "own", tmp_path / "foreign", free_port(), tmp_path / "out" / "live"
    for folder in (own, foreign):
        keys.create_key_folder(folder)
    (tmp_path / "s.toml").write_text(FAULTY)
    first_broker = mosquitto(tmp_path, port=port)
    url = first_broker.__enter__()
    try:
        with live(tmp_path, "s.toml", "--broker", url, "--public-key", own, "--speed", 2000) as fleet:
            wait_for(lambda: fleet.verdicts() == ["obeyed"])
            send(url, foreign)
            with Subscriber(url, "default") as spy, Publisher(url, "default") as echo:
                send(url, own)
                frame = spy.receive(5)
                wait_for(lambda: len(fleet.verdicts()) == 3)
                echo.publish(frame)
            wait_for(lambda: len(fleet.verdicts()) == 4)
            assert fleet.verdicts() == ["obeyed", "unknown-key", "obeyed", "replayed"]

            first_broker.__exit__(None, None, None)
            wait_for(lambda: not fleet.state()["is_connected"])
            with mosquitto(tmp_path, port=port):
                wait_for(lambda: fleet.state()["is_connected"])
                send(url, own, make_command(cmd.SP3, cmd.UP, width_s=120), lead_s=2)
                wait_for(lambda: fleet.verdicts()[-2:] == ["waiting", "obeyed"])
            last_s = fleet.state()["log"][0]["at_s"]
            wait_for(lambda: fleet.state()["now_s"] > last_s + 600)
            assert "another live fleet" in cli("live", "--devices", 10, cwd=tmp_path).stderr
            fleet.process.send_signal(signal.SIGKILL)
            fleet.process.wait()
    finally:
        first_broker.__exit__(None, None, None)

    text = (out / "power.csv").read_text()
    rows = text.count("\n") - 1
    replay = with_plan(safepulse.load_scenario(tmp_path / "s.toml"), out / "commands.toml")
    result = safepulse.run(replay.replace(duration=f"{2 * rows}s"))
    safepulse.save(result, tmp_path / "replay", report=False)
    assert (tmp_path / "replay" / "power.csv").read_text() == text
    assert [sent.protocol for sent in replay.commands] == ["sp1", "sp3", "sp3"]
    assert result.power_kw.min() < 0.5 * result.metrics.baseline_kw


def test_a_scenario_ends_by_itself_says_when_it_lags_and_keeps_earlier_results(tmp_path):
    outage = '[[outage]]\nat = "1h"\nduration = "5min"\n'
    (tmp_path / "s.toml").write_text(FAULTY.replace("30d", "6d").replace("2000", "30_000") + outage)
    (tmp_path / "power.csv").write_text("earlier")
    done = cli("live", "s.toml", "--out", ".", "--speed", 1e9, "--no-dashboard", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "cannot keep pace" in done.stderr
    assert "warning" not in done.stdout
    assert (tmp_path / "earlier-1" / "power.csv").read_text() == "earlier"
    replay = safepulse.load_scenario(tmp_path / "replay.toml").replace(duration="2h")
    safepulse.save(safepulse.run(replay), tmp_path / "replay", report=False)
    assert (tmp_path / "power.csv").read_text().startswith((tmp_path / "replay" / "power.csv").read_text())
    assert json.loads((tmp_path / "summary.json").read_text())["scenario"]["duration"] == "144h"


def test_the_page_sends_sp3_and_sees_the_dip(tmp_path):
    chromium = find_tool("chromium")
    find_tool("micropython")
    with (
        live(tmp_path, "--speed", 30, "--connections", 20, "--board", "virtual") as fleet,
        sync_playwright() as tool,
    ):
        page = tool.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        ).new_page()
        asked, faults = [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(fleet.page)
        page.get_by_text("20 of 20 connections").wait_for()
        page.locator("#boards").get_by_text("listening").wait_for()
        wait_for(
            lambda: fleet.state()["boards"][0]["relay"]
        )  # without a reading yet, it would drop the event
        page.get_by_label("Width").fill("<b>soon</b>")
        page.get_by_role("button").click()
        page.get_by_text("'<b>soon</b>' is not a duration").wait_for()
        page.get_by_label("Width").fill("3min")
        page.get_by_role("button").click()
        page.get_by_text("Sent SP-3 down, 3min.").wait_for()
        page.wait_for_function("() => document.getElementById('power-plot').data[1].y.includes(0)")
        power_mw = page.evaluate("() => document.getElementById('power-plot').data[1].y")
        assert power_mw[0] == pytest.approx(60, rel=0.05)
        for text in ("10,000 obeyed", "20 got the newest frame"):
            page.get_by_text(text).wait_for()
        page.locator("#boards").get_by_text("sp3").wait_for()
        shown_at = page.locator("#log td").first.inner_text()
        assert f"\n{shown_at}: obeyed: SP-3" in (tmp_path / "log").read_text()
        state = fleet.state()
        assert state["rested_share"] == state["ready_share"] < 0.7
        page.set_viewport_size({"width": 375, "height": 800})
        page.wait_for_function("() => document.documentElement.scrollWidth <= 375")
        for words in (
            "would obey a command now",
            "slice of the fleet",
            "stay in step",
            "delayed by the same",
        ):
            assert page.get_by_text(words).is_visible()
        assert (faults, [url for url in asked if not url.startswith(fleet.page)]) == ([], [])
        fleet.process.send_signal(signal.SIGTERM)
        assert fleet.process.wait(30) == 0
    power = np.loadtxt(tmp_path / "out" / "live" / "power.csv", delimiter=",", skiprows=1)
    assert power[:, 1].min() == 0


def test_no_other_page_can_send():
    sent = []
    with dashboard(0, dict, lambda command: sent.append(command) or 1) as page:
        token = re.search(r'name="token" content="(.*?)"', get(page)[1])[1]
        ours = {"Origin": page.rstrip("/"), "X-Token": token}
        rebound = {"Host": "other.invalid", "Origin": "http://other.invalid"}

        def post(headers, body=b'{"protocol": "cancel"}'):
            return get(page + "send", data=body, headers=headers)[0]

        wrong = [{}, ours | {"X-Token": "é"}, ours | {"Origin": "http://127.0.0.1:1"}, ours | rebound]
        assert [post(headers) for headers in wrong] == [403] * 4
        assert get(page, headers=rebound)[0] == 403
        assert [post(ours, body) for body in (b"[", b"[" * 4000, b'{"protocol": 1}')] == [400] * 3
        assert sent == []
        assert (post(ours), len(sent)) == (200, 1)


def test_more_connections_than_select_can_watch_each_get_a_broadcast(tmp_path):
    allow_open_files(1100)
    with (
        mosquitto(tmp_path) as url,
        Publisher(url, "default") as operator,
        Connections(url, "default", 1100) as homes,
    ):
        wait_for(lambda: homes.status()["connected"] == 1100)
        operator.publish(bytes(352))
        wait_for(lambda: homes.status()["received"] == 1100)


def test_connections_need_no_resource_module(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)  # as on Windows
    with mosquitto(tmp_path) as url, Connections(url, "default", 3) as homes:
        wait_for(lambda: homes.status()["connected"] == 3)


def test_a_fleet_too_large_for_memory_is_refused(tmp_path):
    done = cli("live", "--devices", 10**9, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "GB of memory" in done.stderr
