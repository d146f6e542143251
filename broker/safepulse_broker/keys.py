"""The operator's signing key. Thermostats hold only its modulus."""

from pathlib import Path
from typing import Any, Self

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from safepulse_broker import private_files
from safepulse_broker.text import decode_text, read_bytes
from safepulse_device.errors import InputError
from safepulse_device.signature import MODULUS_BYTES, PUBLIC_EXPONENT, key_id

KEY_BITS = 8 * MODULUS_BYTES
PRIVATE_FILE, PUBLIC_FILE = "private.pem", "public.pem"
DER_SEQUENCE = b"\x30\x82"
_MAX_PEM_BYTES = 2**20


def _modulus(key: object) -> bytes:
    if not (
        isinstance(key, rsa.RSAPublicKey)
        and key.key_size == KEY_BITS
        and key.public_numbers().e == PUBLIC_EXPONENT
    ):
        raise InputError(f"thermostats cannot check this key; use RSA-2048, exponent {PUBLIC_EXPONENT}")
    return key.public_numbers().n.to_bytes(MODULUS_BYTES, "big")


class OperatorKey:
    def __init__(self, private_key: rsa.RSAPrivateKey) -> None:
        self.modulus = _modulus(private_key.public_key())
        self._private_key = private_key
        self.id = key_id(self.modulus)

    @classmethod
    def generate(cls) -> Self:
        return cls(rsa.generate_private_key(PUBLIC_EXPONENT, KEY_BITS))

    def sign(self, message: bytes) -> bytes:
        return self._private_key.sign(message, padding.PKCS1v15(), hashes.SHA256())

    def save(self, folder: Path) -> None:
        pem = serialization.Encoding.PEM
        private = self._private_key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        public = self._private_key.public_key().public_bytes(
            pem, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        if (folder / PUBLIC_FILE).exists() and not (folder / PRIVATE_FILE).exists():
            raise InputError(
                f"{folder / PUBLIC_FILE}: exists already, and is never overwritten; choose another place"
            )
        private_files.create(folder / PRIVATE_FILE, private, is_secret=True)
        private_files.create(folder / PUBLIC_FILE, public)


def create_key_folder(folder: Path) -> OperatorKey:
    key = OperatorKey.generate()
    key.save(folder)
    return key


def read_pem(path: Path) -> bytes:
    """PEM as plain ASCII, however it was saved; DER as it is."""
    data = read_bytes(path, _MAX_PEM_BYTES)
    if data.startswith(DER_SEQUENCE):
        return data
    return "\n".join(line.strip() for line in decode_text(data).splitlines() if line.strip()).encode()


def read_public_pem(path: Path) -> bytes:
    data = read_pem(path)
    if b"PRIVATE KEY-----" in data:
        raise InputError(
            f"{path}: holds a private key, which only the operator may have; give the public file"
        )
    return data


def private_key_path(path: Path) -> Path:
    return path / PRIVATE_FILE if path.is_dir() else path


def load_private_key(path: Path) -> OperatorKey:
    """From the file or its folder."""
    path = private_key_path(path)
    data = read_pem(path)
    try:
        key: Any = serialization.load_pem_private_key(data, None)
        return OperatorKey(key)
    except TypeError:
        raise InputError(f"{path}: is encrypted; give a key without a passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{path}: not a private key; give the operator's {PRIVATE_FILE}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_public_modulus(path: Path) -> bytes:
    """From the file or its folder."""
    path = path / PUBLIC_FILE if path.is_dir() else path
    data = read_public_pem(path)
    is_der = data.startswith(DER_SEQUENCE)
    try:
        return _modulus(
            serialization.load_der_public_key(data) if is_der else serialization.load_pem_public_key(data)
        )
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{path}: not a public key; give the operator's {PUBLIC_FILE}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
