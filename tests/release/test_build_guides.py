"""The guides in docs/build, followed literally on the virtual board."""

import json
import re
import shutil
import subprocess
import textwrap

import pytest

from support.manual import STEP, follow_page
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


def start_a_virtual_board(page):
    """By the first two steps of the one page that has them."""
    steps = (ROOT / "docs/build/flash.md").read_text().partition("\n1. ")[2].partition("\n3. ")[0]
    mark, start, name_the_port = STEP.finditer(steps)
    page.take_block(mark["mark"], "sh", textwrap.dedent(start["block"]))
    page.take_block("", "sh", textwrap.dedent(name_the_port["block"]))


ACTIONS = {
    "checks the broker's port in board.toml": use_the_free_port,
    "starts a virtual board": start_a_virtual_board,
}


@pytest.mark.wall_clock
def test_the_chosen_parts_read_the_room(wheel, tmp_path):
    page = follow_page("docs/build/parts.md", wheel, tmp_path, ACTIONS)
    assert re.search("temperature_c 25.0 setpoint_c 24.0 .* mode cool .* problem -", page.said("board mode"))
    assert json.loads((tmp_path / "board/settings.json").read_text())["relay_pin"] == 7


@pytest.mark.wall_clock
def test_a_flashed_board_takes_its_owners_choices_and_a_schedule(wheel, tmp_path):
    page = follow_page("docs/build/flash.md", wheel, tmp_path)
    assert "is running" in page.said("safepulse flash")
    assert re.search("setpoint_c 22.5 .* mode off relay false opted_out true", page.said("board skip"))
    assert "skipping true" in page.said("board skip")
    assert re.search(r"next_change_setpoint_c (21|18)\.0$", page.said("flash night.toml"))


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
    assert json.loads((tmp_path / "board-check.json").read_text())["passed"] is True


@pytest.mark.wall_clock
def test_a_board_publishes_its_state_and_follows_the_dial(wheel, tmp_path):
    page = follow_page("docs/build/home-assistant.md", wheel, tmp_path, ACTIONS)
    assert '"setpoint_c": 21.0' in page.said("/state")
    assert "setpoint_c 23.0" in page.said("amqtt_pub")
