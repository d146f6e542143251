"""The virtual board, Mosquitto and a real Home Assistant, which is installed once into the user's cache."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.firmware import Terminal, settings
from support.mosquitto import free_port, mosquitto
from support.tools import ROOT, find_tool, missing, wait_for

pytestmark = pytest.mark.release

VERSION = "2024.3.3"
INTEGRATIONS_NEED = ["paho-mqtt==1.6.1", "janus==1.0.0", "ifaddr==0.2.0"]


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
    """Yields `ask`, which makes a service call, if given one, and returns the states by domain."""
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

        def shows(domain, **wanted):
            wait_for(lambda: wanted.items() <= ask().get(domain, {}).items())

        ask()
        with VirtualBoard(tmp_path / "flash", temperature_c=20.5, speed=5) as board:
            terminal = Terminal(board)
            shows("climate", state="heat", current_temperature=room, hvac_action="idle", holding=None)
            shows("climate", min_temp=ends[0], max_temp=ends[1])
            shows("binary_sensor", state="off", device_class="problem")
            shows("sensor", state="unknown", device_class="timestamp")
            assert "target_temp_step" not in ask()["climate"]
            for dial, setpoint_c in (choices | {ends[0]: 1, ends[1]: 35}).items():
                ask("climate", "set_temperature", {"entity_id": "all", "temperature": dial})
                shows("climate", temperature=dial, refusal=None)
                assert terminal.json("status")["setpoint_c"] == setpoint_c
            wait_for(lambda: board.relay, 120)
            shows("climate", hvac_action="heating")

            board.set_sensor("pulled")
            shows("binary_sensor", state="on")
            shows("climate", state="heat", current_temperature=None, hvac_action="off")
            assert "sensor" in ask()["climate"]["problem"] and not board.relay
            board.set_sensor("ok")
            shows("binary_sensor", state="off")
            shows("climate", current_temperature=room)

            ask("switch", "turn_on", {"entity_id": "all"})
            ask("climate", "set_hvac_mode", {"entity_id": "all", "hvac_mode": "off"})
            shows("switch", state="on")
            shows("climate", state="off", hvac_action="off")
        for domain in ("climate", "switch", "binary_sensor", "sensor"):
            shows(domain, state="unavailable")
    assert "mqtt" not in (tmp_path / "log").read_text().lower()  # it logs only warnings and errors
