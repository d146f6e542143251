"""Makes signed command frames, and refuses any that a thermostat would."""

from array import array
from collections.abc import Sequence
from operator import index

from safepulse_broker.keys import OperatorKey
from safepulse_device import frame
from safepulse_device.command import FIELDS, in_range
from safepulse_device.compat import Ints
from safepulse_device.errors import InputError


def sign_frame(
    key: OperatorKey,
    fleet: str,
    sequence: int,
    command: Sequence[int],
    *,
    issued_unix_s: int,
    start_unix_s: int,
    expires_unix_s: int,
) -> bytes:
    schedule = (
        _uint64("sequence number", sequence, least=1),
        _uint64("issue time", issued_unix_s),
        _uint64("start time", start_unix_s),
        _uint64("expiry time", expires_unix_s),
    )
    if not frame.times_in_range(*schedule[1:]):
        raise InputError(
            f"A frame issued at {issued_unix_s} cannot start at {start_unix_s} and expire at "
            f"{expires_unix_s}: start 0 to {frame.MAX_LEAD_S} s after the issue, "
            f"and expire 0 to {frame.MAX_LIFE_S} s after the start."
        )
    body = frame.pack_body(fleet, key.id, schedule, _checked_command(command))
    return body + key.sign(body)


def _uint64(name: str, value: int, least: int = 0) -> int:
    if not hasattr(value, "__index__") or not least <= index(value) <= frame.MAX_UINT64:
        raise InputError(f"A frame's {name} cannot be {value!r}: use an integer from {least} to 2^64 - 1.")
    return index(value)


def _checked_command(command: Sequence[int]) -> Ints:
    values = list(command)
    try:
        fields = array("i", values)
    except (OverflowError, TypeError):
        fields = array("i")
    if len(fields) != FIELDS or not in_range(fields):
        raise InputError(
            f"Command ({', '.join(map(str, values))}) is out of range: give {FIELDS} integers within "
            "the limits in docs/reference/frame.md, with 0 in the fields that the protocol does not use."
        )
    return fields
