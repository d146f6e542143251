"""Temperature sensors. A poll collects one conversion and starts the next, so it never waits for either."""

from time import sleep_ms, ticks_add, ticks_diff, ticks_ms

from machine import I2C, Pin

from safepulse_device.compat import const
from safepulse_device.controller import NO_READING_UC, TOO_COLD_UC, TOO_HOT_UC

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Protocol

    class Sensor(Protocol):
        def start(self) -> bool: ...

        def read_uc(self, is_running: int) -> int: ...


_PERIOD_MS = const(2_000)  # a DS18B20 needs 750 ms; converting without a pause would warm it

_SKIP_ROM = const(0xCC)
_CONVERT = const(0x44)
_WRITE_SCRATCHPAD = const(0x4E)
_READ_SCRATCHPAD = const(0xBE)
# Written to the two alarm registers, which a loss of supply reloads from the chip's EEPROM.
_MARK_HIGH = const(0x2D)
_MARK_LOW = const(0xD2)
_TWELVE_BITS = const(0x7F)
_POWER_ON_SIXTEENTHS = const(85 * 16)
_SIGNALS_BUSY = const(2)  # conversions in a row that must show it: no disturbance lasts from one to the next
# One value, from a chip that gives no other sign of life: for 3 h at rest, as a tank can take an hour to
# lose one step, or for half an hour of running.
_MOST_REPEATS = const(5_400)
_RUNNING_REPEATS = const(6)

_SHT_ADDRESS = const(0x44)
_SHT3X_MEASURE = b"\x24\x00"  # high repeatability, no clock stretching
_SHT4X_MEASURE = b"\xfd"  # high precision
_SHT_POLYNOMIAL = const(0x131)


class Ds18b20:
    """One sensor on the bus, with its own supply wire."""

    def __init__(self, pin: int) -> None:
        from onewire import OneWire

        self._bus: Any = OneWire(Pin(pin))  # its stub has no types
        self._data = bytearray(9)
        self._is_busy = False  # with this conversion. One family of clones never shows it
        self._may_be_reset = True  # it may have lost its supply, and not converted since
        self._busy_score = self._sixteenths = self._repeats = 0

    def _send(self, function: int) -> bool:
        if not self._bus.reset():
            self._may_be_reset = True
            return False
        self._bus.writebyte(_SKIP_ROM)
        self._bus.writebyte(function)
        return True

    def start(self) -> bool:
        if not self._send(_WRITE_SCRATCHPAD):
            return False
        self._bus.writebyte(_MARK_HIGH)
        self._bus.writebyte(_MARK_LOW)
        self._bus.writebyte(_TWELVE_BITS)
        if not self._send(_CONVERT):
            return False
        sleep_ms(2)  # time for a slow chip to show that it is busy
        self._is_busy = not (self._bus.readbit() or self._bus.readbit())  # one bit may be disturbed
        if self._is_busy:
            self._busy_score = min(self._busy_score + 1, _SIGNALS_BUSY + 1)
        elif self._busy_score < _SIGNALS_BUSY:
            self._busy_score = 0
        return True

    def read_uc(self, is_running: int = 1) -> int:
        data = self._data
        if not self._send(_READ_SCRATCHPAD):
            return NO_READING_UC
        self._bus.readinto(data)
        if self._bus.crc8(data):
            return NO_READING_UC
        # The marks unmask what has a good CRC: nine zeros, and any power-on value, such as a clone's 25 °C.
        if data[2] != _MARK_HIGH or data[3] != _MARK_LOW:
            self._may_be_reset = True
            return NO_READING_UC
        sixteenths = ((data[1] << 8 | data[0]) ^ 0x8000) - 0x8000
        has_converted = self._is_busy and self._busy_score >= _SIGNALS_BUSY
        # A chip that takes the marks but does not convert still holds its power-on value.
        is_power_on = sixteenths == _POWER_ON_SIXTEENTHS and self._may_be_reset and not has_converted
        if is_power_on or abs(sixteenths) > 125 * 16:
            return NO_READING_UC
        self._may_be_reset = False
        if has_converted or sixteenths != self._sixteenths:
            self._sixteenths = sixteenths
            self._repeats = 0
            if self._busy_score and not self._is_busy:
                self._busy_score -= 1  # new values without the signal: a clone has taken its place
        elif self._repeats < _MOST_REPEATS:
            self._repeats += _RUNNING_REPEATS if is_running else 1
        is_alive = self._is_busy if self._busy_score >= _SIGNALS_BUSY else self._repeats < _MOST_REPEATS
        return sixteenths * 62_500 if is_alive else NO_READING_UC


class Sht:
    def __init__(self, kind: str, sda_pin: int, scl_pin: int) -> None:
        self._bus = I2C(0, sda=Pin(sda_pin), scl=Pin(scl_pin), freq=100_000)
        self._measure = _SHT3X_MEASURE if kind == "sht3x" else _SHT4X_MEASURE
        self._data = bytearray(3)  # the humidity that follows is left unread

    def start(self) -> bool:
        return self._bus.writeto(_SHT_ADDRESS, self._measure) == len(self._measure)

    def read_uc(self, is_running: int = 1) -> int:
        self._bus.readfrom_into(_SHT_ADDRESS, self._data)
        crc = 0xFF
        for byte in self._data:
            crc ^= byte
            for _ in range(8):
                crc = crc << 1 ^ _SHT_POLYNOMIAL if crc & 0x80 else crc << 1
        if crc:
            return NO_READING_UC
        # -45 + 175 * raw / 65535 degrees, in hundredths, with the fraction reduced to stay a small integer
        raw = self._data[0] << 8 | self._data[1]
        return ((raw * 3_500 + 6_553) // 13_107 - 4_500) * 10_000


class Thermometer:
    """Holds the last good reading and its uptime. The controller decides when that is too old."""

    def __init__(self, sensor: "Sensor") -> None:
        self.reading_uc = NO_READING_UC
        self.read_at_s = 0
        self._sensor = sensor
        self._is_converting = False
        self._started_ms = ticks_add(ticks_ms(), -_PERIOD_MS)  # the first poll starts a conversion

    def poll(self, now_s: int, is_running: int = 1) -> None:
        """While the equipment `is_running`, a reading that never changes is doubted sooner."""
        if ticks_diff(ticks_ms(), self._started_ms) < _PERIOD_MS:
            return
        try:
            if self._is_converting:
                self._is_converting = False
                reading_uc = self._sensor.read_uc(is_running)
                if TOO_COLD_UC < reading_uc < TOO_HOT_UC:
                    self.reading_uc = reading_uc
                    self.read_at_s = now_s
            self._is_converting = self._sensor.start()
        except OSError:  # how I2C reports a missing sensor
            pass
        self._started_ms = ticks_ms()
