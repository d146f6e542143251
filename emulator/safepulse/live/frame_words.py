"""Frames in words, for an operator at a terminal."""

import struct
from datetime import UTC, datetime

from safepulse.scenario.command import Command
from safepulse.units import format_duration
from safepulse_broker.rotation import KeyChain
from safepulse_device import frame, handover
from safepulse_device.signature import key_id

_COMMAND_HEADERS = tuple(
    frame.MAGIC + bytes([version, frame.COMMAND_KIND])
    for version in range(frame.VERSION, frame.LATEST_VERSION + 1)
)


def describe_frame(data: bytes) -> str:
    """What a frame claims. Whether to believe it is the decoder's business."""
    old_key = data[frame.KEY_ID_AT : frame.SCHEDULE_AT].hex()
    if KeyChain.is_handover(data):
        new_key = key_id(data[handover.MODULUS_AT : handover.SIGNATURE_AT]).hex()
        return f"key {old_key} hands over to key {new_key}"
    if len(data) != frame.FRAME_BYTES or not data.startswith(_COMMAND_HEADERS):
        return f"{len(data):,} bytes that are no frame of this release"
    sequence, _, start_s, expires_s = struct.unpack_from(frame.SCHEDULE_FORMAT, data, frame.SCHEDULE_AT)
    try:
        command = Command.decode(0, struct.unpack_from(frame.COMMAND_FORMAT, data, frame.COMMAND_AT))
        start = datetime.fromtimestamp(start_s, UTC)
    except (ValueError, IndexError, OverflowError, OSError):
        return f"a frame with fields out of range; number {sequence}, key {old_key}"
    when = f"starts {start:%Y-%m-%d %H:%M:%S} UTC, good for {format_duration(max(expires_s - start_s, 0))}"
    return f"{command.describe()}; {when}; number {sequence}, key {old_key}"
