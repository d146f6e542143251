"""The hand-over: a frame in which the operator's key names its successor.

docs/reference/frame.md has the bytes.
"""

from safepulse_device import frame
from safepulse_device.compat import const
from safepulse_device.errors import InputError
from safepulse_device.signature import PublicKey, key_id

KIND = const(2)
MODULUS_AT = const(26)
SIGNATURE_AT = const(282)
HANDOVER_BYTES = const(538)


def topic(fleet: str, old_key_id: str) -> str:
    """One topic for each key, so that a board that was away follows the chain link by link."""
    return "safepulse/" + fleet + "/key/" + old_key_id


def header(fleet: str, old_modulus: bytes) -> bytes:
    return frame.MAGIC + bytes((frame.VERSION, KIND)) + frame.fleet_field(fleet) + key_id(old_modulus)


def successor(data: bytes, fleet: str, modulus: bytes) -> bytes | None:
    """The new key's modulus, if this is a hand-over that the key with this modulus signed."""
    if len(data) != HANDOVER_BYTES or data[:MODULUS_AT] != header(fleet, modulus):
        return None
    new_modulus = data[MODULUS_AT:SIGNATURE_AT]
    try:
        PublicKey(new_modulus)
    except InputError:
        return None
    is_signed = PublicKey(modulus).verifies(data[:SIGNATURE_AT], data[SIGNATURE_AT:])
    return new_modulus if is_signed and new_modulus != modulus else None
