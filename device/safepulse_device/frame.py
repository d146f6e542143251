"""The layout and limits of a command frame. docs/reference/frame.md has the byte table."""

import struct

from safepulse_device.command import needed_firmware
from safepulse_device.compat import Ints, const
from safepulse_device.errors import InputError

MAGIC = b"SPLS"
VERSION = const(1)  # of a frame that a 1.0 board can obey. A command's is the firmware that it needs.
LATEST_VERSION = const(2)
COMMAND_KIND = const(1)

# Offsets. Every later version and kind keeps the first three, so that old boards can say why they refuse it.
VERSION_AT = const(4)
KIND_AT = const(5)
FLEET_AT = const(6)
KEY_ID_AT = const(22)
SCHEDULE_AT = const(26)
COMMAND_AT = const(58)
RESERVED_AT = const(90)
SIGNATURE_AT = const(96)
FRAME_BYTES = const(352)

SCHEDULE_FORMAT = ">4Q"  # sequence, issued, start, expiry
COMMAND_FORMAT = ">8i"
RESERVED = bytes(SIGNATURE_AT - RESERVED_AT)
MAX_UINT64 = (1 << 64) - 1

MAX_FLEET_BYTES = const(16)
FLEET_ALPHABET = "abcdefghijklmnopqrstuvwxyz0123456789-"  # nothing that MQTT reads as a level or a wildcard

MAX_LEAD_S = const(86_400)  # a day ahead, as power markets schedule
MAX_LIFE_S = const(3_600)  # a frame that someone held back must not start a pulse hours late
MAX_CLOCK_SKEW_S = const(120)  # how far a board's clock may lag the operator's


def fleet_field(fleet: str) -> bytes:
    """The fleet's name as a frame carries it."""
    if not 1 <= len(fleet) <= MAX_FLEET_BYTES or any(letter not in FLEET_ALPHABET for letter in fleet):
        raise InputError(f"Fleet name {fleet[:40]!r} is not valid: use 1 to 16 of a-z, 0-9 and '-'.")
    return fleet.encode() + bytes(MAX_FLEET_BYTES - len(fleet))


def command_topic(fleet: str) -> str:
    fleet_field(fleet)
    return "safepulse/" + fleet + "/command"


def kept_topic(fleet: str, name: str) -> str:
    """Where the broker retains a frame for boards that are away. A 1.0 board never subscribes to it."""
    return "safepulse/" + fleet + "/kept/" + name


def times_in_range(issued_unix_s: int, start_unix_s: int, expires_unix_s: int) -> bool:
    lead_s = start_unix_s - issued_unix_s
    life_s = expires_unix_s - start_unix_s
    return 0 <= lead_s <= MAX_LEAD_S and 0 <= life_s <= MAX_LIFE_S


def pack_body(fleet: str, key_id: bytes, schedule: tuple[int, int, int, int], command: Ints) -> bytes:
    """All that the signature covers. `schedule` is the sequence, then the issued, start and expiry times."""
    return (
        MAGIC
        + bytes((needed_firmware(command), COMMAND_KIND))
        + fleet_field(fleet)
        + key_id
        + struct.pack(SCHEDULE_FORMAT, *schedule)
        + struct.pack(COMMAND_FORMAT, *command)
        + RESERVED
    )
