"""The live fleet's feeder meter: its mean power in kilowatts, as a bare number on an MQTT topic."""

import math

from safepulse.results.metrics import Floats
from safepulse_broker.connection import Connection

_EVERY_S = 10  # of the fleet's time
_MOST_A_SECOND = 20  # of the wall clock's


class Meter(Connection):
    def __init__(self, url: str, fleet: str, topic: str, step_s: int, speed: float) -> None:
        super().__init__(url, fleet)
        self.topic = topic
        self._least_steps = math.ceil(max(_EVERY_S, speed / _MOST_A_SECOND) / step_s)
        self._sum_kw, self._steps = 0.0, 0

    def measure(self, power_kw: Floats) -> None:
        """Give it each step once. Nothing is kept for a broker that is away: a late reading would mislead."""
        self._sum_kw += float(power_kw.sum())
        self._steps += len(power_kw)
        if self._steps >= self._least_steps:
            if self.is_ready:
                self._client.publish(self.topic, f"{self._sum_kw / self._steps:.3f}")
            self._sum_kw, self._steps = 0.0, 0
