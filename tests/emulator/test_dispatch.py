"""`safepulse dispatch`: its meter, its duties, and what an operator can see of it."""

import json
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

import safepulse
from safepulse.dispatch import monitoring, targets
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import PlayPlan
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.meter import Channel, Feed, read_number
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.regulating import Regulate
from safepulse.dispatch.service import Service
from safepulse.dispatch.wall_clock import ModelClock
from safepulse.live.meter import Meter
from safepulse.planning.cohorts import slice_of
from safepulse.planning.request import WishTexts
from safepulse.scenario.model import Plan
from safepulse_broker import keys
from safepulse_broker.publisher import Publisher
from safepulse_device.errors import InputError
from support.fleets import cli
from support.mosquitto import free_port, mosquitto
from support.tools import ROOT, find_tool, wait_for

NOON = datetime(2030, 7, 15, 12).timestamp()
TOPIC = "feeder/default/power"
MODEL = """duration = "12h"
step = "60s"
[[fleet]]
preset = "air-conditioner"
devices = 50_000
ambient_c = 35
"""


def model(**keys):
    fleet = [{"preset": "air-conditioner", "devices": 50_000, "ambient_c": 35}]
    return safepulse.load_scenario({"duration": "12h", "step": "60s", "fleet": fleet} | keys)


@pytest.mark.parametrize(
    ("payload", "field", "value"),
    [
        (b" 1234.5\r\n", None, 1234.5),
        (b"\xef\xbb\xbf-3e2", None, -300),
        (b'"17"', None, 17),
        (b'{"ENERGY": {"Power": 42}}', "ENERGY.Power", 42),
        (b'{"phases": [{"w": 1}, {"w": "2.5"}]}', "phases.1.w", 2.5),
        (b'{"obis": {"1": 9, "1.7.0": 0}}', "obis.1.7.0", 0),
    ],
)
def test_a_reading_is_a_bare_number_or_a_field(payload, field, value):
    assert read_number(payload, field) == value


@pytest.mark.parametrize(
    ("payload", "field"),
    [
        *((text, None) for text in (b"", b"nan", b"1e999", b"1,5", b"unavailable", b"\xff", b'{"w": 1}')),
        *((text, "w") for text in (b"5", b'{"w": true}', b'{"w": null}', b'{"w": [1]}', b'{"w": NaN}')),
        pytest.param(b"[" * 60_000, "w", id="deep"),
        pytest.param(b'{"w": %s}' % (b"9" * 400), "w", id="huge"),
    ],
)
def test_anything_else_is_no_reading(payload, field):
    with pytest.raises(ValueError, match=r"^(is|has|holds) "):
        read_number(payload, field)


def test_a_feed_skips_retained_and_garbled_messages_and_says_so_once(tmp_path):
    said = []
    with mosquitto(tmp_path) as url, Publisher(url, "default") as other:
        other.publish_retained(TOPIC, b"999")
        with (
            Feed(url, "default", Channel("meter", TOPIC, scale=1000, delay_s=30), said.append) as feed,
            Meter(url, "default", TOPIC, step_s=2, speed=1) as meter,
        ):
            wait_for(lambda: feed.ignored)
            other.topic = TOPIC
            other.publish_all([b"offline", b"unknown"])
            meter.measure(np.array([1.0, 2, 3]))  # less than its ten seconds
            meter.measure(np.array([4.0, 5]))
            wait_for(lambda: feed.readings and feed.ignored == 3)
            ((at_unix_s, power_kw),) = feed.take()
    assert power_kw == 3000
    assert at_unix_s <= time.time() - 30
    assert [sum(words in line for line in said) for words in ("retained", "not a number")] == [1, 1]


def test_readings_outlive_a_restart_unless_the_meter_has_changed(tmp_path):
    path, channel = tmp_path / "meter", Channel("meter", TOPIC)
    path.write_text((ROOT / "tests/compatibility/v2/default.journal.meter").read_text() + "[1800000020.0, 18")
    readings = Readings(path, channel, 1)  # its last line was cut short
    for at_unix_s in (1_800_000_030, 1_800_000_031, 1_800_000_040):
        readings.keep(at_unix_s, 7)
    kept = Readings(path, channel, 1).between(0, 1_800_000_050)
    assert [(at - 1_800_000_000, kw) for at, kw in kept] == [(0, 186_400.5), (10, 186_512), (30, 7), (40, 7)]
    assert not Readings(path, replace(channel, scale=1000), 1).between(0, 1_800_000_050)


def quick_plan(scenario, target, wishes, workers, earlier):
    """One small shift for every ten minutes of the target, with no fleet to run."""
    keys = {"protocol": "sp2", "direction": "down", "shift_c": 1}
    commands = [
        keys | {"at": f"{at_s}s", "cohort": [number / 64, (number + 1) / 64]}
        for number, at_s in enumerate(range(*target.active_s, 600))
    ]
    return SimpleNamespace(target=target, plan=Plan.model_validate({"command": commands}))


