"""Dask runs and sweeps."""

import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from distributed import LocalCluster

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.report.sweep_files import save_sweep
from safepulse.running.sweep import METRICS, Case, Interrupted, sweep
from safepulse.scenario.variants import vary
from support.fleets import cli, command, scenario
from support.mosquitto import free_port
from support.tools import wait_for

FLEET = scenario([command("hybrid-down", at="10min")], 400_000, "2h", {"channel": {"loss": 0.1}})
SMALL = 'duration = "20min"\n[[fleet]]\ndevices = 40_000\n[[command]]\nat = "4min"\nprotocol = "sp3"\n'
SMALL += 'direction = "down"\nwidth = "3min"\n'


@pytest.mark.release
def test_a_run_is_the_same_when_a_worker_is_killed_on_the_way():
    expected = safepulse.run(FLEET)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=3, threads_per_worker=1, silence_logs=50, **loopback) as cluster:
        killed_at = []

        def kill_once(share):
            if share > 0.2 and not killed_at:
                busiest = max(cluster.scheduler.workers.values(), key=lambda worker: len(worker.processing))
                killed_at.append((share, len(busiest.processing)))
                os.kill(busiest.pid, signal.SIGKILL)

        result = safepulse.run(FLEET, scheduler=cluster.scheduler_address, progress=kill_once)
    assert killed_at[0][0] < 0.95
    assert killed_at[0][1] > 0
    assert np.array_equal(result.power_kw, expected.power_kw)
    assert (result.metrics, result.outcomes) == (expected.metrics, expected.outcomes)


@pytest.mark.release
def test_a_local_scheduler_gives_the_same_power_csv(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL)
    done = cli(
        "run", "s.toml", "--out", "a", "--no-report", "--scheduler", "local", "--threads", 1, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    safepulse.save(safepulse.run(safepulse.load_scenario(tmp_path / "s.toml")), tmp_path / "b", report=False)
    assert (tmp_path / "a" / "power.csv").read_bytes() == (tmp_path / "b" / "power.csv").read_bytes()


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("safepulse.fleet.cluster._CONNECT_S", 0.2)
    with pytest.raises(safepulse.SafepulseError, match="cannot be reached"):
        safepulse.run(FLEET, scheduler=f"tcp://127.0.0.1:{free_port()}")


def test_a_sweep_gives_a_table_and_a_plot(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL)
    flags = [
        "--vary",
        "channel.loss=0,0.5",
        "--seeds",
        3,
        "--devices",
        2000,
        "--scheduler",
        "local",
        "--threads",
        1,
    ]
    done = cli("sweep", "s.toml", "--out", ".", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs, means = (
        list(csv.DictReader((tmp_path / f).read_text().splitlines())) for f in ("runs.csv", "sweep.csv")
    )
    assert [(row["value"], row["seed"]) for row in runs] == [(v, s) for v in ("0", "0.5") for s in "123"]
    alone = safepulse.run(safepulse.load_scenario(tmp_path / "s.toml").replace(devices=2000, seed=2))
    assert float(runs[1]["pulse_depth_kw"]) == pytest.approx(alone.metrics.pulse_depth_kw)
    depths_kw = [float(row["pulse_depth_kw"]) for row in runs[3:]]
    assert float(means[1]["pulse_depth_kw"]) == pytest.approx(6000, rel=0.1)
    assert float(means[1]["pulse_depth_kw_ci95"]) == pytest.approx(
        4.303 * np.std(depths_kw, ddof=1) / 3**0.5, 1e-3
    )
    assert means[0]["ringing_percent"] == ""
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


# The command line, with a line for each finished run
TELLING = """
import os
from safepulse import cli
from safepulse.fleet.workers import Workers

start = Workers.start_remote
def start_and_tell(self, task, jobs, keep):
    start(self, task, jobs, lambda job, found: (keep(job, found), os.write(1, b"finished\\n")))
Workers.start_remote = start_and_tell
cli.main()
"""


@pytest.mark.parametrize("flags", [[], pytest.param(["--scheduler", "local"], marks=pytest.mark.release)])
@pytest.mark.wall_clock
def test_ctrl_c_ends_a_sweep_and_keeps_the_finished_runs(tmp_path, flags):
    """The large fleet would take hours."""
    (tmp_path / "s.toml").write_text(SMALL.replace("20min", "12h"))
    words = ["sweep", "s.toml", "--out", ".", "--vary", "devices=100,200,1000000000", "--threads", "3"]
    said = tmp_path / "said.txt"
    with (
        said.open("w") as file,
        subprocess.Popen(
            [sys.executable, "-c", TELLING, *words, "--seeds", "2", *flags],
            cwd=tmp_path,
            text=True,
            stdout=file,
            stderr=subprocess.PIPE,
            start_new_session=True,
        ) as process,
    ):
        try:
            wait_for(lambda: said.read_text().count("finished") == 4, 120)
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, [e for e in errors.splitlines() if not e.startswith("Sweeping")]) == (130, [])
    assert "the 4 of 6 runs that had finished" in said.read_text()
    runs = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert [(row["value"], row["seed"]) for row in runs] == [(v, s) for v in ("100", "200") for s in "12"]
    assert json.loads((tmp_path / "sweep.json").read_text())["unfinished_runs"] == 2


@pytest.mark.release
def test_a_stopped_sweep_frees_a_clusters_workers():
    def interrupt(share):
        if any(cluster.workers[0].state.executing):
            raise KeyboardInterrupt

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **loopback
    ) as cluster:
        with pytest.raises(Interrupted), Workers(1, interrupt, cluster.scheduler_address) as workers:
            sweep({"": FLEET.replace(devices=10**9)}, 2, workers)
        wait_for(lambda: not cluster.workers[0].state.executing)


