"""A board stopped at MicroPython's raw prompt, driven through mpremote.

mpremote is used as a library, so that secrets touch neither a command line nor the host's disk.
"""

import hashlib
import io
import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

from mpremote.transport import TransportError, TransportExecError
from mpremote.transport_serial import SerialTransport

from safepulse_device.errors import SafepulseError
from safepulse_hardware.image import chip_named
from safepulse_hardware.ports import BAUD

_SILENCE_S = 2
_LONGEST_ANSWER_S = 5
_TRIES = 2  # a Ctrl-C that comes while the board boots is lost
_WATCHDOG_MS = 600_000
_STAGED = ".new"
_FAILURES = (TransportError, OSError, struct.error, SyntaxError, ValueError)


class NoPrompt(SafepulseError):
    """Whatever is on the port is not MicroPython."""


class _Transport(SerialTransport):  # type: ignore[misc]
    """mpremote waits for ever on a board that has reset and keeps talking."""

    def read_until(self, *arguments: Any, timeout_overall: float | None = None, **options: Any) -> Any:
        return super().read_until(*arguments, timeout_overall=timeout_overall or _LONGEST_ANSWER_S, **options)


class Prompt:
    def __init__(self, transport: Any) -> None:
        self._transport = transport
        transport.exec("import machine, os, sys")
        self.platform: str = transport.eval("sys.platform")
        self.bytecode_version: int = transport.eval("getattr(sys.implementation, '_mpy', 0) & 0xFF")
        # As in "Generic ESP32S3 module with ESP32S3"
        machine: str = transport.eval("getattr(sys.implementation, '_machine', '')")
        self.chip = chip_named(machine.rpartition(" with ")[2])

    def postpone_watchdog(self) -> None:
        self._transport.exec(f"machine.WDT(timeout={_WATCHDOG_MS})")

    def names_in(self, folder: str) -> list[str]:
        return list(self._transport.eval(f"os.listdir({folder!r})"))

    def read(self, path: str) -> bytes | None:
        return bytes(self._transport.fs_readfile(path)) if self._transport.fs_exists(path) else None

    def make_folder(self, path: str) -> None:
        if not self._transport.fs_exists(path):
            self._transport.fs_mkdir(path)

    def remove(self, path: str) -> None:
        if not self._transport.fs_isdir(path):
            self._transport.fs_rmfile(path)

    def _holds(self, path: str, data: bytes) -> bool:
        try:
            return bool(self._transport.fs_hashfile(path, "sha256") == hashlib.sha256(data).digest())
        except FileNotFoundError:
            return False

    def install(self, files: Mapping[str, bytes]) -> None:
        """Replace no file until every new one has arrived whole."""
        changed = [path for path, data in files.items() if not self._holds(path, data)]
        for path in changed:
            self._transport.fs_writefile(path + _STAGED, files[path])
            if not self._holds(path + _STAGED, files[path]):
                raise SafepulseError(
                    f"{self._transport.device_name}: {path} arrived damaged, so nothing was replaced; "
                    "try another cable"
                )
        for path in changed:
            self._transport.exec(f"os.rename({path + _STAGED!r}, {path!r})")


def _enter(transport: Any) -> bool:
    for _ in range(_TRIES):
        with suppress(TransportError):
            transport.enter_raw_repl(soft_reset=True, timeout_overall=_SILENCE_S)
            return True
    return False


@contextmanager
def stopped_at_prompt(port: str) -> Iterator[Prompt]:
    """Restarts the board on the way out, after a failure too."""
    transport = None
    try:
        # When it fails, mpremote prints what the board sent, which may be the echo of a password.
        with redirect_stdout(io.StringIO()):
            transport = _Transport(port, BAUD, timeout=_SILENCE_S)
            transport.serial.write_timeout = _SILENCE_S
            if not _enter(transport):
                raise NoPrompt(
                    f"{port}: no MicroPython answers; check the port, or add --image with the .bin file "
                    "for your board from micropython.org/download"
                )
            try:
                yield Prompt(transport)
            except (SafepulseError, TransportExecError, OSError):
                with suppress(*_FAILURES):
                    transport.exec_raw_no_follow("import machine; machine.reset()")
                raise
            with suppress(*_FAILURES):  # the board may be gone before it acknowledges
                transport.exec_raw_no_follow("machine.reset()")
    except _FAILURES as error:
        raise SafepulseError(f"{port}: {_explain(error)}") from None
    finally:
        if transport is not None:
            with suppress(OSError):
                transport.close()
            transport.serial.close()


def _explain(error: Exception) -> str:
    if re.search(r"ENOSPC|OSError: 28|Errno 28", str(error)):
        return "the board's flash is full; remove files from it, or start afresh with --image and --erase"
    return "the upload broke off, as after a reset or with a loose cable; run the same command again"
