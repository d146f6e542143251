"""Somewhere for Numba, Matplotlib and the planner to keep caches, when the usual folders are read-only."""

import atexit
import functools
import logging
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any


def is_private(folder: Path) -> bool:
    """Numba runs the code in its cache, so no other user may write in the folder, or swap it for another."""
    if not hasattr(os, "getuid"):
        return False
    own = folder.lstat()
    if not stat.S_ISDIR(own.st_mode) or own.st_uid != os.getuid() or own.st_mode & 0o077:
        return False
    return all(
        above.st_uid in (0, os.getuid()) and (not above.st_mode & 0o022 or above.st_mode & stat.S_ISVTX)
        for above in (parent.lstat() for parent in folder.parents)
    )


def _temporary_folders() -> list[Path]:
    """A read-only container may have no /tmp, but it has shared memory."""
    found = [Path("/dev/shm")] if sys.platform == "linux" else []
    with suppress(OSError):
        found.insert(0, Path(tempfile.gettempdir()).resolve())
    return found


def _spare_folder() -> Path | None:
    """This user's own folder, which outlasts the process."""
    for temporary in _temporary_folders() if hasattr(os, "getuid") else ():
        with suppress(OSError):
            folder = temporary / f"safepulse-cache-{os.getuid()}"
            folder.mkdir(0o700, exist_ok=True)
            if is_private(folder) and os.access(folder, os.W_OK):
                return folder
    return None


@functools.cache
def _note_once(outcome: str) -> None:
    logging.getLogger("safepulse").info(f"The usual cache folders are read-only, so {outcome}.")


def compile_cached(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, with a cache on disk if there is a safe place for one."""
    import numba

    with suppress(RuntimeError):  # Numba found no folder that it can write to
        return numba.njit(cache=True, **options)(function)
    if folder := _spare_folder():
        numba.config.CACHE_DIR = str(folder / "numba")
        with suppress(RuntimeError):
            compiled = numba.njit(cache=True, **options)(function)
            _note_once(f"{folder} is used")
            return compiled
    _note_once("each start is slow; set NUMBA_CACHE_DIR to a folder of your own")
    return numba.njit(**options)(function)


def _matplotlib_folders() -> list[Path]:
    if chosen := os.environ.get("MPLCONFIGDIR"):
        return [Path(chosen)]
    if not sys.platform.startswith(("linux", "freebsd")):
        return [Path.home() / ".matplotlib"]
    bases = {"XDG_CONFIG_HOME": ".config", "XDG_CACHE_HOME": ".cache"}
    return [Path(os.environ.get(name) or Path.home() / usual, "matplotlib") for name, usual in bases.items()]


def _could_write(folder: Path) -> bool:
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def cache_folder(name: str) -> Path | None:
    """For a cache of safepulse's own. The folder may not exist yet."""
    with suppress(OSError, RuntimeError):  # a home that is closed to this user, or none at all
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "safepulse", name)
        if _could_write(usual):
            return usual
    return spare / name if (spare := _spare_folder()) else None


def place_matplotlib_cache() -> None:
    """Call this before Matplotlib is imported. It would warn, and list the fonts anew at each start."""
    with suppress(OSError, RuntimeError):  # a home that is closed to this user, or none at all
        if "matplotlib" in sys.modules or all(map(_could_write, _matplotlib_folders())):
            return
    folder = _spare_folder()
    for temporary in _temporary_folders():
        with suppress(OSError):
            if not folder:
                folder = Path(tempfile.mkdtemp(prefix="safepulse-", dir=temporary))
                atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if folder:
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")
