"""Runs under MicroPython: the rig, for tests in which real servers need real time to answer."""

import clock
from firmware_rig import Rig


class NetworkRig(Rig):
    @property
    def network(self):
        return self.status()["network"] or {"errors": {}, "broker": False, "connections": 0}

    def until(self, condition, pass_ms=20):
        for _ in range(20_000):
            clock.advance(pass_ms)
            self.elapsed_ms += pass_ms
            self.loop.run_once(0)
            if condition():
                return
            clock.real.sleep_ms(1)
        raise AssertionError(self.status())

    def until_error(self, name, pass_ms=20):
        self.until(lambda: name in self.network["errors"], pass_ms)
        return self.network["errors"][name]

    def until_connected(self):
        self.until(lambda: self.network["broker"])
