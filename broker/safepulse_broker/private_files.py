"""Files that hold secrets or must outlast a crash."""

import os
from pathlib import Path

from safepulse_device.errors import InputError


def create(path: Path, data: bytes, is_secret: bool = False) -> None:
    """Never overwrites. A secret is readable by its owner alone from the first moment."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if is_secret else 0o644)
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        cause = (
            "exists already, and is never overwritten"
            if path.exists()
            else f"cannot be written ({error.strerror})"
        )
        raise InputError(f"{path}: {cause}; choose another place") from None


def replace(path: Path, data: bytes) -> None:
    """The old content or the new, whole, whenever the machine stops."""
    scratch = path.with_name(f".{path.name}.new")
    scratch.unlink(missing_ok=True)
    create(scratch, data)
    scratch.replace(path)
