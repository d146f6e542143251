"""`safepulse desk`, where it does not get as far as the LED."""

import json

import pytest

from safepulse.boards import desk
from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware import flashing
from safepulse_hardware.link import Link
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.tools import find_tool


@pytest.fixture
def start(tmp_path, monkeypatch):
    find_tool("micropython")
    monkeypatch.setattr(flashing, "_GREETING_S", 0.3)

    def start(port, say=print):
        options = desk.DeskOptions(port, "home", "wrong-secret", "127.0.0.1", 0, None, None, None, False)
        with desk.Desk(tmp_path / "trial", options, say):
            pass

    return start


@pytest.mark.parametrize("is_at_prompt", [False, pytest.param(True, marks=pytest.mark.release)])
def test_a_real_rooms_settings_are_not_replaced(is_at_prompt, start, tmp_path):
    install_firmware(tmp_path / "flash", {"equipment": "heat"})
    with VirtualBoard(tmp_path / "flash") as board:
        if is_at_prompt:
            with Link(board.port) as link:
                link.hello()
                link.ask("maintenance")
        with pytest.raises(InputError, match="--replace"):
            start(board.port)
    assert json.loads((tmp_path / "flash/settings.json").read_text())["equipment"] == "heat"


@pytest.mark.release
def test_a_board_that_stays_away_is_checked_while_the_servers_run(start, tmp_path, monkeypatch):
    monkeypatch.setattr(desk, "_JOINING_S", 0)
    said = []
    with (
        VirtualBoard(tmp_path / "flash", speed=10, wifi_password="right-secret") as board,
        pytest.raises(SafepulseError, match="has not reached the broker"),
    ):
        start(board.port, said.append)
    assert "Failed: Wi-Fi." in said[-1]
    assert "-secret" not in (tmp_path / "trial/board-check.json").read_text() + str(said)
