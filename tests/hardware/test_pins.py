"""Pins keep their level through a reset, so the firmware must let go of the relay's before all else."""

import json

import pytest

from safepulse_device.settings import PINS
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.firmware import Terminal, on_board
from support.tools import find_tool

# Flash, PSRAM, USB and console, from each chip's data sheet
RESERVED = {
    "esp32": {1, 3, *range(6, 12), 16, 17},
    "esp32s3": {19, 20, *range(26, 38), 43, 44},
    "esp32c3": set(range(11, 22)),
}
RESETS = {"software": "machine.reset()", "watchdog": "machine.WDT(timeout=50)"}


@pytest.fixture(autouse=True)
def _micropython():
    find_tool("micropython")


def drive_every_pin_then(terminal, level, reset):
    terminal.type("\x03", ">>> ")
    terminal.type(f"import machine; _ = [machine.Pin(n, 3, value={level}) for n in range(49)]; 6 * 7\r", "42")
    terminal.type(RESETS[reset] + "\r", "rst:")


@pytest.mark.parametrize("reset", RESETS)
def test_a_closed_relay_outlasts_a_reset_and_damaged_settings_but_not_a_power_cut(tmp_path, reset):
    (tmp_path / "settings.json").write_text(json.dumps({"equipment": "heat", "relay_pin": 27}))
    with VirtualBoard(tmp_path) as board:
        (tmp_path / "settings.json").write_text("{")
        terminal = Terminal(board)
        drive_every_pin_then(terminal, 1, reset)
        terminal.expect(">>> ")
        assert (board.relay, board.boots) == (True, 2)
        board.cut_power()
        assert (board.relay, board.pin(27)) == (False, None)


@pytest.mark.parametrize(
    ("chip", "active_low", "reset", "damaged"),
    [
        ("esp32", False, "watchdog", "settings.json"),
        ("esp32s3", True, "software", "settings.json"),
        ("esp32c3", False, "software", "safepulse_device/loop.mpy"),
    ],
)
def test_a_boot_that_fails_opens_the_relay_and_spares_other_pins(tmp_path, chip, active_low, reset, damaged):
    install_firmware(tmp_path, {"equipment": "cool", "chip": chip, "relay_active_low": active_low})
    with VirtualBoard(tmp_path) as board:
        terminal = Terminal(board)
        terminal.ask("status")
        (tmp_path / damaged).write_text("{")
        drive_every_pin_then(terminal, int(not active_low), reset)
        terminal.expect("is damaged" if damaged == "settings.json" else "ValueError")
        assert not board.relay
        released = {pin for pin in range(49) if board.pin(pin) is None}
        assert released == set(PINS[chip][1])
        assert not released & RESERVED[chip]


def test_each_boards_own_name_for_its_chip_is_understood(tmp_path):
    names = {
        "Generic ESP32 module with SPIRAM with ESP32": "esp32",
        "TinyPICO with ESP32-PICO-D4": "esp32",
        "Generic ESP32S3 module with Octal-SPIRAM with ESP32S3": "esp32s3",
        "ESP32 feather with ESP32-S3-FN8": "esp32s3",
        "LOLIN_C3_MINI with ESP32-C3FH4": "esp32c3",
    }
    script = f"""
        from safepulse_device import relay
        class Chip:
            IN = 1
            def __init__(self, number, mode, pull):
                touched.append(number)
                if number == 4:
                    raise ValueError("invalid pin")
        Chip.implementation = relay.sys = relay.Pin = Chip
        for Chip._machine in {list(names)}:
            touched = []
            relay.release_pins()
            show(*touched)
    """
    assert on_board(tmp_path, script) == [list(PINS[chip][1]) for chip in names.values()]
