"""The wheel, alone in a new environment outside the checkout, runs every command."""

import re
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from support.deliveries import feeder, formula_fleet
from support.fleets import scenario
from support.mosquitto import free_port
from support.records import volunteer_states
from support.tools import wait_for

FLEET = 'duration = "1h"\nstep = "10s"\n[[fleet]]\ndevices = 5000\n'


class Commands:
    def __init__(self, wheel, folder):
        self.folder, self.environment, self.commands = folder, wheel.environment, set()
        self.program = [wheel.plain_python, "-m", "safepulse"]

    @contextmanager
    def running(self, *words):
        self.commands.add(words[0])
        log = self.folder / f"{words[0]}.log"
        arguments = [*self.program, *map(str, words)]
        with (
            log.open("w") as file,
            subprocess.Popen(
                arguments, cwd=self.folder, env=self.environment, stdout=file, stderr=file
            ) as process,
        ):
            try:
                yield process, log.read_text
            finally:
                process.terminate()
        assert process.returncode == 0, log.read_text()

    def run(self, *words):
        with self.running(*words) as (process, said):
            process.wait(600)
        return said()


@pytest.mark.release
def test_every_command_runs(wheel, tmp_path):
    safepulse = Commands(wheel, tmp_path)
    (tmp_path / "fleet.toml").write_text(FLEET)
    np.savetxt(tmp_path / "signal.csv", np.sin(np.arange(1800) / 100))
    time_s, states = volunteer_states(scenario([], 200, "3h"), 200, 60)
    header = ",".join(["time_s", *(f"home {number}" for number in range(200))])
    np.savetxt(
        tmp_path / "homes.csv", np.column_stack([time_s, states]), "%d", ",", header=header, comments=""
    )

    safepulse.run("demo", "--out", "demo")
    safepulse.run("example", "sp3")
    safepulse.run("plan", "fleet.toml", "10% less for 20min", "--out", "plan.toml")
    safepulse.run("run", "sp3.toml", "--plan", "plan.toml", "--out", "run")
    safepulse.run("follow", "fleet.toml", "signal.csv", "--capacity", "5%", "--out", "follow")
    safepulse.run("estimate", "homes.csv", "--share", "5%", "--device-kw", 14, "--out", "estimated.toml")
    safepulse.run(
        "rehearse", "fleet.toml", "10% less for 20min at 10min", "--truth", "fleet.toml", "--out", "tried"
    )
    (metered := feeder(0, formula_fleet)).write(tmp_path / "meter.csv")
    safepulse.run("delivered", "meter.csv", "--event", metered.event_text, "--out", "delivered")
    assert "time_s,signal" in safepulse.run("table", "signal", "signal.csv")
    safepulse.run("sweep", "sp3.toml", "--seeds", 2, "--out", "sweep")
    assert "NumPy loop" in safepulse.run("bench", "--devices", 1000, "--up-to", 0)
    for made in ("demo/report.html", "run/report.html", "follow/report.html", "estimated.toml", "plan.png"):
        assert (tmp_path / made).stat().st_size

    safepulse.run("keys", "new", "keys")
    port = free_port()
    broker = ("--broker", f"mqtt://127.0.0.1:{port}")
    with safepulse.running("broker", "--port", port) as (_, broker_said):
        wait_for(broker_said)
        with (
            safepulse.running("listen", *broker) as (_, heard),
            safepulse.running("live", *broker, "--public-key", "keys") as (_, fleet_said),
        ):
            wait_for(lambda: heard() and "Running at" in fleet_said())
            safepulse.run("send", "sp1", "--direction", "down", "--key", "keys", *broker)
            wait_for(lambda: "SP-1 down" in heard() and "obeyed: SP-1 down" in fleet_said())
            safepulse.run("dispatch", "--plan", "plan.toml", "--key", "keys", "--speed", 600, *broker)
    assert "plan.toml" in safepulse.run("status", "--key", "keys")

    safepulse.program = [wheel.python.with_name("safepulse")]  # the rest need extras or MicroPython
    with safepulse.running("vtn", "--openadr", "3.1", "--port", free_port(), "--level", 1) as (
        _,
        server_said,
    ):
        wait_for(server_said)

    (tmp_path / "board.toml").write_text('version = 1\nequipment = "cool"\n')
    with safepulse.running("virtual", "flash") as (_, board_said):
        serial_port = wait_for(lambda: re.search(r"is on (\S+):", board_said()))[1]
        safepulse.run("flash", "board.toml", "--port", serial_port)
        assert "22.5" in safepulse.run("board", "--port", serial_port, "setpoint", 22.5)
        safepulse.run("hil", "--port", serial_port)
        assert "Changes min_off" in safepulse.run("board", "set", "min_off", "3min", "--port", serial_port)
        assert "Kept every setting" in safepulse.run("flash", "--upgrade", "--port", serial_port)
        assert "The board passed" in safepulse.run("board", "check", "--port", serial_port)
    with safepulse.running("desk", "trial", "--port", "virtual", "--broker-port", 0) as (_, desk_said):
        wait_for(lambda: "The LED on pin 2 is on" in desk_said(), 60)

    safepulse.run("run", "sp3.toml", "--plan", "plan.toml", "--scheduler", "local", "--out", "dask")
    assert (tmp_path / "dask/power.csv").read_bytes() == (tmp_path / "run/power.csv").read_bytes()

    listed = re.findall(r"^  (\w+) ", safepulse.run("--help").partition("Commands:")[2], re.MULTILINE)
    assert safepulse.commands == {"--help", *listed}
