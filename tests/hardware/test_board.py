"""`safepulse.Board`, and its pytest fixture."""

import json
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest

from safepulse import Board, InputError, SafepulseError
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.tools import ROOT, find_tool, wait_for


@pytest.fixture(autouse=True, scope="session")
def _micropython():
    find_tool("micropython")


def test_the_owners_controls_are_saved_and_a_tests_are_not(tmp_path):
    install_firmware(tmp_path, {"equipment": "heat"})
    with VirtualBoard(tmp_path) as virtual:
        with Board(virtual.port) as board:
            board.set_setpoint(19.5)
            board.set_opt_out(True)
            board.set_temperature(30)
            board.set_setpoint(25)
            board.advance(timedelta(minutes=6))
            assert board.relay and not virtual.relay
            assert [board.status()[key] for key in ("mode", "setpoint_c", "opted_out")] == ["cool", 25, False]
        with Board(virtual.port) as board:
            board.set_mode("off")
            assert [board.status()[key] for key in ("mode", "setpoint_c", "opted_out")] == ["off", 19.5, True]
    assert json.loads((tmp_path / "owner.json").read_text())["setpoint_uc"] == 19_500_000


def test_a_command_with_a_lead_outlasts_a_power_cut_and_a_cancel_withdraws_it(board):
    for is_cancelled in (False, True):
        board.start_test()
        board.send("sp2", direction="down", shift_c=1, lead=timedelta(minutes=20))
        if is_cancelled:
            board.send("cancel")
        board.cut_power("5min")
        board.advance("16min")
        assert (board.time_s, board.status()["setpoint_in_force_c"]) == (21 * 60, 21 if is_cancelled else 22)


def test_a_sensor_that_gives_nothing_opens_the_relay(board):
    board.set_temperature(25)
    board.advance("6min")
    assert board.relay
    board.set_temperature(None)
    board.advance("10s")
    assert not board.relay and "sensor" in board.status()["problem"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda board: board.set_setpoint(70), "from 5 to 35"),
        (lambda board: board.set_mode("heat"), "The mode is cool"),
        (lambda board: board.set_opt_out("off"), "True or False"),
        (lambda board: board.set_temperature(float("nan")), "a number"),
        (lambda board: board.advance(60), "is not a duration"),
        (lambda board: board.advance("1min", step="0s"), "at least 1s"),
        (lambda board: board.send("sp3", direction="down"), "needs a width"),
        (lambda board: board.send("cancel", at="1h"), "use `lead`"),
        (lambda board: board.start_test(min_of="1min"), "no such key"),
        (lambda board: board.start_test(firmware=7), "cannot play 7"),
        (lambda board: board.set_temperature(22, age_s=1.5), "whole number"),
    ],
)
def test_a_bad_call_is_named_and_the_test_goes_on(call, cause, board):
    with pytest.raises(InputError, match=cause):
        call(board)
    board.advance("7s")
    assert board.status()["uptime_s"] == 7


def test_a_temperature_may_come_from_numpy(board):
    for temperature_c in (np.float32(22.5), np.int64(23)):
        board.set_temperature(temperature_c)
        board.advance("10s")
        assert board.status()["temperature_c"] == temperature_c


def test_a_closed_board_does_not_blame_the_cable():
    with Board("virtual") as board:
        board.advance("5s")
    with pytest.raises(SafepulseError, match="is closed"):
        board.status()
    board.close()


def test_a_reset_in_a_test_is_an_error_and_the_next_test_works(tmp_path):
    install_firmware(tmp_path, {"equipment": "cool"})
    with VirtualBoard(tmp_path) as virtual, Board(virtual.port) as board:
        board.advance("1min")
        virtual.cut_power()
        for call in (lambda: board.advance("1min"), lambda: board.set_setpoint(30)):
            with pytest.raises(SafepulseError, match="has left the test"):
                call()
        board.start_test()
        board.advance("1min")
    assert not (tmp_path / "owner.json").exists()


def test_the_example_runs_on_a_port(tmp_path):
    install_firmware(tmp_path / "flash", {"equipment": "cool"})
    (tmp_path / "test_mine.py").write_text((ROOT / "examples/test_my_board.py").read_text())
    with VirtualBoard(tmp_path / "flash") as virtual:
        words = [sys.executable, "-m", "pytest", "--board-port", virtual.port]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert "2 passed" in done.stdout


@pytest.mark.parametrize(
    ("given", "pin"),
    [({}, 2), ({"chip": "esp32c3"}, 8), ({"led": "low", "led_pin": 5, "equipment": "heat"}, 5)],
)
def test_a_simulated_room_cycles_its_led_and_never_drives_the_relays_pin(given, pin, tmp_path):
    install_firmware(tmp_path, {"equipment": "cool", "sensor": "simulated", "dither": 1_000} | given)
    relay_pin, seen = json.loads((tmp_path / "settings.json").read_text())["relay_pin"], set()

    def is_lit(wanted):
        seen.add(virtual.pin(relay_pin))
        return virtual.pin(pin) == (wanted != (given.get("led") == "low"))

    with VirtualBoard(tmp_path, speed=500) as virtual, Board(virtual.port) as board:
        assert board.status()["simulated"] is True
        wait_for(lambda: is_lit(True))
        board.set_mode("off")
        wait_for(lambda: is_lit(False))
        board.start_test(real_relay=True, min_off="0s")
        board.set_temperature(25)
        board.advance("10s")
        wait_for(lambda: is_lit(True))
    assert seen == {None}
