"""MicroPython images: checked on the host, then written by esptool."""

import re
import subprocess
import sys
import tempfile
import textwrap
from dataclasses import dataclass
from pathlib import Path

from safepulse_device.errors import InputError, SafepulseError

MAX_IMAGE_BYTES = 16 * 2**20

# Espressif's image format
_IMAGE_MAGIC = b"\xe9"
_CHIP_ID = slice(12, 14)
_PARTITION_TABLE_AT = 0x8000
_PARTITION_MAGIC = b"\xaa\x50"

_WRITE_BAUD = 460_800
_CONNECT_ATTEMPTS = 2
_LONGEST_CAUSE = 240  # letters
_LONGEST_WRITE_S = 600  # a whole erase of 16 MiB takes minutes


@dataclass(frozen=True)
class Chip:
    name: str  # as esptool spells it
    image_offset: int  # where the ROM looks for the bootloader


_CHIPS_BY_ID = {0: Chip("esp32", 0x1000), 9: Chip("esp32s3", 0), 5: Chip("esp32c3", 0)}


@dataclass(frozen=True)
class Image:
    source: str
    chip: Chip
    data: bytes


def chip_named(text: str) -> str | None:
    """The family, as esptool spells it, of the part that `text` begins with: ESP32-C3FH4 is an esp32c3."""
    named = re.match(r"ESP32-?([CHPS]\d+)?|ESP8266", text)
    return named[0].replace("-", "").lower() if named else None


def check_image(data: bytes, source: str) -> Image:
    mend = "get the .bin file for your board from micropython.org/download"
    if not data.startswith(_IMAGE_MAGIC) or len(data) < _CHIP_ID.stop:
        raise InputError(f"{source}: not an ESP32 firmware image; {mend}")
    chip = _CHIPS_BY_ID.get(int.from_bytes(data[_CHIP_ID], "little"))
    if chip is None:
        raise InputError(f"{source}: not an image for the ESP32, ESP32-S3 or ESP32-C3; {mend}")
    if not data.startswith(_PARTITION_MAGIC, _PARTITION_TABLE_AT - chip.image_offset):
        raise InputError(f"{source}: has no partition table, so it would not boot (an .app-bin?); {mend}")
    return Image(source, chip, data)


def write_image(port: str, image: Image, erase: bool = False) -> None:
    """esptool checks the chip before it writes, and the flash's MD5 after. Files survive unless `erase`."""
    with tempfile.TemporaryDirectory() as scratch:
        checked = Path(scratch, "image.bin")
        checked.write_bytes(image.data)
        words = [
            *(sys.executable, "-m", "esptool", "--chip", image.chip.name, "--port", port),
            *("--baud", str(_WRITE_BAUD), "--connect-attempts", str(_CONNECT_ATTEMPTS), "write-flash"),
            *(["--erase-all"] if erase else []),
            *(hex(image.chip.image_offset), str(checked)),
        ]
        try:
            done = subprocess.run(
                words, capture_output=True, text=True, errors="replace", timeout=_LONGEST_WRITE_S
            )
        except subprocess.TimeoutExpired:
            raise SafepulseError(f"{port}: esptool did not finish; replug the board and try again") from None
    if done.returncode == 0:
        return
    said = " ".join((done.stderr or done.stdout).split())
    other = chip_named(said.partition("This chip is ")[2])
    if other not in (None, image.chip.name):
        raise InputError(
            f"{image.source}: is an image for the {image.chip.name}, but the board is an {other}; "
            "get the one for that chip from micropython.org/download"
        )
    raise SafepulseError(
        f"{port}: esptool failed: {_cause(done.stderr or done.stdout)}\n"
        "Hold the BOOT button while you plug the board in, and try again."
    )


def _cause(output: str) -> str:
    """esptool's error, or else its last line, shortened between two words."""
    _, marker, error = " ".join(output.split()).rpartition("error occurred:")
    cause = error if marker else output.strip().rpartition("\n")[2]
    cause = re.split(r"For troubleshooting|Note: This error originates", cause)[0].strip().rstrip(".")
    return (
        textwrap.shorten(cause, _LONGEST_CAUSE, placeholder=" ...", break_on_hyphens=False)
        or "no reason given"
    )
