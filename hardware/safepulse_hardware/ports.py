"""Finding and opening a board's serial port."""

import errno
import os
import sys
from contextlib import suppress

import serial
from serial.tools import list_ports

from safepulse_device.errors import InputError, SafepulseError

BAUD = 115_200
# Espressif's own USB, then the bridges on its boards
_ESPRESSIF, _SILICON_LABS, _WCH, _FTDI = _USB_VENDORS = (0x303A, 0x10C4, 0x1A86, 0x0403)
_IS_WINDOWS = sys.platform == "win32"
_POLL_S = 0.05
_LONGEST_WRITE_S = 2


class NoPort(SafepulseError):
    """Nothing is plugged in."""


def find_port() -> str:
    """The one port that looks like a board's. Opens none."""
    found = sorted(port.device for port in list_ports.comports() if port.vid in _USB_VENDORS)
    if not found:
        raise NoPort("no board found; plug it in with a cable that carries data, or give --port")
    if len(found) > 1:
        raise InputError(f"several ports could be the board: {', '.join(found)}; choose one with --port")
    return found[0]


class PortFollower:
    """Finds a board again after a reset. A chip with its own USB may come back under another name."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._target = os.path.realpath(name)
        listed = list_ports.comports()
        self._was = next((port for port in listed if port.device in (name, os.path.realpath(name))), None)
        self._others = {port.device for port in listed if port is not self._was}
        self.has_own_usb = self._was is not None and self._was.vid == _ESPRESSIF

    def was_repointed(self) -> bool:
        """Whether the name is a link that now leads to another port. A reset can do that to its own USB."""
        return not self.has_own_usb and os.path.realpath(self._name) != self._target

    def name_now(self) -> str:
        """The old name, unless one new port of Espressif's has taken its place in the same USB socket."""
        if self._was is None or not self.has_own_usb:
            return self._name
        found = [
            port.device
            for port in list_ports.comports()
            if port.vid == _ESPRESSIF
            and port.device not in self._others
            and _could_be_one_socket(port.location, self._was.location)
        ]
        if len(found) != 1 or found[0] == os.path.realpath(self._name):
            return self._name
        return found[0]


def _could_be_one_socket(location: str | None, other: str | None) -> bool:
    """As in "1-3.2:1.0", where the colon is followed by the interface. Some drivers give no location."""
    return not location or not other or location.partition(":")[0] == other.partition(":")[0]


def open_port(name: str) -> serial.Serial:
    """A board is held in reset while RTS is set and DTR is not, so DTR is set first and cleared last."""
    try:
        port = serial.Serial(None, BAUD, timeout=_POLL_S, write_timeout=_LONGEST_WRITE_S, exclusive=True)
        port.port = name
        # pyserial keeps that order, but Silicon Labs' driver for Windows does not at its first opening.
        if _IS_WINDOWS and any(
            (listed.device, listed.vid) == (name.upper(), _SILICON_LABS) for listed in list_ports.comports()
        ):
            port.dtr = port.rts = False
            port.open()
            port.dtr = True
            port.rts = True
        else:
            port.open()
    except (OSError, ValueError) as error:
        raise (NoPort if _is_missing(error) else SafepulseError)(f"{name}: {_explain(error)}") from None
    return port


def close_port(port: serial.Serial) -> None:
    """Left to itself, Windows clears DTR before RTS, which resets the board."""
    with suppress(OSError):  # a pty has neither line, and an unplugged port has nothing
        port.rts = False
        port.dtr = False
    port.close()


def drop_unsent(port: serial.Serial) -> None:
    """After a write has timed out. Closing would wait for those bytes, and a later reader would get them."""
    with suppress(Exception):  # termios.error, if the port has gone, is no OSError
        port.reset_output_buffer()


def _is_missing(error: Exception) -> bool:
    return getattr(error, "errno", None) == errno.ENOENT or "FileNotFoundError" in str(error)


def _explain(error: Exception) -> str:
    code = getattr(error, "errno", None)
    # On Windows pyserial gives only text, and "access is denied" means that the port is in use.
    if _is_missing(error):
        return "there is no such port; plug the board in, or start one with `safepulse virtual`"
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return "the port is busy; close the terminal or program that has it open"
    if code == errno.EACCES:
        return "permission denied; join the port's group (dialout or uucp), then log in again"
    return "cannot be opened as a serial port; check the name, and replug the board"
