"""The one decoder of command frames, for boards and emulated fleets alike."""

import struct
from array import array

from safepulse_device import frame
from safepulse_device.command import CANCEL, FIELDS, PROTOCOL, in_range, needed_firmware, new_command
from safepulse_device.compat import const
from safepulse_device.signature import PublicKey
from safepulse_device.state import LATEST_FIRMWARE

# Outcomes, in the order of the checks. New ones go at the end.
ACCEPTED = const(0)
NOT_A_FRAME = const(1)
UNKNOWN_VERSION = const(2)
UNKNOWN_KIND = const(3)
WRONG_LENGTH = const(4)
OTHER_FLEET = const(5)
UNKNOWN_KEY = const(6)
OUT_OF_RANGE = const(7)
REPLAYED = const(8)
EXPIRED = const(9)
FROM_THE_FUTURE = const(10)
FORGED = const(11)
REASON_NAMES = (
    "accepted",
    "not-a-frame",
    "unknown-version",
    "unknown-kind",
    "wrong-length",
    "other-fleet",
    "unknown-key",
    "out-of-range",
    "replayed",
    "expired",
    "from-the-future",
    "forged",
)

MAX_COUNT = const(0x3FFF_FFFF)  # the ESP32's largest small integer; counters stop here


class Receiver:
    """Holds the last accepted command. A refused frame changes only its counter."""

    def __init__(
        self, fleet: str, modulus: bytes, last_sequence: int = 0, firmware: int = LATEST_FIRMWARE
    ) -> None:
        self._latest_version = min(firmware, frame.LATEST_VERSION)
        self._fleet_field = frame.fleet_field(fleet)
        self.key = PublicKey(modulus)
        self._candidate = new_command()
        self.counts = array("i", [0] * len(REASON_NAMES))
        self.command = new_command()  # overwritten in place by each accepted frame
        self.sequence = last_sequence
        self.issued_unix_s = 0
        self.start_unix_s = 0
        self.expires_unix_s = 0

    def accept(self, data: bytes | bytearray | memoryview, now_unix_s: int, is_kept: bool = False) -> int:
        """Return ACCEPTED, having taken the frame's command and times, or the reason for refusing it.

        Kept frames come in any order, so the caller judges their sequence. A kept cancel does not expire.
        """
        if isinstance(data, (bytes, bytearray, memoryview)):
            # One byte past a frame shows that a message is too long, without copying all of it.
            reason = self._decode(bytes(data[: frame.FRAME_BYTES + 1]), now_unix_s, is_kept)
        else:
            reason = NOT_A_FRAME
        if self.counts[reason] < MAX_COUNT:
            self.counts[reason] += 1
        return reason

    def _decode(self, data: bytes, now_unix_s: int, is_kept: bool) -> int:
        reason = self._check_header(data)
        if reason != ACCEPTED:
            return reason
        sequence, issued_unix_s, start_unix_s, expires_unix_s = struct.unpack_from(
            frame.SCHEDULE_FORMAT, data, frame.SCHEDULE_AT
        )
        for field, value in enumerate(struct.unpack_from(frame.COMMAND_FORMAT, data, frame.COMMAND_AT)):
            self._candidate[field] = value
        if not (
            in_range(self._candidate)
            and data[frame.VERSION_AT] == needed_firmware(self._candidate)
            and frame.times_in_range(issued_unix_s, start_unix_s, expires_unix_s)
            and data[frame.RESERVED_AT : frame.SIGNATURE_AT] == frame.RESERVED
        ):
            return OUT_OF_RANGE
        if sequence <= self.sequence and not is_kept:
            return REPLAYED
        if now_unix_s > expires_unix_s and not (is_kept and self._candidate[PROTOCOL] == CANCEL):
            return EXPIRED
        if issued_unix_s > now_unix_s + frame.MAX_CLOCK_SKEW_S:
            return FROM_THE_FUTURE
        view = memoryview(data)  # the check is the heap's peak, so it gets no copies
        if not self.key.verifies(view[: frame.SIGNATURE_AT], view[frame.SIGNATURE_AT :]):
            return FORGED

        for field in range(FIELDS):
            self.command[field] = self._candidate[field]
        self.sequence = max(self.sequence, sequence)
        self.issued_unix_s = issued_unix_s
        self.start_unix_s = start_unix_s
        self.expires_unix_s = expires_unix_s
        return ACCEPTED

    def _check_header(self, data: bytes) -> int:
        if not data.startswith(frame.MAGIC):
            return NOT_A_FRAME
        if len(data) <= frame.KIND_AT:
            return WRONG_LENGTH
        if not frame.VERSION <= data[frame.VERSION_AT] <= self._latest_version:
            return UNKNOWN_VERSION
        if data[frame.KIND_AT] != frame.COMMAND_KIND:
            return UNKNOWN_KIND
        if len(data) != frame.FRAME_BYTES:
            return WRONG_LENGTH
        if data[frame.FLEET_AT : frame.KEY_ID_AT] != self._fleet_field:
            return OTHER_FLEET
        if data[frame.KEY_ID_AT : frame.SCHEDULE_AT] != self.key.id:
            return UNKNOWN_KEY
        return ACCEPTED