@pytest.fixture
def quick_plans(monkeypatch):
    monkeypatch.setattr(targets, "make_plan", quick_plan)
    monkeypatch.setattr(targets, "as_plan", lambda forecast: forecast.plan)
    monkeypatch.setattr(targets, "measure_baseline_by_step_kw", lambda fleet, _: np.full(fleet.steps, 1e3))
    for name in ("describe_forecast", "forecast_cautions"):
        monkeypatch.setattr(targets, name, lambda _: [])


class Rig:
    """The service on a made-up clock, with no broker."""

    def __init__(self, fleet=None, now=NOON):
        self.journal, self.now, self.starts = Journal(), now, []
        self.forecaster = Forecaster(
            ModelClock(fleet or model(), 1, now), WishTexts(), None, False, at_once=True
        )
        self.restart()

    def restart(self):
        self.dispatcher = Dispatcher(
            self.journal, lambda *sent: self.starts.append(sent[:2]), lambda: self.now
        )

    def do(self, duty):
        self.service = Service(self.dispatcher, duty)

    def meet(self, text):
        self.do(targets.MeetTarget(self.dispatcher, self.forecaster, text))

    def run(self, minutes, tick_s=10):
        for _ in range(round(minutes * 60 / tick_s)):
            self.service.step()
            self.now += tick_s

    @property
    def shed_minutes(self):
        return [round((at - NOON) / 60) for command, at in self.starts if command.protocol != "cancel"]


@pytest.mark.usefixtures("quick_plans")
@pytest.mark.parametrize("text", ["10% less from 12:30 to 13:00", "10% less for 30min at 30min"])
def test_a_target_keeps_the_wall_clock_and_resumes(text):
    rig = Rig()
    rig.meet(text)
    rig.run(42)
    rig.restart()
    with pytest.raises(InputError, match="unfinished"):
        rig.meet("5% less for 1h")
    rig.meet(text)
    rig.run(20)
    assert rig.service.is_over
    assert rig.shed_minutes == [30, 40, 50]


@pytest.mark.usefixtures("quick_plans")
@pytest.mark.parametrize(("window", "first_min"), [("15:00 to 15:10", 180), ("10:00 to 10:10", 1320)])
def test_a_model_in_weather_is_placed_by_the_time_of_day(window, first_min):
    rig = Rig(safepulse.example("hot-day"))
    rig.meet(f"10% less from {window}")
    rig.run(first_min + 1, tick_s=60)
    assert rig.shed_minutes == [first_min]


@pytest.mark.usefixtures("quick_plans")
@pytest.mark.parametrize("fleet", [model(), safepulse.example("hot-day")], ids=["steady", "in weather"])
@pytest.mark.parametrize("eve", [(3, 9), (11, 2)])
def test_a_target_keeps_its_hour_when_the_clocks_change(monkeypatch, request, fleet, eve):
    request.addfinalizer(lambda: (monkeypatch.undo(), time.tzset()))
    monkeypatch.setenv("TZ", "EST5EDT,M3.2.0,M11.1.0")
    time.tzset()
    rig = Rig(fleet, datetime(2030, *eve, 20).timestamp())
    rig.meet("10% less from 15:00 to 16:00")
    rig.run(1)
    assert datetime.fromtimestamp(rig.dispatcher.outbox.next_unix_s) == datetime(2030, eve[0], eve[1] + 1, 15)


def test_a_signal_is_followed_past_the_models_end_and_fades_when_silent(monkeypatch):
    monkeypatch.setattr("safepulse.planning.follower._MEASURING_DEVICE_STEPS", 1)  # the least sample
    monkeypatch.setattr("safepulse.dispatch.regulating.measure_baseline_kw", lambda *_: 1)  # unused for MW
    rig, feed = Rig(model(duration="10min")), SimpleNamespace(is_ready=True, newest=None)
    rig.do(duty := Regulate(rig.dispatcher, rig.forecaster, feed, "1 MW", 0.08))
    rig.run(240, tick_s=60)
    assert not rig.starts
    feed.newest = rig.now, 1.0
    rig.run(1, tick_s=60)
    assert duty.figures() == {"wanted_kw": -1000}
    ((pulse, _),) = rig.starts
    low, high = slice_of(pulse)
    assert (pulse.direction, low) == ("down", 0)
    assert 0.005 < high / 65_536 < 0.05
    rig.run(3, tick_s=60)
    assert duty.figures() == {"wanted_kw": -500}
    rig.run(3, tick_s=60)
    assert duty.figures() == {"wanted_kw": 0}
    assert "cancel" in {command.protocol for command, _ in rig.starts}


