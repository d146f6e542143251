"""The guides in docs/build, followed literally on the virtual board."""

import json
import re
import shutil
import subprocess

import pytest

from support.manual import follow_page
from support.tools import ROOT, find_tool

pytestmark = pytest.mark.release


def use_the_free_port(page):
    """The harness swaps the ports in commands, but does not know those in a board's settings."""
    path = page.folder / "board.toml"
    text, count = re.subn(
        r"((?:broker|ha)_port = )(\d+)",
        lambda found: f"{found[1]}{page.ports[int(found[2])]}",
        path.read_text(),
    )
    assert count == 1
    path.write_text(text)


ACTIONS = {"checks the broker's port in board.toml": use_the_free_port}


@pytest.mark.wall_clock
def test_the_chosen_parts_read_the_room(wheel, tmp_path):
    page = follow_page("docs/build/parts.md", wheel, tmp_path)
    assert re.search("temperature_c 25.0.* problem -", page.said("board status"))
    assert json.loads((tmp_path / "board/settings.json").read_text())["relay_pin"] == 7


@pytest.mark.wall_clock
def test_a_flashed_board_takes_its_owners_choices(wheel, tmp_path):
    page = follow_page("docs/build/flash.md", wheel, tmp_path)
    assert "is running" in page.said("safepulse flash")
    assert re.search("setpoint_c 22.5 .* mode off relay false opted_out true", page.said("board status"))


def test_every_case_passes_in_the_loop(wheel, tmp_path):
    page = follow_page("docs/build/hil.md", wheel, tmp_path)
    assert json.loads((tmp_path / "out/hil/hil.json").read_text())["passed"] is True
    assert (tmp_path / "out/hil/hil.png").stat().st_size
    assert json.loads((tmp_path / "out/hil-scatter/hil.json").read_text())["passed"] is True
    assert "1 passed" in page.said("pytest test_shed.py")


def test_the_example_of_a_users_own_tests_passes(wheel, tmp_path):
    shutil.copy(ROOT / "examples/test_my_board.py", tmp_path)
    subprocess.run([wheel.python, "-m", "pip", "install", "--quiet", "pytest"], check=True)
    said = subprocess.check_output([wheel.python, "-m", "pytest"], cwd=tmp_path, env=wheel.environment)
    assert b"2 passed" in said


@pytest.mark.wall_clock
def test_a_bare_boards_led_follows_a_broadcast(wheel, tmp_path):
    page = follow_page("docs/build/desk.md", wheel, tmp_path)
    assert "pin 2 is on. The LED on pin 2 is off, during sp3." in page.said("safepulse desk")


@pytest.mark.wall_clock
def test_a_board_obeys_a_broadcast_over_tls(wheel, tmp_path):
    find_tool("mosquitto")
    page = follow_page("docs/build/network.md", wheel, tmp_path, ACTIONS)
    assert re.search("setpoint_in_force_c 22.0 .* event sp2", page.said("safepulse send"))


@pytest.mark.wall_clock
def test_a_board_publishes_its_state_and_follows_the_dial(wheel, tmp_path):
    page = follow_page("docs/build/home-assistant.md", wheel, tmp_path, ACTIONS)
    assert '"setpoint_c": 21.0' in page.said("/state")
    assert "setpoint_c 23.0" in page.said("amqtt_pub")
