# mypy: ignore-errors
"""The ESP32's `onewire`, with one DS18B20 on the bus, byte by byte."""

from time import ticks_diff, ticks_ms

import world

_POWER_ON = b"\x50\x05\x4b\x46\x7f\xff\x0c\x10\x00"  # 85 °C
_CONVERSION_MS = 750


class OneWire:
    signals_busy = True  # False makes it the clone that never does
    disturbed_bits = 0  # so many of the next single bits are read inverted

    def __init__(self, pin: object) -> None:
        self._pad = bytearray(_POWER_ON)
        self._count = self._function = self._started_ms = 0
        self._is_converting = False

    def _hold(self, sixteenths: int) -> None:
        self._pad[0], self._pad[1] = sixteenths & 0xFF, sixteenths >> 8 & 0xFF

    def _lose_supply(self, sixteenths: int) -> None:
        for place in range(9):
            self._pad[place] = _POWER_ON[place]
        self._hold(sixteenths)
        self._is_converting = False

    def reset(self) -> bool:
        fault = world.sensor_fault()
        self._count = self._function = 0
        if self._is_converting and ticks_diff(ticks_ms(), self._started_ms) >= _CONVERSION_MS:
            self._is_converting = False
            self._hold(0x7FF if fault == "failed" else (world.read(world.TEMPERATURE_UC) + 31_250) // 62_500)
            if (
                fault == "power-on" or fault == "clone-power-on"
            ):  # the supply sags under the conversion's load
                self._lose_supply(85 * 16 if fault == "power-on" else 25 * 16)
        if fault == "pulled":
            self._lose_supply(85 * 16)
        return fault != "pulled"

    def writebyte(self, byte: int) -> None:
        self._count += 1
        if self._count == 1 and byte != 0xCC:  # only Skip ROM selects it
            self._count = 9
        elif self._count == 2:
            self._function = byte
            if byte == 0x44 and world.sensor_fault() != "frozen":
                self._is_converting, self._started_ms = True, ticks_ms()
        elif self._function == 0x4E and self._count <= 5:
            self._pad[self._count - 1] = byte

    def readbit(self) -> int:
        bit = 0 if self._is_converting and self.signals_busy else 1
        if OneWire.disturbed_bits:
            OneWire.disturbed_bits -= 1
            return 1 - bit
        return bit

    def readinto(self, data: bytearray) -> None:
        fault, pad = world.sensor_fault(), self._pad
        pad[8] = self.crc8(pad, 8)
        for place in range(9):
            data[place] = 0 if fault == "zeros" else pad[place] if self._function == 0xBE else 0xFF
        if fault == "bad-crc":
            data[0] ^= 0x40

    def crc8(self, data: bytearray, length: int = 9) -> int:
        crc = 0
        for place in range(length):
            crc ^= data[place]
            for _ in range(8):
                crc = crc >> 1 ^ (0x8C if crc & 1 else 0)
        return crc
