"""A new operator's key, handed over by the old one."""

import sqlite3
from contextlib import closing
from pathlib import Path

from safepulse_broker import private_files
from safepulse_broker.keys import (
    PRIVATE_FILE,
    PUBLIC_FILE,
    OperatorKey,
    journal_path,
    load_private_key,
    private_key_path,
    signing_lock,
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


def _is_whole(record: Path) -> bool:
    """On a full disk, release 1.0 left records that are empty or cut short."""
    return record.exists() and record.stat().st_size == handover.HANDOVER_BYTES


def _records(key_path: Path, fleet: str) -> list[Path]:
    return sorted((key_path.parent / "handovers").glob(f"{fleet}.*.bin"))


def _unpublished_mark(key_path: Path, fleet: str) -> Path:
    return key_path.parent / "handovers" / f"{fleet}.unpublished"


def check_not_retired(key_path: Path, fleet: str, key: OperatorKey) -> None:
    """Refuses a key that boards no longer obey, or do not obey yet. `key_path` may be its folder."""
    named = private_key_path(key_path)
    for path in (named, named.resolve()):  # a link may have the records beside either of its ends
        _check_records(path, fleet, key)


def _check_records(key_path: Path, fleet: str, key: OperatorKey) -> None:
    own = _record(key_path, fleet, key.id.hex())
    if _is_whole(own):
        raise InputError(f"{key_path}: fleet {fleet} has been handed over to a newer key; send with that one")
    earlier = [record for record in _records(key_path, fleet) if record != own]
    if _unpublished_mark(key_path, fleet).exists() or not all(map(_is_whole, earlier)):
        raise InputError(
            f"{key_path}: the hand-over of fleet {fleet} to this key did not finish, so no board knows it; "
            "run the same `safepulse keys rotate` again"
        )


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
        with signing_lock(old_path):  # no player may send between the copy of its journal and the hand-over
            if not _is_whole(record):
                _retire(old_path, old_key, new_folder, fleet)
        new_modulus = handover.successor(record.read_bytes(), fleet, old_key.modulus)
        if not new_path.exists() or (new_key := load_private_key(new_path)).modulus != new_modulus:
            # A second successor would split the fleet between the two.
            raise InputError(f"{old_path}: was handed over to another key already; rotate from that one")
        for path in filter(_is_whole, _records(old_path, fleet)):
            data, copy = path.read_bytes(), new_folder / "handovers" / path.name
            if not _is_whole(copy):
                private_files.replace(copy, data)
            publisher.publish_retained(handover.topic(fleet, _old_key_id(data)), data)
            echo.await_message(data)
    _unpublished_mark(new_path, fleet).unlink(missing_ok=True)
    return new_key


def _retire(old_path: Path, old_key: OperatorKey, new_folder: Path, fleet: str) -> None:
    """The old key's record is written last. Until then it stays in use, and a failure leaves nothing new."""
    check_not_retired(old_path, fleet, old_key)
    new_path, record = new_folder / PRIVATE_FILE, _record(old_path, fleet, old_key.id.hex())
    has_key = private_files.has_content(new_path)
    new_key = load_private_key(new_path) if has_key else OperatorKey.generate()
    if _is_whole(_record(old_path, fleet, new_key.id.hex())) or new_key.id == old_key.id:
        raise InputError(f"{new_folder}: holds a key that this fleet has had; name a new folder")
    body = handover.header(fleet, old_key.modulus) + new_key.modulus
    chain = {path.name: path.read_bytes() for path in _records(old_path, fleet)}
    chain[record.name] = body + old_key.sign(body)
    files = {_unpublished_mark(new_path, fleet): b"Run `safepulse keys rotate` again.\n"}
    files |= {new_folder / "handovers" / name: data for name, data in chain.items()}
    if private_files.has_content(journal := journal_path(old_path, fleet)):
        files[new_folder / journal.name] = _snapshot(journal)
    with private_files.all_or_none() as create:
        if not has_key:
            create(new_path, new_key.private_pem, is_secret=True)
        if not (has_key and private_files.has_content(new_folder / PUBLIC_FILE)):
            create(new_folder / PUBLIC_FILE, new_key.public_pem)
        for path, data in files.items():
            if has_key:
                path.unlink(missing_ok=True)  # left by an attempt that was killed
            create(path, data)
        private_files.replace(record, chain[record.name])


def _snapshot(journal: Path) -> bytes:
    try:
        with closing(sqlite3.connect(journal)) as database, closing(sqlite3.connect(":memory:")) as copy:
            database.backup(copy)
            return copy.serialize()
    except sqlite3.DatabaseError:  # a leaked key must be replaced all the same; the player names the damage
        return journal.read_bytes()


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
