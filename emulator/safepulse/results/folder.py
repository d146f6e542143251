"""An output folder that is changed only once all of its new files are whole."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from safepulse.results.earlier import Kind, earlier_results, move_aside, was_played
from safepulse.scenario.command import Command
from safepulse_device.errors import InputError, SafepulseError


def check_writable(out: Path) -> None:
    """Fail before the work rather than after it. Creates nothing that stays."""
    try:
        nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest}: is a file; name a folder for the results")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{out}: cannot be written to: {str(error.strerror).lower()}") from None


def check_output_file(out: Path, *inputs: Path | None) -> None:
    if out.is_dir() or out.resolve() in [path.resolve() for path in inputs if path]:
        raise InputError(f"{out}: is a folder or one of the inputs; give --out a file of its own")
    check_writable(out.parent)


@contextmanager
def staged(out: Path, kind: Kind | None = None, played: Sequence[Command] = ()) -> Iterator[Path]:
    """Yields a scratch folder whose files then move into `out`.

    With a `kind`, the folder is the command's own, and ends up with one set of results: earlier ones of
    that kind are replaced, and those of any other are moved aside. A file of `played` commands stays.
    """
    check_writable(out)
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out, prefix=".writing-") as scratch:
            yield Path(scratch)
            written = {path.name for path in Path(scratch).iterdir()}
            for name in written:
                if (out / name).is_dir():
                    raise InputError(f"{out / name}: is a folder, where a file must go; move it away")
            earlier = earlier_results(out) if kind else {}

            def is_outdated(path: Path) -> bool:
                return path.name in written or not (kind == "run" and was_played(path, played))

            stale = [*filter(is_outdated, earlier.pop(kind, []) if kind else [])]
            if aside := move_aside(filter(is_outdated, chain(*earlier.values())), out):
                logging.getLogger("safepulse").info(f"Moved earlier results to {aside}")
            for name in written:
                Path(scratch, name).replace(out / name)
            for path in stale:
                if path.name not in written:
                    path.unlink(missing_ok=True)
    except OSError as error:
        raise SafepulseError(f"{out}: writing failed: {str(error.strerror).lower()}") from None