@pytest.mark.filterwarnings("error")
def test_values_with_unequal_numbers_of_runs_are_saved(tmp_path):
    def case(value, *depths_kw):
        rows = np.outer(depths_kw, np.ones(len(METRICS)))
        return Case(value, list(range(len(rows))), rows, np.arange(len(METRICS)) * 60.0, rows)

    save_sweep("devices", [case("1", 4, 6), case("2", 7)], tmp_path, 1)
    rows = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert [(row["rebound_kw"], row["rebound_kw_ci95"]) for row in rows] == [("5", "12.7062"), ("7", "")]


def test_any_key_can_be_varied():
    assert [s.commands[0].hold_s for s in vary(FLEET, "command.hold=1h, 90min")[1].values()] == [
        3600,
        5400,
    ]
    assert [s.devices for s in vary(FLEET, "devices=10,1_000")[1].values()] == [10, 1000]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("ambient_c=1", "did you mean 'fleet.ambient_c'"),
        ("fleet.spread", "list the values"),
        ("fleet.spread=0.1,9", "spread: must be less than"),
        ("outage.share=1", r"no \[\[outage\]\]"),
    ],
)
def test_a_wrong_sweep_is_refused(spec, message):
    with pytest.raises(safepulse.InputError, match=message):
        vary(FLEET, spec)


def test_a_varied_preset_brings_its_own_values_and_keeps_the_users():
    fleets = vary(scenario(spread=0.2), "fleet.preset=heat-pump,refrigerator")[1]
    assert fleets == {name: scenario(preset=name, spread=0.2) for name in ("heat-pump", "refrigerator")}


def test_a_protocol_a_cohort_and_the_weather_can_be_varied(tmp_path):
    (shift,) = vary(FLEET, "command.protocol=sp2")[1]["sp2"].commands
    assert (shift.protocol, shift.shift_c, shift.sp1_share) == ("sp2", 0.9, None)
    cohorts = vary(FLEET, "command.cohort=[0, 0.5],[0,1]")[1].values()
    assert [each.commands[0].cohort for each in cohorts] == [(0, 0.5), (0, 1)]
    (tmp_path / "w.csv").write_text("time_h,temperature_c\n0,25\n1,25\n2,25\n3,25\n")
    (varied,) = vary(scenario(ambient_c=30), f"fleet.weather={tmp_path / 'w.csv'}")[1].values()
    assert varied.ambient_c(0, np.zeros(1)) == [25]


def test_a_key_that_the_device_table_sets_cannot_be_varied(tmp_path):
    (tmp_path / "d.csv").write_text("setpoint_c,cop\n20,3\n21,3\n")
    with pytest.raises(safepulse.InputError, match="device table sets setpoint_c"):
        vary(scenario(device_table=tmp_path / "d.csv"), "fleet.setpoint_c=18,24")
