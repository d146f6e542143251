"""One home of a scenario, a step at a time, with all that its thermostat is told."""

from array import array

import numpy as np

from safepulse.fleet import delivery, hot_water, kernel, noise
from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse.scenario.model import Scenario
from safepulse_device import agenda
from safepulse_device import command as cmd
from safepulse_device.compat import Ints
from safepulse_device.state import CLOCK_S, POSITION

_CANDIDATES = 1_024  # of each group


def busiest_home(scenario: Scenario) -> int:
    """The first, of each group's first thousand, that is addressed by the most commands that it can obey."""
    best, first = (-1, 0), 0
    for index, group in enumerate(scenario.groups):
        draws = noise.Draws(scenario.seed, index, 0, min(group.devices, _CANDIDATES))
        positions = (draws.uniform("position") * cmd.POSITIONS).astype(int)
        counts = np.zeros(len(positions), int)
        for command in (each.encode() for each in scenario.commands if each.firmware <= group.firmware):
            counts += (command[cmd.COHORT_LOW] <= positions) & (positions < command[cmd.COHORT_HIGH])
        best = max(best, (int(counts.max()), -first - int(counts.argmax())))
        first += group.devices
    return -best[1]


class Home:
    """It lives exactly as it does in a run of the whole fleet. `number` counts from 0, through the groups."""

    def __init__(self, scenario: Scenario, number: int) -> None:
        index = 0
        while number >= scenario.groups[index].devices:
            number, index = number - scenario.groups[index].devices, index + 1
        self.group, self._lane = scenario.groups[index], number % noise.SHARERS
        self._shard = Shard(scenario, Span(index, number - self._lane, self._lane + 1))
        self._block, self._shared = self._shard.first_block()
        self._broadcasts = broadcast_table(scenario.commands)
        # Time 0 on the clock by which it follows its schedule. That of a late riser is slow.
        self.zero_unix_s = scenario.unix_s(index) // 60 * 60 - self.state[CLOCK_S]

    @property
    def overrides(self) -> int:
        return int(self._block["overrides"][self._lane])

    @property
    def state(self) -> Ints:
        return array("i", self._block["state"][self._lane].tolist())

    def temperature_c(self) -> float:
        return float(self._shard.temperature_c()[self._lane])

    def reading_uc(self) -> int:
        """What its sensor shows in the next step."""
        now_s = self._shard.step * int(self._shared["step_s"])
        with np.errstate(over="ignore"):  # the kernel would draw the water first, and now finds that done
            hot_water.take_draws(self._block, self._lane, self._shared, self._shard.draws, now_s)
        sensed_c = self._block["sensed_c" if self._shared["sensor_gain_c"] > 0 else "temp_c"][self._lane]
        return kernel.read_sensor_uc(self._shared, sensed_c)

    def dark_until_s(self, now_s: int) -> int | None:
        """The end of the outage that it is in, if any."""
        with np.errstate(over="ignore"):  # its hash wraps around
            has_power, until_s = delivery.power_supply(self._block, self._lane, self._shared, now_s)
        return None if has_power else until_s

    def arrivals(self) -> list[tuple[int, Ints]]:
        """The second at which each frame for its cohort reaches it, and that frame's row of broadcasts."""
        key, last_s, found = int(self._block["chance_key"][self._lane]), -(2**31), []
        for number, row in enumerate(array("i", row) for row in self._broadcasts.tolist()):
            with np.errstate(over="ignore"):
                arrival_s = max(last_s, delivery.own_arrival_s(self._shared, key, number, self._broadcasts))
            if cmd.addresses(row, self.state[POSITION]) and arrival_s <= row[agenda.EXPIRES_S]:
                found.append((last_s := arrival_s, row))
        return found

    def advance(self) -> None:
        self._shard.advance(1, self._broadcasts)
