"""`safepulse desk`: what it says of the LED, and where it does not get that far."""

import json
from types import SimpleNamespace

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
@pytest.mark.wall_clock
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


def test_the_moment_before_the_led_follows_is_not_news(tmp_path, monkeypatch):
    looks = [(0, True, None), (1, True, "sp3"), (1.2, False, "sp3"), (9, False, "sp3"), (9.2, False, None)]
    looks += [(9.4, True, None), (10, True, "sp2"), (12, True, "sp2")]
    running, said = desk.Desk(tmp_path, None, print), []
    running._led_pin = 2
    for now_s, relay, event in looks:
        monkeypatch.setattr(desk, "time", SimpleNamespace(monotonic=now_s.__float__))
        running._link = SimpleNamespace(status={"relay": relay, "event": event}.copy)
        said += filter(None, [running.news()])
    assert said == [
        f"The LED on pin 2 is {state}." for state in ("on", "off, during sp3", "on", "on, during sp2")
    ]
