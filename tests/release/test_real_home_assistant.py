"""The virtual board, Mosquitto and a real Home Assistant, which is installed once into the user's cache."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from safepulse.scenario.schedule import for_a_board
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from safepulse_hardware.virtual.time_server import time_server
from support.firmware import Terminal, settings
from support.mosquitto import free_port, mosquitto
from support.tools import ROOT, find_tool, missing, wait_for

pytestmark = pytest.mark.release

VERSION = "2024.3.3"
INTEGRATIONS_NEED = ["paho-mqtt==1.6.1", "janus==1.0.0", "ifaddr==0.2.0"]
CLIMATE, PROBLEM = "climate.safepulse", "binary_sensor.safepulse_problem"
OPT_OUT, SKIP = "switch.safepulse_opt_out", "switch.safepulse_skip_event"
NEXT_EVENT, NEXT_CHANGE = "sensor.safepulse_next_event", "sensor.safepulse_next_change"


@pytest.fixture(scope="module")
def python():
    """Home Assistant pins its dependencies, so it cannot share the project's environment."""
    if sys.version_info[:2] not in ((3, 11), (3, 12)):
        missing(f"Home Assistant {VERSION} needs Python 3.11 or 3.12")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "safepulse" / f"homeassistant-{VERSION}"
    program, finished = folder / "bin" / "python", folder / "installed"
    if not finished.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = [program, "-I", "-m", "pip", "install", "--quiet", f"homeassistant=={VERSION}"]
        subprocess.run([*install, "--no-deps"], check=True)
        [constraints] = folder.glob("lib/*/site-packages/homeassistant/package_constraints.txt")
        subprocess.run([*install, "-c", constraints, *INTEGRATIONS_NEED], check=True)
        finished.touch()
    return program


@contextmanager
def home_assistant(python, folder, units, port):
    """Yields `ask`, which makes a service call, if given one, and returns the states by entity."""
    (folder / "configuration.yaml").touch()
    script = ROOT / "tests" / "support" / "real_home_assistant.py"
    arguments = [python, "-I", script, folder, units, str(port), str(free_port())]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log) as process,
    ):

        def ask(*call):
            os.write(process.stdin.fileno(), json.dumps(call or None).encode() + b"\n")
            line = process.stdout.readline()
            assert line, (folder / "log").read_text()
            return json.loads(line)

        try:
            yield ask
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("units", "room", "ends", "choices"),
    [("metric", 20.5, [1, 35], {21.5: 21.5}), ("us_customary", 68.9, [33.8, 95], {71: 21.667, 70.5: 21.389})],
)
@pytest.mark.wall_clock
def test_a_real_home_assistant_shows_and_controls_the_board(units, room, ends, choices, python, tmp_path):
    find_tool("micropython")
    port = free_port()
    given = {"wifi_ssid": "home", "ha_host": "127.0.0.1", "ha_port": port, "min_off_s": 0, "min_on_s": 0}
    install_firmware(tmp_path / "flash", settings(equipment="heat", mode="heat", setpoint_c=11, **given))
    with mosquitto(tmp_path, port=port), home_assistant(python, tmp_path, units, port) as ask:

        def shows(entity, **wanted):
            wait_for(lambda: wanted.items() <= ask().get(entity, {}).items())

        ask()
        with VirtualBoard(tmp_path / "flash", temperature_c=20.5, speed=5) as board:
            terminal = Terminal(board)
            shows(CLIMATE, state="heat", current_temperature=room, hvac_action="idle", holding=None)
            shows(CLIMATE, min_temp=ends[0], max_temp=ends[1])
            shows(PROBLEM, state="off", device_class="problem")
            shows(NEXT_EVENT, state="unknown", device_class="timestamp")
            shows(NEXT_CHANGE, state="unknown", device_class="timestamp")
            assert "target_temp_step" not in ask()[CLIMATE]
            for dial, setpoint_c in (choices | {ends[0]: 1, ends[1]: 35}).items():
                ask("climate", "set_temperature", {"entity_id": "all", "temperature": dial})
                shows(CLIMATE, temperature=dial, refusal=None)
                assert terminal.json("status")["setpoint_c"] == setpoint_c
            wait_for(lambda: board.relay, 120)
            shows(CLIMATE, hvac_action="heating")

            board.set_sensor("pulled")
            shows(PROBLEM, state="on")
            shows(CLIMATE, state="heat", current_temperature=None, hvac_action="off")
            assert "sensor" in ask()[CLIMATE]["problem"] and not board.relay
            board.set_sensor("ok")
            shows(PROBLEM, state="off")
            shows(CLIMATE, current_temperature=room)

            for service, state in (("turn_on", "on"), ("turn_off", "off")):
                ask("switch", service, {"entity_id": SKIP})
                shows(SKIP, state=state)
                assert [terminal.json("status")[key] for key in ("skipping", "opted_out")] == [
                    state == "on",
                    False,
                ]
            ask("switch", "turn_on", {"entity_id": OPT_OUT})
            ask("climate", "set_hvac_mode", {"entity_id": "all", "hvac_mode": "off"})
            shows(OPT_OUT, state="on")
            shows(CLIMATE, state="off", hvac_action="off")
        for entity in (CLIMATE, OPT_OUT, SKIP, PROBLEM, NEXT_EVENT, NEXT_CHANGE):
            shows(entity, state="unavailable")
    assert "mqtt" not in (tmp_path / "log").read_text().lower()  # it logs only warnings and errors


@pytest.mark.wall_clock
def test_a_real_home_assistant_shows_a_schedule_and_changes_a_heat_pump_over(python, tmp_path):
    find_tool("micropython")
    port, due = free_port(), datetime.now(UTC).replace(second=0, microsecond=0) + timedelta(hours=6)
    given = {"wifi_ssid": "home", "ha_host": "127.0.0.1", "ha_port": port, "min_off_s": 0, "min_on_s": 0}
    given |= {"equipment": "heat-pump", "valve_pin": 27, "valve_on": "cool"}
    given |= {"schedule": f"{due:%H:%M}=2", "time_zone": "UTC", "ntp_host": "127.0.0.1"}
    with (
        time_server() as ntp_port,
        mosquitto(tmp_path, port=port),
        home_assistant(python, tmp_path, "metric", port) as ask,
    ):
        install_firmware(tmp_path / "flash", settings(**for_a_board(given, "test"), ntp_port=ntp_port))
        ask()
        with VirtualBoard(tmp_path / "flash", temperature_c=30, speed=5):
            wait_for(lambda: ask().get(NEXT_CHANGE, {}).get("state") == due.isoformat())
            assert [ask()[CLIMATE][key] for key in ("hvac_modes", "temperature")] == [
                ["off", "heat", "cool"],
                18,
            ]
            ask("climate", "set_hvac_mode", {"entity_id": CLIMATE, "hvac_mode": "cool"})
            wait_for(lambda: ask()[CLIMATE]["hvac_action"] == "cooling", 120)
            assert ask()[CLIMATE]["temperature"] == 26
    assert "mqtt" not in (tmp_path / "log").read_text().lower()
