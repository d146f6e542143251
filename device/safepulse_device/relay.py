"""The relay's pin, behind the minimum times in real milliseconds.

The controller counts whole seconds, so its 300 can be 299.1. This guard makes up the rest. It also protects
the equipment from a loop test, whose time runs faster than the world's.
"""

import sys
from time import ticks_diff, ticks_ms

from machine import Pin

from safepulse_device.settings import PINS

# Plain "esp32" is last, because the other names begin with it.
_USABLE_PINS = (
    ("esp32s3", bytes(PINS["esp32s3"][1])),
    ("esp32c3", bytes(PINS["esp32c3"][1])),
    ("esp32", bytes(PINS["esp32"][1])),
)


def release_pins() -> None:
    """Lets every pin that could be the relay's float, so that the relay's resistor opens it.

    Pins keep their level through a watchdog or software reset. The chip is asked for its name, as in
    "Generic ESP32S3 module with ESP32S3": the settings may be damaged, and one chip's relay pin is
    another's flash or USB.
    """
    part = sys.implementation._machine.split(" with ")[-1].replace("-", "").lower()
    for chip, pins in _USABLE_PINS:
        if part.startswith(chip):
            for pin in pins:
                try:
                    Pin(pin, Pin.IN, None)  # type: ignore[arg-type]  # None: no pull of the chip's own
                except ValueError:  # this board's build of MicroPython reserves it
                    pass
            return


class Relay:
    def __init__(self, pin: int, active_low: bool, min_off_s: int, min_on_s: int) -> None:
        self._off_level = int(active_low)
        self._pin = Pin(pin, Pin.OUT, value=self._off_level)  # the level first, so that it never glitches on
        self._minimum_ms = (min_off_s * 1_000, min_on_s * 1_000)
        self._write(0)

    def _write(self, closed: int) -> None:
        self._pin.value(closed ^ self._off_level)
        self.closed = closed
        self._switched_ms = ticks_ms()
        self._is_locked = True

    def follow(self, wanted: int, mode: int = 0) -> None:
        """Call on every pass: the lock must be seen to end before the ticks wrap. `mode` is for `Outputs`."""
        if self._is_locked and ticks_diff(ticks_ms(), self._switched_ms) > self._minimum_ms[self.closed]:
            self._is_locked = False
        if wanted != self.closed and not self._is_locked:
            self._write(wanted)

    def open_now(self) -> None:
        if self.closed:
            self._write(0)
        self._pin.value(self._off_level)  # even if an interrupt fell in the middle of a switch
