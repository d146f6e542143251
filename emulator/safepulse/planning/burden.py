"""Whose turn it is to bear a shift. A board's position never changes, so the turns must."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from safepulse.planning.cohorts import slice_of
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse_device.command import POSITIONS

# A command to scattered positions takes a broadcast for each run of them, so turns go by the block.
_TENTHS, _ROUNDS = 10, 4
_STRIDE = 3  # visits every tenth, and never two neighbours in a row


def degree_hours(commands: Iterable[Command]) -> Floats:
    """For each position: how far its band was shifted, times how long."""
    borne, shift_c, until_s = np.zeros((3, POSITIONS))
    for command in sorted(commands, key=lambda command: command.at_s):
        if command.hold_s or command.protocol == "cancel":
            cohort = slice(*slice_of(command))
            left_s = np.maximum(until_s[cohort] - command.at_s, 0)
            borne[cohort] -= np.abs(shift_c[cohort]) * left_s / 3600
            step_c = (command.shift_c or 0) * (1 if command.direction == "up" else -1)
            shift_c[cohort] = shift_c[cohort] * (left_s > 0) + step_c
            until_s[cohort] = command.at_s + (command.hold_s or 0)
            borne[cohort] += np.abs(shift_c[cohort]) * (command.hold_s or 0) / 3600
    return np.asarray(borne)


def turns(borne: Floats, day: int) -> NDArray[np.int64]:
    """Each position's place in the queue. Those that have borne least go first, and `day` breaks ties.

    Each round of the queue takes one block from every tenth of the fleet, so even one event is spread.
    """
    blocks = np.array_split(np.arange(POSITIONS), _TENTHS * _ROUNDS)
    by_block = np.array([borne[block].mean() for block in blocks]).round(2).reshape(_TENTHS, _ROUNDS)
    tenths, within = np.arange(_TENTHS), np.roll(np.arange(_ROUNDS), day)
    least_first = within[np.argsort(by_block[:, within], axis=1, kind="stable")]
    queue = []
    for number in range(_ROUNDS):
        tied = (_STRIDE * (tenths + _STRIDE * (day // _ROUNDS)) % _TENTHS)[:: -1 if number % 2 else 1]
        for tenth in tied[np.argsort(by_block.sum(axis=1)[tied], kind="stable")]:
            queue.append(blocks[tenth * _ROUNDS + least_first[tenth, number]][:: -1 if day % 2 else 1])
    return np.argsort(np.concatenate(queue))
