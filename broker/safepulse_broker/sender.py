"""Signs and publishes commands, each under a sequence number that is never used again."""

import json
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Self

from safepulse_broker import private_files
from safepulse_broker.keeper import Keeper
from safepulse_broker.keys import load_private_key, private_key_path, signing_lock
from safepulse_broker.publisher import Publisher
from safepulse_broker.rotation import check_not_handed_over, check_not_retired
from safepulse_broker.signing import sign_frame
from safepulse_broker.subscriber import Subscriber
from safepulse_device import frame
from safepulse_device.errors import SafepulseError

_RECORD_VERSION = 1


def _last_sequence(record: Path) -> int:
    try:
        return int(json.loads(record.read_bytes())["last"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return 0


def reserve_sequence(record: Path) -> int:
    """Call under the lock. The number is on disk before it is used, so a crash only skips one.

    It is at least the time in microseconds, which covers a lost record and a key copied to another machine.
    """
    sequence = max(_last_sequence(record) + 1, time.time_ns() // 1000)
    private_files.replace(record, json.dumps({"version": _RECORD_VERSION, "last": sequence}).encode())
    return sequence


class Sender:
    def __init__(self, url: str, fleet: str, key_path: Path) -> None:
        self._path = path = private_key_path(key_path).resolve()
        self._key, self._fleet = load_private_key(key_path), fleet
        self._publisher, self._echo = Publisher(url, fleet), Subscriber(url, fleet, with_handovers=True)
        self._keeper = Keeper(url, fleet)
        self._check_not_retired = partial(check_not_retired, key_path.absolute(), fleet, self._key)
        self._check_not_retired()
        self._check_key = partial(check_not_handed_over, path, fleet, self._key)
        self._record = path.with_name(path.name + ".sequence")

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._publisher)
            stack.enter_context(self._echo)
            with suppress(SafepulseError):  # each frame that is not kept says so
                stack.enter_context(self._keeper)
            self._check_heard()
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    @property
    def loss(self) -> SafepulseError | None:
        """An error, if the broker has been away at any time since this connected."""
        lost = [connection for connection in (self._publisher, self._echo) if connection.was_lost]
        return lost[0].error("was away.") if lost else None

    @property
    def warning(self) -> str | None:
        """Why boards that are away will miss frames, if they will."""
        return self._keeper.trouble

    def send(self, command: Sequence[int], lead_s: int, life_s: int) -> int:
        """Returns the sequence number, once the broker has passed the frame on."""
        return self._send(command, lambda now_s: now_s + lead_s, life_s, lambda _: None)

    def send_at(
        self, command: Sequence[int], start_unix_s: int, life_s: int, keep: Callable[[bytes], None]
    ) -> int:
        """With a fixed start, which may be past. `keep` gets the frame before the broker does."""
        return self._send(command, lambda _: start_unix_s, life_s, keep)

    def repeat(self, data: bytes) -> int:
        """Publish a kept frame again. Returns 0 instead if boards would drop it, for a later frame or key."""
        sequence: int = struct.unpack_from(frame.SCHEDULE_FORMAT, data, frame.SCHEDULE_AT)[0]
        with self._turn():
            is_ours = data[frame.KEY_ID_AT : frame.SCHEDULE_AT] == self._key.id
            if not is_ours or _last_sequence(self._record) > sequence:
                return 0
            self._publish(data)
        return sequence

    def _send(
        self,
        command: Sequence[int],
        start_at: Callable[[int], int],
        life_s: int,
        keep: Callable[[bytes], None],
    ) -> int:
        with self._turn():
            sequence, now_s = reserve_sequence(self._record), int(time.time())
            start_s = start_at(now_s)
            times = {"start_unix_s": start_s, "expires_unix_s": start_s + life_s}
            data = sign_frame(
                self._key, self._fleet, sequence, command, issued_unix_s=min(now_s, start_s), **times
            )
            keep(data)
            self._publish(data)
        return sequence

    def _publish(self, data: bytes) -> None:
        """The kept copy comes second, so that a board that is listening obeys without a pause."""
        self._publisher.publish(data)
        self._echo.await_message(data, self._check_key)
        self._keeper.keep(data)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Held until the broker has the frame: a higher number that overtook it would make it a replay."""
        for connection in (self._publisher, self._echo):
            connection.await_ready()
        with signing_lock(self._path):
            self._check_not_retired()
            self._check_heard()
            yield

    def _check_heard(self) -> None:
        while (heard := self._echo.receive()) is not None:
            self._check_key(heard)
