"""The moves that a plan may use, and what each would do at each time.

A cohort's band is at a *level*: home, or shifted by one of a few sizes. A move is a command that pulses
a cohort or takes it to another level, or the end of a hold, which brings it home.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.planning.timeline import Timeline, Times
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command

HOME = 0
TOGETHER_S = 120  # short beside any house's cycle
_DISCOMFORT_COST = (
    0.1  # in switches, for an hour at 1 °C. It grows as the square, so that many homes share a shed
)
# In switches, down and up. Pulses balance each other only if the model is right, and how many compressors
# are free to start differs more from house to house than how many are free to stop.
_DOUBTED_PULSE_COSTS = (6, 40)


@dataclass(frozen=True)
class Curve:
    """A power between each time and the next, and none outside them."""

    bounds_s: NDArray[Any]
    power_kw: Floats

    @cached_property
    def _sums_kws(self) -> Floats:
        return np.concatenate(([0], np.cumsum(self.power_kw * np.diff(self.bounds_s))))

    def energy_kws(self, until_s: Times) -> Floats:
        energy_kws: Floats = np.interp(until_s, self.bounds_s, self._sums_kws)
        return energy_kws

    def means_kw(self, bounds_s: NDArray[Any]) -> Floats:
        means_kw: Floats = np.diff(self.energy_kws(bounds_s)) / np.diff(bounds_s)
        return means_kw


@dataclass(frozen=True)
class Move:
    """For the whole fleet. The arrays and the curves have one entry for each anchor."""

    command: Command | None  # None for the end of a hold
    source: int  # levels
    destination: int
    wear: float  # in extra switches per device
    anchors_s: Times  # when it was measured
    ready_s: Floats  # how long until the cohort may make its next move
    home_s: Floats  # after the end of a hold: how long until the band is home
    curves: list[Curve]  # the change from baseline, by the time since the move


@dataclass(frozen=True)
class Menu:
    moves: list[Move]
    held: list[Curve]  # for each level, the change from baseline while the fleet stays there
    prepared: int | None  # the level of pre-cooling or pre-heating

    def shift_c(self, level: int) -> float:
        commands = (move.command for move in self.moves if (move.source, move.destination) == (HOME, level))
        return next((command.shift_c or 0 for command in commands if command), 0)

    def effects_kw(self, move: Move, starts_s: Times, bounds_s: Times) -> Floats:
        """[start, interval]: the response, then the new level's own change, less the old level's."""
        starts_s = starts_s[:, None]
        ends_s = starts_s + move.curves[0].bounds_s[-1]
        energy_kws = self.held[move.destination].energy_kws(np.maximum(bounds_s, ends_s))
        energy_kws -= self.held[move.source].energy_kws(np.maximum(bounds_s, starts_s))
        for curve, unit in zip(move.curves, np.eye(len(move.curves)), strict=True):
            if (weights := np.interp(starts_s, move.anchors_s, unit)).any():
                energy_kws += weights * curve.energy_kws(bounds_s - starts_s)
        effects_kw: Floats = np.diff(energy_kws) / np.diff(bounds_s)
        return effects_kw


@dataclass(frozen=True)
class Offers:
    """Moves at many times: one entry a candidate."""

    move: NDArray[np.int64]  # its place in the menu
    source: NDArray[np.int64]
    destination: NDArray[np.int64]
    is_broadcast: NDArray[np.bool_]
    start_s: Times
    ready_s: Times  # when the cohort may make its next move
    home_s: Times  # when its band is home; 0 unless the move is a return
    pulse_end: NDArray[
        np.int64
    ]  # the same for SP-3s that end together and go the same way; 0 for other moves
    cost: Floats
    effects_kw: NDArray[np.float32]  # [candidate, interval]

    def keep(self, wanted: NDArray[np.bool_]) -> "Offers":
        return Offers(*(getattr(self, field.name)[wanted] for field in fields(self)))

    def doubting_pulses(self) -> "Offers":
        """For a plan that will be steered, whose model may be wrong."""
        doubts = np.select([self.pulse_end < 0, self.pulse_end > 0], _DOUBTED_PULSE_COSTS)
        return replace(self, cost=self.cost + doubts)


def offers_of(menu: Menu, line: Timeline) -> Offers:
    parts = []
    for number, move in enumerate(menu.moves):
        starts_s = line.starts_s if move.command or move.source == menu.prepared else line.returns_s
        if move.destination == menu.prepared:
            starts_s = line.prepare_starts_s
        ready_s, home_s = (
            starts_s + np.interp(starts_s, move.anchors_s, wait_s).astype(np.int64)
            for wait_s in (move.ready_s, move.home_s)
        )
        squares_c2 = menu.shift_c(move.destination) ** 2 - menu.shift_c(move.source) ** 2
        width_s, is_up = (
            (move.command.width_s or 0, move.command.direction == "up") if move.command else (0, False)
        )
        pulse_end = (1 + (starts_s + width_s) // TOGETHER_S) * (1 if is_up else -1) * (width_s > 0)
        kinds = (number, move.source, move.destination, move.command is not None)
        parts.append(
            (
                *(np.full(len(starts_s), kind) for kind in kinds),
                starts_s,
                ready_s,
                home_s * (move.command is None),
                pulse_end,
                move.wear + _DISCOMFORT_COST * squares_c2 * (line.bounds_s[-1] - starts_s) / 3600,
                menu.effects_kw(move, starts_s, line.bounds_s).astype(np.float32),
            )
        )
    return Offers(*(np.concatenate(column) for column in zip(*parts, strict=True)))
