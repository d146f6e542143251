"""The real esptool against a mock of each chip's ROM."""

import subprocess

import pytest
from esptool.cmds import attach_flash, detect_chip, verify_flash
from esptool.util import FatalError

from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware.image import check_image, chip_named, write_image
from support.serial_line import fake_image, mock_bootloader

CHIPS = {"esp32": (0, 0x1000), "esp32s3": (9, 0), "esp32c3": (5, 0)}


def flash_holds(port, offset, data):
    with detect_chip(port, connect_mode="no-reset") as rom:
        attach_flash(rom)
        try:
            verify_flash(rom, [(offset, data)])
        except FatalError:
            return False
    return True


@pytest.mark.parametrize("chip", CHIPS)
def test_an_image_lands_at_its_chips_offset(chip, tmp_path):
    data = fake_image(*CHIPS[chip])
    with mock_bootloader(chip, tmp_path) as port:
        write_image(port, check_image(data, "mp.bin"), erase=chip == "esp32c3")
        assert flash_holds(port, CHIPS[chip][1], data)


def test_an_image_for_another_chip_is_not_written(tmp_path):
    data = fake_image(*CHIPS["esp32s3"])
    with mock_bootloader("esp32c3", tmp_path) as port:
        with pytest.raises(InputError, match="image for the esp32s3, but the board is an esp32c3"):
            write_image(port, check_image(data, "mp.bin"))
        assert not flash_holds(port, 0, data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not an ESP32 firmware image"),
        (b"<!doctype html><title>404</title>", "not an ESP32 firmware image"),
        (fake_image(2, 0x1000), "not an image for the ESP32, ESP32-S3 or ESP32-C3"),
        (fake_image(0, 0x1000)[:0x6000], "no partition table"),
    ],
    ids=["empty", "web page", "esp32s2", "application only"],
)
def test_other_files_are_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        check_image(data, "mp.bin")


def test_part_numbers_name_their_family():
    parts = ("ESP32", "ESP32-PICO-D4", "ESP32S3", "ESP32-C3FH4", "ESP32-C6", "RP2040")
    assert list(map(chip_named, parts)) == ["esp32", "esp32", "esp32s3", "esp32c3", "esp32c6", None]


@pytest.mark.parametrize(
    ("said", "cause"),
    [
        (
            "A serial exception error\noccurred: Failed to read from the serial port\nNote: This error "
            "originates from pySerial. It is likely not a problem with esptool, but with the hardware "
            "connection or drivers.\nFor troubleshooting steps visit: https://example.org",
            "Failed to read from the serial port",
        ),
        ("A fatal error occurred: No " + "answer " * 80, "No " + "answer " * 33 + "..."),
        ("Traceback (most recent call last):\n" + "  File x\n" * 50 + "KeyError: 7\n", "KeyError: 7"),
        ("", "no reason given"),
    ],
)
def test_an_esptool_error_keeps_its_beginning_and_whole_words(said, cause, monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], 1, "", said))
    with pytest.raises(SafepulseError) as raised:
        write_image("port", check_image(fake_image(0, 0x1000), "mp.bin"))
    assert str(raised.value).splitlines()[0] == f"port: esptool failed: {cause}"
