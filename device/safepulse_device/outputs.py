"""A second relay or a reversing valve, and a fan. Loaded only if one of them is wired."""

from time import ticks_add, ticks_ms

from machine import Pin

from safepulse_device.compat import const
from safepulse_device.relay import Relay
from safepulse_device.state import COOL

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_PAUSE_S = const(5)  # for a compressor to come to a halt, and for a valve to travel


class Outputs(Relay):
    """Whatever it is told, it changes between heating and cooling only at the end of a real rest."""

    def __init__(self, settings: "dict[str, Any]") -> None:
        off_level = int(settings["relay_active_low"])
        self._cooler, self._valve, self._fan = [
            Pin(settings[key], Pin.OUT, value=off_level) if key in settings else None
            for key in ("cool_pin", "valve_pin", "fan_pin")
        ]
        self._is_valve_for_cooling = settings.get("valve_on") == "cool"
        self._mode = 0
        rest_s = max(settings["min_off_s"], _PAUSE_S)
        super().__init__(settings["relay_pin"], settings["relay_active_low"], rest_s, settings["min_on_s"])
        self._heater = self._pin

    def _write(self, closed: int) -> None:
        super()._write(closed)
        if self._fan:
            self._fan.value(closed ^ self._off_level)

    def follow(self, wanted: int, mode: int = 0) -> None:
        super().follow(wanted if mode == self._mode else 0)
        if mode == self._mode or self.closed or (self._is_locked and self._mode):
            return
        if self._valve:
            self._valve.value(((mode == COOL) == self._is_valve_for_cooling) ^ self._off_level)
        self._pin = (mode == COOL and self._cooler) or self._heater
        if not self._is_locked:
            self._switched_ms = ticks_add(ticks_ms(), 1_000 * _PAUSE_S - self._minimum_ms[0])
            self._is_locked = True
        self._mode = mode
