"""The wheel, alone in a new environment outside the checkout, runs every command."""

import re

import numpy as np
import pytest

from support.deliveries import feeder, formula_fleet
from support.fleets import scenario
from support.mosquitto import free_port
from support.records import volunteer_states
from support.user import User

FLEET = 'duration = "1h"\nstep = "10s"\n[[fleet]]\ndevices = 5000\n'


@pytest.mark.release
@pytest.mark.wall_clock
def test_every_command_runs(wheel, tmp_path):
    safepulse = User(wheel.plain_python, tmp_path, wheel.environment)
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
    with safepulse.running("broker", "--port", port) as broker_said:
        broker_said("Listening on")
        with (
            safepulse.running("listen", *broker) as heard,
            safepulse.running("live", *broker, "--public-key", "keys") as fleet_said,
        ):
            heard("Listening to")
            fleet_said("Running at")
            safepulse.run("send", "sp1", "--direction", "down", "--key", "keys", *broker)
            heard("SP-1 down")
            fleet_said("obeyed: SP-1 down")
            safepulse.run("dispatch", "--plan", "plan.toml", "--key", "keys", "--speed", 600, *broker)
    assert "plan.toml" in safepulse.run("status", "--key", "keys")

    safepulse.program = [wheel.python.with_name("safepulse")]  # the rest need extras or MicroPython
    with safepulse.running("vtn", "--openadr", "3.1", "--port", free_port(), "--level", 1) as server_said:
        server_said("Offering")

    (tmp_path / "board.toml").write_text('version = 1\nequipment = "cool"\n')
    with safepulse.running("virtual", "flash") as board_said:
        serial_port = board_said(r"(?<=is on )\S+(?=:)")
        safepulse.run("flash", "board.toml", "--port", serial_port)
        assert "22.5" in safepulse.run("board", "--port", serial_port, "setpoint", 22.5)
        safepulse.run("hil", "--port", serial_port)
        assert "Changes min_off" in safepulse.run("board", "set", "min_off", "3min", "--port", serial_port)
        assert "Kept every setting" in safepulse.run("flash", "--upgrade", "--port", serial_port)
        assert "The board passed" in safepulse.run("board", "check", "--port", serial_port)
    with safepulse.running("desk", "trial", "--port", "virtual", "--broker-port", 0) as desk_said:
        desk_said("The LED on pin 2 is on")

    safepulse.run("run", "sp3.toml", "--plan", "plan.toml", "--scheduler", "local", "--out", "dask")
    assert (tmp_path / "dask/power.csv").read_bytes() == (tmp_path / "run/power.csv").read_bytes()

    listed = re.findall(r"^  (\w+)  ", safepulse.run("--help"), re.MULTILINE)
    assert safepulse.commands == {"--help", *listed}
