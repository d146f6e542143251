# mypy: ignore-errors
"""The parts of the ESP32's `machine` that the firmware uses, with an SHT3x or SHT4x on the I2C bus."""

import errno
import sys
import time

import world


class Pin:
    IN, OUT = 1, 3

    def __init__(self, number: int, mode: int = -1, pull: None = None, value: int = 0) -> None:
        self._cell = world.PINS + number
        if mode == Pin.OUT:
            self.value(value)
        elif mode == Pin.IN:
            world.write(self._cell, 0)

    def value(self, level: int) -> None:
        world.write(self._cell, 2 if level else 1)


class WDT:
    """The host watches the count of feeds, and resets the board."""

    def __init__(self, timeout: int = 5_000) -> None:
        world.write(world.WATCHDOG_MS, timeout)
        self.feed()

    def feed(self) -> None:
        world.write(world.FEEDS, (world.read(world.FEEDS) + 1) & 0xFFFFFF)


class RTC:
    """The host's clock is not the board's to set."""

    def datetime(self, fields: tuple) -> None:
        pass


class I2C:
    def __init__(self, bus: int, sda: Pin, scl: Pin, freq: int) -> None:
        self._raw = -1

    def writeto(self, address: int, data: bytes) -> int:
        if address != 0x44 or world.sensor_fault() == "pulled":
            raise OSError(errno.ENODEV)
        if (data == b"\x24\x00" or data == b"\xfd") and world.sensor_fault() != "frozen":
            self._raw = ((world.read(world.TEMPERATURE_UC) // 10_000 + 4_500) * 13_107 + 1_750) // 3_500
        return len(data)

    def readfrom_into(self, address: int, data: bytearray) -> None:
        fault, raw, self._raw = world.sensor_fault(), self._raw, -1
        if raw < 0 or fault == "pulled":  # a measurement can be read only once
            raise OSError(errno.ENODEV)
        crc = raw ^ 0xFF00
        for _ in range(16):
            crc = (crc << 1 ^ (0x3100 if crc & 0x8000 else 0)) & 0xFFFF
        data[0], data[1], data[2] = raw >> 8, raw & 0xFF, crc >> 8 ^ (fault == "bad-crc")
        if fault == "zeros":
            data[0] = data[1] = data[2] = 0


def unique_id() -> bytes:
    return world.chip_id


def reset_cause() -> int:
    return world.read(world.RESET_CAUSE)


def reset() -> None:
    while True:  # until the host restarts the board: no `finally` may run
        world.write(world.STAGE, world.RESETTING)
        time.sleep(1)


def soft_reset() -> None:
    sys.exit()
