"""Measurements of a fleet, kept on disk from one plan to the next.

An entry's name is a hash of all that it depends on, so none is ever out of date. One that is missing, damaged
or cannot be written is only measured again.
"""

import dataclasses
import hashlib
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydantic import BaseModel

import safepulse_device
from safepulse.fleet.caches import cache_folder
from safepulse.fleet.households import timetable_of
from safepulse.results.metrics import Floats
from safepulse.scenario.model import Scenario

SETTING = "SAFEPULSE_CACHE"  # a folder, or "off"
_MOST_BYTES = 100_000_000
_BLOCK_BYTES = 4096  # the least room that a file takes
_SEAL_BYTES = 32
_OWN_NAME = re.compile(r"[0-9a-f]{64}\.measured(\.\w+)?")  # with a second suffix while it is being written
_PACKAGES = ("fleet", "planning", "scenario", "tables", "units")


def _source_digest(folders: list[Path]) -> bytes | None:
    """None for an install without its sources, whose changes could not be seen."""
    digest = hashlib.sha256(f"{sys.version} {platform.machine()} {np.__version__}".encode())
    with suppress(OSError, ImportError):
        digest.update(version("numba").encode())
        for folder in folders:
            if not (files := sorted(folder.rglob("*.py"))):
                return None
            for file in files:
                digest.update(hashlib.sha256(file.read_bytes()).digest())
        return digest.digest()
    return None


# Read now, as a dispatcher goes on running this code after an upgrade has replaced the files.
_SOURCES = _source_digest(
    [Path(safepulse_device.__file__).parent, *(Path(__file__).parents[1] / name for name in _PACKAGES)]
)


def _content(value: object) -> Iterator[bytes]:
    """All that a value holds. A model's dump would leave out what it derives, and the tables it has read."""
    yield type(value).__name__.encode()
    if isinstance(value, BaseModel):
        yield from _content([vars(value), value.__pydantic_private__])
    elif dataclasses.is_dataclass(value):
        yield from _content([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, Mapping):
        yield from _content(sorted(value.items(), key=lambda item: repr(item[0])))
    elif isinstance(value, list | tuple):
        yield str(len(value)).encode()
        for each in value:
            yield from _content(each)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype} {value.shape}".encode(), value.tobytes())
    elif isinstance(value, Path):
        yield value.read_bytes() if value.is_file() else os.fsencode(value)
    elif isinstance(value, str | int | float | np.generic | None):
        yield repr(value).encode()
    else:
        raise TypeError(f"the content of a {type(value).__name__} is not known")


def _digest(*values: object) -> str:
    digest = hashlib.sha256(_SOURCES or b"")
    for piece in _content(values):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def _folder() -> Path | None:
    chosen = os.environ.get(SETTING, "").strip()
    if chosen.lower() in ("off", "0", "no", "false") or not _SOURCES:
        return None
    return Path(chosen) if chosen else cache_folder("responses")


class Cache:
    """For one fleet, whatever its commands. A key says what else an entry depends on."""

    def __init__(self, scenario: Scenario, is_used: bool = True) -> None:
        self._folder, self._fleet = None, ""
        if is_used and (folder := _folder()):
            with suppress(OSError, TypeError):  # what cannot be told apart is not kept
                # A timetable has the rules of its time zone, which come from outside the scenario.
                timetables = [timetable_of(scenario, index) for index in range(len(scenario.groups))]
                self._fleet = _digest(scenario.model_copy(update={"commands": (), "goal": None}), timetables)
                self._folder = folder

    def _name(self, key: object) -> str:
        return f"{_digest(self._fleet, key)}.measured"

    def get(self, key: object) -> Floats | None:
        """The numbers that were put there, in one row."""
        if not self._folder:
            return None
        path = self._folder / self._name(key)
        with suppress(OSError):
            sealed = path.read_bytes()
            if sealed[:_SEAL_BYTES] == _seal(path.name, numbers := sealed[_SEAL_BYTES:]):
                with suppress(OSError):
                    os.utime(path)
                return np.frombuffer(numbers, "<f8").astype(np.float64)
        return None

    def put(self, entries: Mapping[object, Floats]) -> None:
        """Each file appears whole or not at all, so processes need no lock."""
        if not (self._folder and entries):
            return
        with suppress(OSError):
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            for key, values in entries.items():
                name, numbers = self._name(key), values.astype("<f8").tobytes()
                handle, temporary = tempfile.mkstemp(prefix=f"{name}.", dir=self._folder)
                try:
                    with os.fdopen(handle, "wb") as file:
                        file.write(_seal(name, numbers) + numbers)
                    Path(temporary).replace(self._folder / name)
                finally:
                    Path(temporary).unlink(missing_ok=True)
        with suppress(OSError):
            _trim(self._folder)


def _seal(name: str, numbers: bytes) -> bytes:
    return hashlib.sha256(name.encode() + numbers).digest()


def _trim(folder: Path) -> None:
    """Those unused for longest go. A file that is not an entry is never touched."""
    found = []
    for name in filter(_OWN_NAME.fullmatch, os.listdir(folder)):  # noqa: PTH208
        with suppress(OSError):  # another process may be trimming too
            status = (folder / name).stat()
            found.append((status.st_mtime_ns, status.st_size + -status.st_size % _BLOCK_BYTES, name))
    kept_bytes = 0
    for _, size_bytes, name in sorted(found, reverse=True):
        if (kept_bytes := kept_bytes + size_bytes) > _MOST_BYTES:
            with suppress(OSError):
                (folder / name).unlink()
