"""The operator's signing key. Thermostats hold only its modulus."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from filelock import FileLock, Timeout

from safepulse_broker import private_files
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.signature import MODULUS_BYTES, PUBLIC_EXPONENT, key_id

KEY_BITS = 8 * MODULUS_BYTES
PRIVATE_FILE, PUBLIC_FILE = "private.pem", "public.pem"
DER_SEQUENCE = b"\x30\x82"
_MAX_PEM_BYTES = 2**20
_LOCK_WAIT_S = 30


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
        with private_files.all_or_none() as create:
            create(folder / PRIVATE_FILE, self.private_pem, is_secret=True)
            create(folder / PUBLIC_FILE, self.public_pem)

    @property
    def private_pem(self) -> bytes:
        form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        return self._private_key.private_bytes(*form)

    @property
    def public_pem(self) -> bytes:
        form = (serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
        return self._private_key.public_key().public_bytes(*form)


def create_key_folder(folder: Path) -> OperatorKey:
    """Also completes a key whose public half was left empty by release 1.0 on a full disk."""
    public = folder / PUBLIC_FILE
    if (
        private_files.has_content(folder / PRIVATE_FILE)
        and public.exists()
        and not private_files.has_content(public)
    ):
        key = load_private_key(folder)
        private_files.create(public, key.public_pem)
        return key
    key = OperatorKey.generate()
    key.save(folder)
    return key


def read_pem(path: Path) -> bytes:
    """PEM as plain ASCII, however it was saved; DER as it is."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_PEM_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {(error.strerror or str(error)).lower()}") from None
    if len(data) > _MAX_PEM_BYTES:
        raise InputError(f"{path}: larger than the limit of {_MAX_PEM_BYTES / 2**20:g} MiB")
    if data.startswith(DER_SEQUENCE):
        return data
    # Dropping the other bytes undoes every usual encoding and byte-order mark.
    text = re.sub(rb"[^ -~\r\n]", b"", data.replace(b"\xa0", b" "))
    return b"\n".join(line.strip() for line in text.splitlines() if line.strip())


def read_public_pem(path: Path) -> bytes:
    data = read_pem(path)
    if b"PRIVATE KEY-----" in data:
        raise InputError(
            f"{path}: holds a private key, which only the operator may have; give the public file"
        )
    return data


def private_key_path(path: Path) -> Path:
    return path / PRIVATE_FILE if path.is_dir() else path


def journal_path(key_path: Path, fleet: str) -> Path:
    return private_key_path(key_path).resolve().with_name(f"{fleet}.journal")


@contextmanager
def signing_lock(key_path: Path) -> Iterator[None]:
    """Held by whoever signs with the key, or retires it."""
    path = key_path.resolve()
    lock = FileLock(path.with_name(path.name + ".lock"), timeout=_LOCK_WAIT_S)
    try:
        with lock:
            yield
    except Timeout:
        raise SafepulseError(f"{lock.lock_file}: another sender has held this lock too long") from None


def load_private_key(path: Path) -> OperatorKey:
    """From the file or its folder."""
    path = private_key_path(path)
    data = read_pem(path)
    if not data:
        raise InputError(f"{path}: is empty; run the `safepulse keys` command that made it again")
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
