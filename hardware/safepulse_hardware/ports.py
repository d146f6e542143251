"""Finding and opening a board's serial port."""

import errno

import serial
from serial.tools import list_ports

from safepulse_device.errors import InputError, SafepulseError

BAUD = 115_200
# Espressif's own USB, then the bridges on its boards: Silicon Labs, WCH and FTDI
_USB_VENDORS = (0x303A, 0x10C4, 0x1A86, 0x0403)
_POLL_S = 0.05
_LONGEST_WRITE_S = 2


def find_port() -> str:
    """The one port that looks like a board's. Opens none."""
    found = sorted(port.device for port in list_ports.comports() if port.vid in _USB_VENDORS)
    if not found:
        raise SafepulseError("no board found; plug it in with a cable that carries data, or give --port")
    if len(found) > 1:
        raise InputError(f"several ports could be the board: {', '.join(found)}; choose one with --port")
    return found[0]


def open_port(name: str) -> serial.Serial:
    try:
        return serial.Serial(name, BAUD, timeout=_POLL_S, write_timeout=_LONGEST_WRITE_S, exclusive=True)
    except (OSError, ValueError) as error:
        raise SafepulseError(f"{name}: {_explain(error)}") from None


def _explain(error: Exception) -> str:
    code = getattr(error, "errno", None)
    # On Windows pyserial gives only text, and "access is denied" means that the port is in use.
    if code == errno.ENOENT or "FileNotFoundError" in str(error):
        return "there is no such port; plug the board in, or start one with `safepulse virtual`"
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return "the port is busy; close the terminal or program that has it open"
    if code == errno.EACCES:
        return "permission denied; join the port's group (dialout or uucp), then log in again"
    return "cannot be opened as a serial port; check the name, and replug the board"
