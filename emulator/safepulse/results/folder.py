"""An output folder that is changed only once all of its new files are whole."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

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
def staged(out: Path, replaces: Sequence[str] = ()) -> Iterator[Path]:
    """Yields a scratch folder whose files then move into `out`.

    If `out` has the first file named in `replaces`, all of them describe an earlier run, and those not
    written anew are removed.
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
            stale = set(replaces) - written if replaces and (out / replaces[0]).exists() else set()
            for name in written:
                Path(scratch, name).replace(out / name)
            for name in stale:
                (out / name).unlink(missing_ok=True)
    except OSError as error:
        raise SafepulseError(f"{out}: writing failed: {str(error.strerror).lower()}") from None
