"""The operator's signing key. Thermostats hold only its modulus."""

from typing import Self

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from safepulse_device.errors import InputError
from safepulse_device.signature import MODULUS_BYTES, PUBLIC_EXPONENT, key_id

KEY_BITS = 8 * MODULUS_BYTES


class OperatorKey:
    def __init__(self, private_key: rsa.RSAPrivateKey) -> None:
        public = private_key.public_key().public_numbers()
        if private_key.key_size != KEY_BITS or public.e != PUBLIC_EXPONENT:
            raise InputError(f"Thermostats cannot check this key: use RSA-2048, exponent {PUBLIC_EXPONENT}.")
        self._private_key = private_key
        self.modulus = public.n.to_bytes(MODULUS_BYTES, "big")
        self.id = key_id(self.modulus)

    @classmethod
    def generate(cls) -> Self:
        return cls(rsa.generate_private_key(PUBLIC_EXPONENT, KEY_BITS))

    def sign(self, message: bytes) -> bytes:
        return self._private_key.sign(message, padding.PKCS1v15(), hashes.SHA256())
