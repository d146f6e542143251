"""Signs and publishes commands, each under a sequence number that is never used again."""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from safepulse_broker import private_files
from safepulse_broker.keys import load_private_key, private_key_path
from safepulse_broker.publisher import Publisher
from safepulse_broker.rotation import check_not_handed_over, check_not_retired
from safepulse_broker.signing import sign_frame
from safepulse_broker.subscriber import Subscriber
from safepulse_device.errors import SafepulseError

_LOCK_WAIT_S = 30
_RECORD_VERSION = 1


def reserve_sequence(record: Path) -> int:
    """Call under the lock. The number is on disk before it is used, so a crash only skips one.

    It is at least the time in microseconds, which covers a lost record and a key copied to another machine.
    """
    try:
        last = int(json.loads(record.read_bytes())["last"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        last = 0
    sequence = max(last + 1, time.time_ns() // 1000)
    private_files.replace(record, json.dumps({"version": _RECORD_VERSION, "last": sequence}).encode())
    return sequence


class Sender:
    def __init__(self, url: str, fleet: str, key_path: Path) -> None:
        path = private_key_path(key_path).resolve()
        self._key, self._fleet = load_private_key(key_path), fleet
        self._publisher, self._echo = Publisher(url, fleet), Subscriber(url, fleet, with_handovers=True)
        check_not_retired(path, fleet, self._key)
        self._check_key = partial(check_not_handed_over, path, fleet, self._key)
        self._record = path.with_name(path.name + ".sequence")
        self._lock = FileLock(path.with_name(path.name + ".lock"), timeout=_LOCK_WAIT_S)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._publisher)
            stack.enter_context(self._echo)
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def send(self, command: Sequence[int], lead_s: int, life_s: int) -> int:
        """Returns the sequence number, once the broker has passed the frame on."""
        for connection in (self._publisher, self._echo):
            connection.await_ready()
        try:
            # Held until the broker has the frame: a higher number that overtook it would make it a replay.
            with self._lock:
                sequence, now_s = reserve_sequence(self._record), int(time.time())
                times = {"start_unix_s": now_s + lead_s, "expires_unix_s": now_s + lead_s + life_s}
                frame = sign_frame(self._key, self._fleet, sequence, command, issued_unix_s=now_s, **times)
                self._publisher.publish(frame)
        except Timeout:
            raise SafepulseError(
                f"{self._lock.lock_file}: another sender has held this lock too long"
            ) from None
        self._echo.await_message(frame, self._check_key)
        return sequence