def test_status_and_metrics_show_the_plan_whether_or_not_it_runs(tmp_path):
    keys.create_key_folder(tmp_path / "keys")
    plan = Plan.model_validate({"command": [{"at": "1h", "protocol": "sp1", "direction": "down"}]})
    with Journal.beside_key(tmp_path / "keys", "default") as journal:
        dispatcher = Dispatcher(journal, None, lambda: NOON)
        service = Service(dispatcher, PlayPlan(dispatcher, plan, "evening.toml"))
        service.look()
        with monitoring.noticeboard(journal.path) as post, monitoring.metrics(0, lambda: service.view) as url:
            post(service.view)
            running = monitoring.read_status(journal.path, NOON)
            text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read().decode()
    assert 'safepulse_commands{fate="waiting"} 1.0' in text
    assert "meter_watts" not in text
    assert dict(monitoring.describe_status(running, NOON))["Dispatcher"] == "running, playing"
    assert dict(monitoring.describe_status(running, NOON + 99))["Dispatcher"].startswith("stalled")
    dead = dict(monitoring.describe_status(monitoring.read_status(journal.path, NOON), NOON))
    assert dead["Dispatcher"].startswith("not running; start it again")
    assert (dead["Plan"], dead["Commands"]) == ("evening.toml: playing", "1 waiting")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "exactly one of"),
        (["--target", "1 MW less for 1h"], "needs a MODEL"),
        (["m.toml", "--target", "1 MW less for a while"], "unknown unit"),
        (["m.toml", "--target", "1 MW less for 1h", "--rebound", "some"], "--rebound"),
        (["m.toml", "--target", "1 MW less for 1h", "--meter-topic", "a/#"], "not one topic"),
        (
            ["m.toml", "--target", "1 MW less for 1h", "--meter-topic", "a", "--meter-unit", "kWh"],
            "--meter-unit",
        ),
        (["m.toml", "--signal-topic", "a"], "--capacity"),
    ],
)
def test_bad_input_is_named_before_any_work(tmp_path, monkeypatch, arguments, words):
    from safepulse.cli import app

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("safepulse_broker.keys.load_private_key", lambda _: None)
    monkeypatch.setattr("safepulse.dispatch.service.Broadcaster", lambda *_: Journal())
    (tmp_path / "m.toml").write_text(MODEL)
    (tmp_path / "private.pem").touch()
    with pytest.raises(InputError, match=words):
        app(["dispatch", "--key", ".", *arguments], standalone_mode=False)


def test_systemd_hears_from_the_loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
        monitoring.noticeboard(tmp_path / "j") as post,
    ):
        systemd.bind("notify")
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        post({})
        assert systemd.recv(99, socket.MSG_DONTWAIT).split() == [b"READY=1", b"WATCHDOG=1"]
    unit = (ROOT / "docs/operate/safepulse-dispatch.service").read_text()
    assert re.search(r"(?s)\nAfter=[^\n]*mosquitto.*\nType=notify\n.*\nWatchdogSec=", unit)


@pytest.mark.release
def test_systemd_accepts_the_unit(tmp_path):
    text = (ROOT / "docs/operate/safepulse-dispatch.service").read_text()
    (unit := tmp_path / "a.service").write_text(text.replace("/opt/safepulse/bin/safepulse", sys.executable))
    checked = subprocess.run([find_tool("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")


@contextmanager
def started(folder, *arguments):
    log = folder / f"{arguments[0]}-{time.monotonic_ns()}.log"
    words = [sys.executable, "-m", "safepulse", *map(str, arguments)]
    with log.open("w") as out, subprocess.Popen(words, cwd=folder, stdout=out, stderr=out) as process:

        def says(text, times=1):
            wait_for(lambda: log.read_text().count(text) >= times or process.poll() is not None, 300)
            assert log.read_text().count(text) >= times, log.read_text()

        process.says, process.log = says, log
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.release
@pytest.mark.wall_clock
def test_the_whole_loop_outlives_a_late_broker_and_a_kill_and_winds_down(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL.replace("60s", "10s").replace("12h", "3d"))
    keys.create_key_folder(tmp_path / "keys")
    port = free_port()
    shared = "--broker", f"mqtt://127.0.0.1:{port}", "--speed", 120, "--meter-topic", TOPIC
    command = "dispatch", "model.toml", "--target", "8 MW less for 2h at 4h", "--key", "keys", *shared
    with started(tmp_path, *command) as first:
        first.says("No meter")
        with (
            mosquitto(tmp_path, port=port),
            started(tmp_path, "live", "model.toml", "--key", "keys", "--no-dashboard", *shared) as fleet,
        ):
            fleet.says("obeyed", 4)
            first.kill()
            with started(tmp_path, *command) as second:
                second.says("Resuming")
                second.says("Sent", 3)

                def status():
                    return json.loads(cli("status", "--key", tmp_path / "keys", "--json").stdout)

                wait_for(lambda: status()["meter"]["readings"])  # it is written once a second
                assert (status()["is_running"], status()["state"]) == (True, "playing")
                assert "baseline is unknown" not in second.log.read_text()
                second.send_signal(signal.SIGTERM)
                second.says("Winding down")
                assert second.wait(900) == 0
            heard = re.findall(r"obeyed: (SP-2.*)", fleet.log.read_text())
    assert len(heard) == len(set(heard)) > 0
    power_kw = np.loadtxt(tmp_path / "out/live/power.csv", delimiter=",", skiprows=1)[:, 1]
    baseline_kw = power_kw[:360].mean()
    by_five_minutes_kw = np.convolve(power_kw - baseline_kw, np.ones(30) / 30, "valid")
    assert by_five_minutes_kw.min() < -6000
    assert by_five_minutes_kw.max() < 0.05 * baseline_kw
