"""The firmware's files as a board holds them: the installed package, linked and compiled by mpy-cross."""

import subprocess
import tempfile
import textwrap
from functools import cache
from pathlib import Path

import mpy_cross

import safepulse_device
from safepulse_device.errors import SafepulseError
from safepulse_hardware.linker import link

PACKAGE = "safepulse_device"
_SOURCE = Path(safepulse_device.__file__).parent
MAIN = b"from safepulse_device import firmware\nfirmware.main()\n"


@cache
def compile_firmware(folder: Path = _SOURCE) -> dict[str, bytes]:
    """Each file's contents by its path on the board."""
    units = link(folder, f"{PACKAGE}.firmware", "main")
    sources = {module.replace(".", "/"): source for module, source in units.items()}
    return {f"{path}.mpy": compile_source(source, Path(path).name) for path, source in sources.items()}


def compile_source(source: str, name: str) -> bytes:
    """Without line numbers, which would be those of the linked source."""
    with tempfile.TemporaryDirectory() as scratch:
        text, compiled = Path(scratch, "in.py"), Path(scratch, "out.mpy")
        text.write_text(source, encoding="utf-8")
        words = ("-O3", "-o", str(compiled), "-s", name, str(text))
        process = mpy_cross.run(*words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        said = process.communicate()[0]
        if process.returncode:
            raise SafepulseError(f"{name}: mpy-cross failed: {textwrap.shorten(said, 300)}")
        return compiled.read_bytes()


def bytecode_version(files: dict[str, bytes]) -> int:
    """The second byte of a .mpy file. The sub-version matters only to native code, and there is none."""
    return files[f"{PACKAGE}/firmware.mpy"][1]
