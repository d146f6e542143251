"""The firmware's files as a board holds them, compiled by mpy-cross from the installed package."""

import subprocess
import tempfile
from pathlib import Path

import mpy_cross

import safepulse_device
from safepulse_device.errors import SafepulseError

PACKAGE = "safepulse_device"
MAIN = b"from safepulse_device import firmware\nfirmware.main()\n"


def compile_firmware() -> dict[str, bytes]:
    """Each file's contents by its path on the board."""
    files = {}
    root = Path(safepulse_device.__file__).parent
    with tempfile.TemporaryDirectory() as scratch:
        for source in sorted(root.rglob("*.py")):
            name = source.relative_to(root).as_posix()
            compiled = Path(scratch, f"{source.stem}.mpy")
            # -s keeps this machine's folders out of the board's tracebacks.
            words = ("-o", str(compiled), "-s", name, str(source))
            process = mpy_cross.run(*words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
            said = " ".join(process.communicate()[0].split())
            if process.returncode:
                raise SafepulseError(f"{source}: mpy-cross failed: {said[-200:]}")
            files[f"{PACKAGE}/{name.removesuffix('.py')}.mpy"] = compiled.read_bytes()
    return files


def bytecode_version(files: dict[str, bytes]) -> int:
    """The second byte of a .mpy file. The sub-version matters only to native code, and there is none."""
    return files[f"{PACKAGE}/__init__.mpy"][1]
