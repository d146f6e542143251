"""Talks to a board that may be in any state, and keeps what it prints between its replies."""

import re
import time
from typing import Any

from safepulse_hardware.link import Link, NoReply

_TRY_S = 0.5
_KEPT_BYTES = 65_536
_KEPT_LINES = 60
_LEAVE_RAW_PROMPT = b"\r\x02\r"  # a running thermostat answers this with its help
# A soft reset keeps a chip's own USB port alive. Only a hard one shows the ROM's line.
_RESTARTS = (b"\x03\x04", b"\x03import machine; machine.reset()\r")
_ECHO = re.compile(rb"@\d+ hello\*")  # the firmware never echoes a request; the prompt does
# Anything else may hold a secret: the Wi-Fi driver logs the network's name, and a boot.py prints at will.
_HARMLESS = re.compile(
    r"rst:0x.*|waiting for download|invalid header: .*|Brownout detector.*|Guru Meditation.*|Backtrace:.*"
    r"|abort\(\) was called.*|task_wdt: Task watchdog.*|MicroPython v?\d.*|MPY: soft reboot|out of memory$"
)
_EXCEPTION = re.compile(
    r"(?:Import|Memory|Name|Attribute|Type|Syntax)Error: .*|OSError: \[Errno \d+\] \w+"
    r"|ValueError: incompatible \.mpy.*|\w+"  # of any other, only the type
)
_FRAME = re.compile(r'  File "[^"]*"(, line \d+)?(, in \S+)?')


def harmless_lines(printed: bytes) -> list[str]:
    """Tracebacks, and what the ROM and the system say of a reset."""
    kept: list[str] = []
    frames: list[str] = []
    for line in re.sub(r"[^ -~\n]", "", printed.decode("ascii", "ignore")).split("\n")[:-1]:
        if _FRAME.fullmatch(line):
            frames.append(line)
            continue
        if frames and "<stdin>" not in frames[0] and (found := _EXCEPTION.match(line)):
            kept += ["Traceback (most recent call last):", *frames, found[0]]
        elif found := _HARMLESS.search(line):
            kept.append(found[0])
        frames = []
    return [line[:400] for line in kept[-_KEPT_LINES:]]


class ListeningLink(Link):
    def __init__(self, port: str) -> None:
        super().__init__(port)
        self.printed = b""
        self.was_at_prompt = False
        read = self._serial.read

        def read_and_keep(size: int = 1) -> bytes:
            data = read(size)
            self.printed = (self.printed + data)[-_KEPT_BYTES:]
            return data

        self._serial.read = read_and_keep  # type: ignore[method-assign]

    def greet(self, patience_s: float) -> dict[str, Any]:
        """The reply to `hello`. A board at the prompt is started again, to run or to show why it cannot."""
        give_up_s, restarts, since = time.monotonic() + patience_s, list(_RESTARTS), len(self.printed)
        self._patience_s = _TRY_S
        try:
            while True:
                try:
                    return self.hello()
                except NoReply:
                    is_at_prompt = bool(_ECHO.search(self.printed, since))
                    is_looping = self.printed.count(b"rst:0x") > 3 or b"waiting for download" in self.printed
                    if time.monotonic() > give_up_s or is_looping or (is_at_prompt and not restarts):
                        raise
                if is_at_prompt:
                    self.was_at_prompt = True
                    self._read_reply(time.monotonic() + 0.1)  # the rest of the echo
                    since = len(self.printed)
                    self._write(restarts.pop(0))
                elif not self.printed:
                    self._write(_LEAVE_RAW_PROMPT)
        finally:
            self._patience_s = min(patience_s, 10)  # a scan or a handshake holds up a reply
