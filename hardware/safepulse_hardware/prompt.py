"""A board stopped at MicroPython's raw prompt, driven through mpremote.

mpremote is used as a library, so that secrets touch neither a command line nor the host's disk.
"""

import hashlib
import io
import re
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

from mpremote.transport import TransportError, TransportExecError
from mpremote.transport_serial import SerialTransport
from serial import SerialTimeoutException

from safepulse_device.errors import SafepulseError
from safepulse_hardware.image import chip_named
from safepulse_hardware.ports import BAUD, close_port, drop_unsent

_SILENCE_S = 2
_LONGEST_ANSWER_S = 20  # erasing or hashing a file can take seconds
_TRIES = 2  # a Ctrl-C that comes while the board boots is lost
_WATCHDOG_MS = 600_000
_STAGED = ".new"
_MAIN = "main.py"
# Stands in for main.py while staged files take their places, so that the next boot finishes the job.
_FINISHER_TITLE = "# safepulse flash: finishing an upload\n"
_FINISHER = """import machine, os
def unless_done(action, *paths):
    try:
        action(*paths)
    except OSError as error:
        if error.errno != 2:
            raise
for path in {obsolete!r}:
    unless_done(os.remove, path)
for path in {staged!r}:
    unless_done(os.rename, path + {ending!r}, path)
"""
_RESTART = "machine.reset()\n"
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
        self.version: tuple[int, int] = transport.eval("sys.implementation.version[:2]")
        # As in "Generic ESP32S3 module with ESP32S3"
        machine: str = transport.eval("getattr(sys.implementation, '_machine', '')")
        self.chip = chip_named(machine.rpartition(" with ")[2])

    def postpone_watchdog(self) -> None:
        self._transport.exec(f"machine.WDT(timeout={_WATCHDOG_MS})")

    def chip_id(self) -> str:
        """The factory's number, which outlasts an erase."""
        return bytes(self._transport.eval("machine.unique_id()")).hex()

    def files_in(self, folder: str) -> list[str]:
        paths = [f"{folder}/{name}" for name in self._transport.eval(f"os.listdir({folder!r})")]
        return [path for path in paths if not self._transport.fs_isdir(path)]

    def read(self, path: str) -> bytes | None:
        return bytes(self._transport.fs_readfile(path)) if self._transport.fs_exists(path) else None

    def make_folder(self, path: str) -> None:
        if not self._transport.fs_exists(path):
            self._transport.fs_mkdir(path)

    def _holds(self, path: str, data: bytes) -> bool:
        try:
            return bool(self._transport.fs_hashfile(path, "sha256") == hashlib.sha256(data).digest())
        except FileNotFoundError:
            return False

    def _write(self, path: str, data: bytes) -> None:
        self._transport.fs_writefile(path, data)
        if not self._holds(path, data):
            raise SafepulseError(
                f"{self._transport.device_name}: {path.removesuffix(_STAGED)} arrived damaged, "
                "so nothing was replaced; try another cable"
            )

    def install(
        self,
        files: Mapping[str, bytes],
        main: bytes,
        obsolete: Sequence[str] = (),
        when_staged: Callable[[Sequence[str]], None] = lambda _: None,
    ) -> None:
        """All or nothing, even across a power cut: one rename, of the finisher to main.py, decides it."""
        staged = {path: data for path, data in files.items() if not self._holds(path, data)} | {_MAIN: main}
        for path, data in staged.items():
            self._write(path + _STAGED, data)
        # An upload that broke off may have left files under the names that are staged now.
        obsolete = [path for path in obsolete if path not in {name + _STAGED for name in staged}]
        finisher = _FINISHER.format(obsolete=obsolete, staged=list(staged), ending=_STAGED)
        self._write("finisher" + _STAGED, (_FINISHER_TITLE + finisher + _RESTART).encode())
        when_staged(list(staged))
        self._transport.exec(f"os.rename({'finisher' + _STAGED!r}, {_MAIN!r})")
        self._transport.exec(finisher)

    def finish_earlier_install(self) -> None:
        """For a board that was stopped before it could do so itself."""
        main = self.read(_MAIN) or b""
        if main.startswith(_FINISHER_TITLE.encode()):
            self._transport.exec(main.removesuffix(_RESTART.encode()))


def _enter(transport: Any) -> bool:
    for _ in range(_TRIES):
        try:
            transport.enter_raw_repl(soft_reset=True, timeout_overall=_SILENCE_S)
        except (TransportError, SerialTimeoutException):  # a blank C3's or S3's own USB takes no bytes
            drop_unsent(transport.serial)
        else:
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
            close_port(transport.serial)


def _explain(error: Exception) -> str:
    if re.search(r"ENOSPC|OSError: 28|Errno 28", str(error)):
        return "the board's flash is full; remove files from it, or start afresh with --image and --erase"
    return "the upload broke off, as after a reset or with a loose cable; run the same command again"
