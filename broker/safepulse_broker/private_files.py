"""Files that hold secrets or must outlast a crash. Each appears whole or not at all."""

import errno
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safepulse_device.errors import InputError, SafepulseError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def has_content(path: Path) -> bool:
    """An empty file is what a full disk left behind in release 1.0, and counts as none."""
    return path.is_dir() or (path.exists() and path.stat().st_size > 0)


def create(path: Path, data: bytes, is_secret: bool = False) -> None:
    """Never overwrites. A secret is readable by its owner alone from the first moment."""
    taken = InputError(f"{path}: exists already, and is never overwritten; choose another place")
    if has_content(path):
        raise taken
    with _written_beside(path, data, is_secret) as scratch:
        try:
            os.link(scratch, path)  # unlike a rename, it fails if someone else was first
        except OSError:  # or the file is empty, or the disk has no links
            if has_content(path):
                raise taken from None
            scratch.replace(path)


def replace(path: Path, data: bytes) -> None:
    """The old content or the new, whole, whenever the machine stops."""
    with _written_beside(path, data, is_secret=False) as scratch:
        scratch.replace(path)


@contextmanager
def all_or_none() -> Iterator[Callable[..., None]]:
    """Yields a `create` whose files are removed again if the block fails."""
    made: list[Path] = []

    def create_one(path: Path, data: bytes, is_secret: bool = False) -> None:
        create(path, data, is_secret)
        made.append(path)

    try:
        yield create_one
    except BaseException:
        for path in made:
            path.unlink(missing_ok=True)
        raise


@contextmanager
def _written_beside(path: Path, data: bytes, is_secret: bool) -> Iterator[Path]:
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if is_secret else 0o644)
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        yield scratch
    except OSError as error:
        problem = f"{path}: cannot be written ({error.strerror})"
        if error.errno in _NO_ROOM:
            raise SafepulseError(f"{problem}; make room on the disk, and run this again") from None
        raise InputError(f"{problem}; choose another place") from None
    finally:
        with suppress(OSError):
            scratch.unlink()
    with suppress(OSError):  # the new name must outlast a power cut too, where folders can be synced
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
