"""Runs under MicroPython: the firmware's loop on the simulated board, with a clock that the test moves."""

import json
from binascii import unhexlify

import clock
import world

clock.install(0)

from safepulse_device.loop import Loop  # noqa: E402

UNIX_S = 1_800_000_000


class Rig:
    def __init__(self, temperature_c=25):
        self.elapsed_ms = 0
        self.switches = []  # (real milliseconds, level of the relay's pin)
        self.set_temperature(temperature_c)
        self.power_up()

    def power_up(self):
        world.cells[world.PINS + 26] = self._level = 0
        self.loop = Loop("test")

    def set_temperature(self, temperature_c):
        world.cells[world.TEMPERATURE_UC] = round(temperature_c * 1_000_000)

    def set_sensor(self, fault):
        world.cells[world.SENSOR_FAULT] = world.SENSOR_FAULTS.index(fault)

    @property
    def pin(self):
        return world.cells[world.PINS + 26] - 1

    def run(self, seconds, pass_ms=1_000):
        for _ in range(seconds * 1_000 // pass_ms):
            clock.advance(pass_ms)
            before_ms = clock.ticks_ms()
            self.loop.run_once(0)
            self.elapsed_ms += pass_ms + clock.ticks_diff(clock.ticks_ms(), before_ms)
            if self.pin != self._level:
                self._level = self.pin
                self.switches.append((self.elapsed_ms, self.pin))

    def seconds_until(self, level, most_s=2_000):
        for seconds in range(most_s):
            if self.pin == level:
                return seconds
            self.run(1)
        return None

    def receive(self, frame_hex):
        return self.loop.thermostat.receive(unhexlify(frame_hex), UNIX_S + self.elapsed_ms // 1_000)

    def status(self):
        return self.loop.act("status", "")


def show(*values):
    print(json.dumps(values))
