"""RSA-2048 PKCS#1 v1.5 signatures over SHA-256, checked with what stock MicroPython has."""

from hashlib import sha256

from safepulse_device.compat import const
from safepulse_device.errors import InputError

MODULUS_BYTES = const(256)
PUBLIC_EXPONENT = const(65_537)
KEY_ID_BYTES = const(4)
DIGEST_BYTES = const(32)

# The DER header that names SHA-256, and the padding before it (RFC 8017, section 9.2).
_DIGEST_INFO = b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"
_PADDING = b"\xff" * (MODULUS_BYTES - 3 - len(_DIGEST_INFO) - DIGEST_BYTES)
_BLOCK_PREFIX = b"\x00\x01" + _PADDING + b"\x00" + _DIGEST_INFO


def key_id(modulus: bytes) -> bytes:
    """A short name that tells a wrong key from a damaged frame. It proves nothing."""
    digest: bytes = sha256(modulus).digest()
    return digest[:KEY_ID_BYTES]


class PublicKey:
    def __init__(self, modulus: bytes) -> None:
        if len(modulus) != MODULUS_BYTES or modulus[0] < 0x80 or modulus[-1] % 2 == 0:
            raise InputError("The public key is not an RSA-2048 modulus: give its 256 big-endian bytes.")
        self.id = key_id(modulus)
        self.modulus = int.from_bytes(modulus, "big")

    def verifies(self, message: bytes | memoryview, signature: bytes | memoryview) -> bool:
        number = int.from_bytes(signature, "big")
        if len(signature) != MODULUS_BYTES or number >= self.modulus:
            return False
        block = pow(number, PUBLIC_EXPONENT, self.modulus)
        # Comparing the whole block leaves no padding parser to fool.
        return block == int.from_bytes(_BLOCK_PREFIX + sha256(message).digest(), "big")
