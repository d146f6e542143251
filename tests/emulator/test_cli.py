"""The commands, run as a user runs them."""

import json
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

import safepulse
from safepulse.cli.console import until_stopped
from safepulse.fleet.typical import chance_kw
from safepulse.results.cautions import cautions
from safepulse_broker import relay
from support.fleets import cli, cli_here, command, run, scenario
from support.mosquitto import free_port, mosquitto

SMALL = """duration = "40min"
[[fleet]]
devices = 300
[[command]]
at = "10min"
protocol = "hybrid"
direction = "down"
shift_c = 0.9
sp1_share = 0.36
"""


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_demo_writes_a_report_that_opens_offline(tmp_path):
    done = cli("demo", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == len(list(tmp_path.glob("*.png"))) == 5
    assert "sent through an MQTT broker: 4 accepted" in page
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert safepulse.load_scenario(summary["scenario"]) == safepulse.example("demo")
    assert [event["ringing_percent"] < 2 for event in summary["metrics"]["events"]] == [True] * 4
    assert 0.5 < summary["metrics"]["chance"]["ringing_percent"] < 1.5
    assert page.count("undisturbed (chance)") == done.stdout.count("undisturbed (chance)") == 2
    plain, scattered = (float(line.split()[-1].rstrip("%")) for line in done.stdout.splitlines()[-4:-2])
    assert plain > 3 * scattered
    for text in (page, done.stdout):
        assert text.index("then settled") < text.index("SP-1 down")
        assert "Every device is delayed by the same time" in text
    assert page.count('href="#part-') == page.count('<h2 id="part-') == page.count("<h2") > 3


@pytest.mark.release
def test_power_csv_is_the_same_by_every_route(small, tmp_path):
    files = set()
    with mosquitto(tmp_path) as url:
        for flags in (["--threads", 1], ["--engine", "python"], ["--broker", "embedded"], ["--broker", url]):
            done = cli("run", small, "--out", tmp_path / "out", "--no-report", *flags)
            assert done.returncode == 0, done.stderr
            files.add((tmp_path / "out" / "power.csv").read_text())
    (text,) = files
    header, *rows = text.splitlines()
    assert header == "time_s,power_kw"
    assert [row.split(",")[0] for row in rows] == [str(second) for second in range(0, 2400, 2)]


def test_only_what_the_subscription_delivers_reaches_the_fleet(monkeypatch):
    def tampering_broker(_broker, _fleet, frames):
        return [frames[0][:-1] + bytes([frames[0][-1] ^ 1]), frames[0][:100], b"hello"]

    monkeypatch.setattr(relay, "relay_frames", tampering_broker)
    result = safepulse.run(scenario([command("sp3-down")], 300, "10min"), broker="embedded")
    refused = {reason: count for reason, count in result.frame_counts.items() if count}
    assert refused == {"forged": 1, "wrong-length": 1, "not-a-frame": 1}
    assert result.power_kw.tolist() == run([], 300, "10min").power_kw.tolist()


def test_failures_are_short_and_leave_earlier_results_alone(small, tmp_path):
    out, wrong = tmp_path / "out", tmp_path / "wrong.toml"
    safepulse.save(run([], 10, "1min"), out, report=False)
    before = contents(out)
    wrong.write_text(SMALL.replace("300", "-300"))
    for arguments, status, cause in (
        ([wrong], 2, "devices"),
        ([small, "--devices", 10**12], 2, "too many"),
        ([small, "--threads", 0], 2, "threads"),
        ([small, "--broker", f"mqtt://127.0.0.1:{free_port()}"], 1, "cannot be reached"),
    ):
        done = cli("run", *arguments, "--out", out)
        assert (done.returncode, len(done.stderr.splitlines())) == (status, 1)
        assert cause in done.stderr
        assert contents(out) == before


def test_a_failed_report_leaves_earlier_results_alone(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    safepulse.save(run([], 10, "1min"), tmp_path, report=False)
    before = contents(tmp_path)
    monkeypatch.setattr("safepulse.report.page.write_report", full_disk)
    with pytest.raises(safepulse.SafepulseError, match="no space left"):
        safepulse.save(run([], 20, "1min"), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("commands", "duration"),
    [([], "2s"), ([command("naive-off", at="58s")], "1min"), ([{"at": "0s", "protocol": "cancel"}], "1h")],
)
def test_a_report_copes_with_one_device_and_is_removed_with_its_run(tmp_path, commands, duration):
    (tmp_path / "notes.txt").write_text("mine")
    result = run(commands, 1, duration)
    safepulse.save(result, tmp_path)
    assert "1 thermostats" in (tmp_path / "report.html").read_text()
    safepulse.save(result, tmp_path, report=False)
    assert sorted(contents(tmp_path)) == ["notes.txt", "power.csv", "summary.json"]


def test_a_long_run_shows_progress_and_stops_at_ctrl_c(small, tmp_path):
    words = [sys.executable, "-m", "safepulse", "run", small, "--out", tmp_path / "out", "--threads", "1"]
    with subprocess.Popen(
        [*words, "--devices", "1000000000"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline().endswith("%\n")
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=30)[1]
    assert process.returncode == 130
    assert not (tmp_path / "out").exists()


def test_example_writes_a_scenario_and_never_overwrites(tmp_path):
    assert "hybrid" in cli("example").stdout
    assert cli("example", "sp3", cwd=tmp_path).returncode == 0
    assert safepulse.load_scenario(tmp_path / "sp3.toml") == safepulse.example("sp3")
    assert "exists already" in cli("example", "sp3", cwd=tmp_path).stderr


def test_help_loads_nothing_heavy():
    code = "import sys, safepulse.cli; print(*{'numpy', 'numba', 'matplotlib', 'amqtt'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "\n"


def test_a_signal_that_arrives_twice_stops_gently_and_a_later_one_at_once(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr("safepulse.cli.console.time", clock)
    with until_stopped() as stop:
        for _ in range(2):
            signal.raise_signal(signal.SIGTERM)
        assert stop.wait(30)
        clock.monotonic = lambda: 0.6
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["plan", "small.toml", "5% less for 5min", "--out", "mine.toml"], "holds a scenario"),
        (["estimate", "t.csv", "--share", "5%", "--out", "mine.toml"], "holds a scenario"),
        (["follow", "small.toml", "t.csv", "--capacity", "5%", "--out", "o"], "name one with --column"),
        (["sweep", "small.toml", "--vary", "step=2s", "--vary", "devices=9", "--out", "o"], "varies one key"),
        (["sweep", "small.toml", "--vary", "devices=9", "--devices", "5", "--out", "o"], "leave one out"),
        (["broker", "--mosquitto", "o", "--host", "0.0.0.0"], "add --name"),
    ],
)
def test_a_command_that_would_lose_or_ignore_something_is_refused(
    small, tmp_path, monkeypatch, words, message
):
    (tmp_path / "mine.toml").write_text(SMALL)
    (tmp_path / "t.csv").write_text("time_s,a,b\n0,0.1,0.2\n2,0.3,0.4\n")
    monkeypatch.chdir(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(safepulse.InputError, match=message):
        cli_here(*words)
    assert contents(tmp_path) == before


def test_a_picture_in_a_folder_with_no_report_is_the_users(tmp_path):
    (tmp_path / "houses.png").write_text("mine")
    safepulse.save(run([], 10, "1min"), tmp_path, report=False)
    assert (tmp_path / "houses.png").read_text() == "mine"


def test_an_idle_group_and_a_shift_past_comfort_are_named():
    assert list(cautions(run([command("sp2-down")], 50, "10min"))) == []
    idle, cut = cautions(run([command("sp2-down")], 50, "10min", mode="heat", comfort_c=0.25))
    assert "it is to heat to 20 °C, in an ambient of 32 °C" in idle
    assert "cuts a shift of 0.4 °C to its comfort_c of 0.25 °C" in cut


@pytest.mark.parametrize(
    "group",
    [
        {},
        {"preset": "heat-pump", "ambient_c": -15, "curves": "single-stage", "backup_kw": 15},
    ],
)
def test_the_chance_wander_of_a_fleet_is_as_estimated(group):
    result = run([], 2000, "48h", {"step": "30s"}, **group)
    wander_kw = result.power_kw.std()
    assert chance_kw(result.scenario, [result.power_kw.mean()]) == pytest.approx(wander_kw, rel=0.15)
    assert chance_kw(result.scenario) == pytest.approx(wander_kw, rel=0.2)


def test_the_api_takes_a_whole_float_and_names_a_wrong_argument():
    assert repr(scenario().replace(devices=1e3).devices) == "1000"
    with pytest.raises(safepulse.InputError, match="whole number"):
        scenario().replace(devices=2.5)
    with pytest.raises(safepulse.InputError, match="load_scenario"):
        safepulse.run("small.toml")
