"""Which board has which row of a table. It holds names and chips' numbers, and no setting."""

import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from safepulse.tables.text import read_text
from safepulse_device.errors import InputError

VERSION = 1
_MAX_BYTES = 16 * 2**20
_DANGLING_COMMA = re.compile(r",(?=\s*]\s*}\s*$)")  # left by someone who deletes the last board's line


@dataclass(frozen=True)
class Entry:
    name: str
    chip_id: str
    done: bool  # False from just before the board takes its files until it has been checked


class BatchProgress:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries = {entry.chip_id: entry for entry in self._read()} if path.exists() else {}

    def _read(self) -> list[Entry]:
        try:
            stored = json.loads(_DANGLING_COMMA.sub("", read_text(self.path, _MAX_BYTES)))
            if stored["version"] > VERSION:
                raise InputError(f"{self.path}: is from a later release; upgrade safepulse")
            return [Entry(str(e["name"]), str(e["chip_id"]), e["done"] is True) for e in stored["boards"]]
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            place = f", line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise InputError(
                f"{self.path}{place}: is damaged; mend it, or delete it to begin again at the first row"
            ) from None

    def note(self, entry: Entry) -> None:
        self.entries[entry.chip_id] = entry
        self.save()

    def forget(self, chip_id: str) -> None:
        if self.entries.pop(chip_id, None):
            self.save()

    def save(self) -> None:
        """Whole or not at all, with a line for each board."""
        boards = ",\n".join(f"  {json.dumps(asdict(e), ensure_ascii=False)}" for e in self.entries.values())
        staged = self.path.with_name(self.path.name + ".new")
        try:
            with staged.open("w", encoding="utf-8") as file:
                file.write(f'{{"version": {VERSION}, "boards": [\n{boards}\n]}}\n')
                file.flush()
                os.fsync(file.fileno())
            staged.replace(self.path)
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written: {str(error.strerror).lower()}; "
                "keep the table in a folder that can be"
            ) from None


@contextmanager
def progress_beside(table: Path) -> Iterator[BatchProgress]:
    """For one command at a time, as two would give one row to two boards."""
    with table.open("rb") as lock:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{table}: another flash is using it; stop that one first") from None
        progress = BatchProgress(table.with_suffix(".progress.json"))
        progress.save()  # to find out now that it can be
        yield progress
