"""A new operator's key, handed over by the old one."""

from pathlib import Path

from safepulse_broker import private_files
from safepulse_broker.keys import (
    PRIVATE_FILE,
    OperatorKey,
    create_key_folder,
    load_private_key,
    private_key_path,
)
from safepulse_broker.publisher import Publisher
from safepulse_broker.subscriber import Subscriber
from safepulse_device import frame, handover
from safepulse_device.errors import InputError
from safepulse_device.signature import key_id

_MOST_PENDING = 1000
_RETAINED_WAIT_S = 0.5  # a broker sends them right behind its answer to the subscription


def _old_key_id(data: bytes) -> str:
    return data[frame.KEY_ID_AT : handover.MODULUS_AT].hex()


def _record(key_path: Path, fleet: str, old_key_id: str) -> Path:
    return key_path.parent / "handovers" / f"{fleet}.{old_key_id}.bin"


def check_not_retired(key_path: Path, fleet: str, key: OperatorKey) -> None:
    if _record(key_path, fleet, key.id.hex()).exists():
        raise InputError(f"{key_path}: fleet {fleet} has been handed over to a newer key; send with that one")


def check_not_handed_over(key_path: Path, fleet: str, key: OperatorKey, heard: bytes) -> None:
    """A copy of a key has no record of its retirement, but the broker has."""
    if modulus := handover.successor(heard, fleet, key.modulus):
        raise InputError(
            f"{key_path}: the broker shows that fleet {fleet} has been handed over to key "
            f"{key_id(modulus).hex()}; use that one"
        )


def rotate(old: Path, new_folder: Path, url: str, fleet: str) -> OperatorKey:
    """Safe to repeat: a second call publishes the same chain again, for a broker that has lost it."""
    old_path, new_path = private_key_path(old), new_folder / PRIVATE_FILE
    old_key = load_private_key(old_path)
    record = _record(old_path, fleet, old_key.id.hex())
    with Publisher(url, fleet) as publisher, Subscriber(url, fleet, with_handovers=True) as echo:
        for heard in echo.receive_for(_RETAINED_WAIT_S):
            if not record.exists() or heard != record.read_bytes():
                check_not_handed_over(old_path, fleet, old_key, heard)
        if not record.exists():
            new_key = load_private_key(new_path) if new_path.exists() else create_key_folder(new_folder)
            if _record(old_path, fleet, new_key.id.hex()).exists() or new_key.id == old_key.id:
                raise InputError(f"{new_folder}: holds a key that this fleet has had; name a new folder")
            body = handover.header(fleet, old_key.modulus) + new_key.modulus
            private_files.create(record, body + old_key.sign(body))
        new_modulus = handover.successor(record.read_bytes(), fleet, old_key.modulus)
        if not new_path.exists() or (new_key := load_private_key(new_path)).modulus != new_modulus:
            # A second successor would split the fleet between the two.
            raise InputError(f"{old_path}: was handed over to another key already; rotate from that one")
        for path in sorted(record.parent.glob(f"{fleet}.*.bin")):
            data, copy = path.read_bytes(), new_folder / "handovers" / path.name
            if not copy.exists():
                private_files.create(copy, data)
            publisher.publish_retained(handover.topic(fleet, _old_key_id(data)), data)
            echo.await_message(data)
    return new_key


class KeyChain:
    """Follows hand-overs that arrive in any order, as a subscriber to all of them gets them."""

    def __init__(self, fleet: str, modulus: bytes) -> None:
        self.modulus, self._fleet = modulus, fleet
        self._pending: dict[str, bytes] = {}

    @staticmethod
    def is_handover(data: bytes) -> bool:
        return len(data) == handover.HANDOVER_BYTES and data[frame.KIND_AT] == handover.KIND

    def offer(self, data: bytes) -> bool:
        """True if the key has changed."""
        before = self.modulus
        if len(self._pending) >= _MOST_PENDING:
            self._pending.clear()
        self._pending[_old_key_id(data)] = data
        while link := self._pending.pop(key_id(self.modulus).hex(), None):
            self.modulus = handover.successor(link, self._fleet, self.modulus) or self.modulus
        return self.modulus != before
