"""Which slices of the fleet are rested, and when the others will be."""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import NDArray

from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.command import COHORT_HIGH, COHORT_LOW, POSITIONS
from safepulse_device.controller import DAY_S

Slice = tuple[int, int]  # positions, from and before
Positions = NDArray[np.intp]
NEVER_S = 2**40


def as_cohort(positions: Slice) -> list[float]:
    """Six decimals name a position exactly."""
    return [round(position / POSITIONS, 6) for position in positions]


def slice_of(command: Command) -> Slice:
    fields = command.encode()
    return fields[COHORT_LOW], fields[COHORT_HIGH]


def merged(slices: list[Slice]) -> list[Slice]:
    joined: list[Slice] = []
    for low, high in sorted(slices):
        if joined and joined[-1][1] == low:
            low = joined.pop()[0]
        joined.append((low, high))
    return joined


def runs(positions: Positions) -> list[Slice]:
    ordered = np.sort(positions)
    pieces = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return [(int(piece[0]), int(piece[-1]) + 1) for piece in pieces if len(piece)]


def daily_cap(scenario: Scenario) -> int:
    """The lowest `events_per_day`, among the groups that take any command at all."""
    return min((group.events_per_day for group in scenario.groups if group.events_per_day), default=0)


class Roster:
    """For each position: when it is next rested, and how many of its day's commands it has had."""

    def __init__(self, cap: int) -> None:
        self.cap = cap
        self.rested_s = np.zeros(POSITIONS, np.int64)
        self.uses = np.zeros(POSITIONS, np.int64)
        self.turn = np.arange(POSITIONS)  # the lower, the sooner a position is asked to bear a shift
        # For a plan that takes over from one under way: where each band is, from when and until when
        self.level = np.zeros(POSITIONS, np.int64)
        self.settled_s = np.zeros(POSITIONS, np.int64)
        self.hold_until_s = np.zeros(POSITIONS, np.int64)

    def after(self, commands: Iterable[Command], from_s: int = 0) -> Self:
        """A copy that knows of earlier commands. Those more than a day before `from_s` are off the count."""
        roster = copy.deepcopy(self)
        for command in sorted(commands, key=lambda command: command.at_s):
            cohort = slice(*slice_of(command))
            rested_s = roster.rested_s[cohort]
            if command.protocol == "cancel":
                np.minimum(rested_s, command.free_s, out=rested_s)
                continue
            roster.uses[cohort] += command.at_s > from_s - DAY_S
            if command.hold_s and command.rested_s is not None:  # it takes the place of the shift before it
                rested_s[:] = command.free_s
            else:
                np.maximum(rested_s, command.free_s, out=rested_s)
        return roster

    def keeping_back(self, share: float) -> Self:
        """A copy that never hands out the positions whose turn is last."""
        roster = copy.deepcopy(self)
        roster.rested_s[self.turn >= round((1 - share) * POSITIONS)] = NEVER_S
        return roster

    @property
    def uses_left(self) -> float:
        """On the fleet's average."""
        return float(np.maximum(self.cap - self.uses, 0).mean())

    def rested_shares(self, times_s: NDArray[np.int64]) -> NDArray[np.float64]:
        """The share of the fleet that could take a command by each time."""
        return np.searchsorted(np.sort(self.rested_s[self.uses < self.cap]), times_s, "right") / POSITIONS

    def take(
        self, now_s: int, count: int, until_s: int, uses_needed: int = 1, *, is_pulse: bool = False
    ) -> Positions:
        """That many rested positions, or all there are. The least used go first, which spreads the wear.

        A pulse costs little comfort, so it leaves the positions whose turn is first to the shifts.
        """
        free = np.flatnonzero((self.rested_s <= now_s) & (self.uses + uses_needed <= self.cap))
        order = self.uses[free] * POSITIONS + self.turn[free] * (-1 if is_pulse else 1)
        taken = free[np.argsort(order, kind="stable")[:count]]
        self.rested_s[taken] = until_s
        self.uses[taken] += 1
        return taken
