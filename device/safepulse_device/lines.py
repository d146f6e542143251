"""The checksummed serial line, for the board and the host alike. docs/reference/serial.md has the verbs."""

from binascii import crc32

from safepulse_device.compat import Ints, const
from safepulse_device.state import FIELDS, FIRMWARE, FIRMWARE_1_FIELDS, FIRMWARE_2_FIELDS

VERSION = const(1)
REQUEST = b"@"
REPLY = b"="
NUMBERS = const(65_536)
MAX_REQUEST_BYTES = const(200)  # with its newline; the board's input ring holds 260
CHUNK_BYTES = const(80)  # of a frame or a key, in one `hil data` request


def _checksum(body: bytes) -> bytes:
    return ("*%08x" % crc32(body)).encode()  # noqa: UP031


def encode(mark: bytes, number: int, text: str) -> bytes:
    body = mark + f"{number} ".encode() + text.encode()
    return body + (_checksum(body) + b"\n")  # the brackets spare a copy of a long reply


def decode(mark: bytes, line: bytes) -> tuple[int, str] | None:
    """The number and the text, or None for a damaged or foreign line. Noise before the mark is skipped."""
    line = line.rstrip(b"\r\n")
    start = line.find(mark)
    while start >= 0:
        body = line[start:-9]
        if _checksum(body) == line[-9:]:
            try:
                number, text = body[1:].decode().split(" ", 1)
                return int(number), text
            except (ValueError, UnicodeError):
                return None
        start = line.find(mark, start + 1)
    return None


def state_crc(state: Ints) -> int:
    """CRC-32 of the fields that the state's firmware has, as little-endian 32-bit integers."""
    return int(crc32(bytes(state[: (FIRMWARE_1_FIELDS, FIRMWARE_2_FIELDS, FIELDS)[state[FIRMWARE] - 1]])))
