"""A small house on the board itself, with an LED in the relay's place, for `sensor = "simulated"`."""

from machine import Pin

from safepulse_device.compat import const
from safepulse_device.relay import Relay
from safepulse_device.state import MODE, SERVED_MODE, SETPOINT_UC
from safepulse_device.thermostat import Thermostat

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from safepulse_device.storage import Flash

# It moves by 0.1 °C a minute either way, for a cycle of 20 minutes.
_LOAD_UC = const(12_000_000)  # how far from the set point it would float
_READINGS_PER_TIME_CONSTANT = const(3_600)
_FIRST_OFFSET_UC = const(1_500_000)  # so that the LED is on for the first ten minutes
_SENSOR_STEP_UC = const(10_000)


class _ColourLed:
    """The addressable LED of Espressif's own boards, as a pin."""

    def __init__(self, pin: int) -> None:
        from neopixel import NeoPixel

        self._strip: Any = NeoPixel(Pin(pin), 1)
        self._level = -1

    def value(self, level: int) -> None:
        if level != self._level:
            self._level = level
            self._strip[0] = (0, 40, 0) if level else (0, 0, 0)
            self._strip.write()


class _Led(Relay):
    def __init__(self, pin: int, kind: str) -> None:
        super().__init__(pin, kind == "low", 0, 0)
        if kind == "rgb":
            self._pin = _ColourLed(pin)  # type: ignore[assignment]
            self.open_now()


class _Labelled(Thermostat):
    def status(self) -> "dict[str, Any]":
        status = super().status()
        status["simulated"] = True
        return status


class SimulatedRoom:
    """It is its own sensor. Having no compressor, it needs no minimum times and no rest after a boot."""

    def __init__(self, settings: "dict[str, Any]", flash: "Flash") -> None:
        settings["ha_name"] += " (simulated room)"
        self.led = _Led(settings["led_pin"], settings["led"])
        self.thermostat = _Labelled(dict(settings, min_off_s=0, min_on_s=0, dither=0), flash)
        self._state = state = self.thermostat.state
        self._middle_uc = state[SETPOINT_UC]
        self._offset_uc = state[MODE] * _FIRST_OFFSET_UC

    def start(self) -> bool:
        return True

    def read_uc(self, is_running: int) -> int:
        resting_uc = self._state[SERVED_MODE] * (-_LOAD_UC if is_running else _LOAD_UC)
        self._offset_uc += (resting_uc - self._offset_uc) // _READINGS_PER_TIME_CONSTANT
        return self._middle_uc + self._offset_uc // _SENSOR_STEP_UC * _SENSOR_STEP_UC
