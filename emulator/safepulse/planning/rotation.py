"""Which cohort takes the follower's next pulse."""

import numpy as np
from numpy.typing import NDArray

from safepulse.planning.cohorts import Slice, merged
from safepulse_device.command import POSITIONS
from safepulse_device.controller import DAY_S

# Positions are given out a block at a time, or cohorts would crumble into ever more broadcasts.
_BLOCK = POSITIONS // 64
# A cohort that is this far through its recovery answers roughly as a rested one, which beats no answer.
_LEAST_RECOVERY = 0.5
# Being allowed one use ahead of time costs one use a day, which a smaller cap cannot spare.
_LEAST_CAP_FOR_CREDIT = 12


class Rotation:
    """A position is free once it may take a pulse, and rested once it has recovered. Times are in steps."""

    def __init__(self, events_per_day: int, step_s: int) -> None:
        # A token bucket keeps every 24 hours within the cap, wherever the day of a device begins.
        uses_on_credit = int(events_per_day >= _LEAST_CAP_FOR_CREDIT)
        self._steps_per_use = DAY_S // max(1, events_per_day - uses_on_credit) // step_s + 1
        self._credit = uses_on_credit * self._steps_per_use
        self._paid_at = np.zeros(POSITIONS, np.int64)
        self._free_at = np.zeros(POSITIONS, np.int64)
        self._rested_at = np.zeros(POSITIONS, np.int64)
        self._in_hand: Slice = (0, 0)  # what is left of the block that is being given out

    def withhold(self, positions: Slice, until: int | NDArray[np.int64]) -> None:
        for steps in (self._free_at[slice(*positions)], self._rested_at[slice(*positions)]):
            np.maximum(steps, until, out=steps)

    def note_pulse(self, positions: Slice, start: int, width: int, recovery: int) -> None:
        """After `take`, and again if the pulse is cut short."""
        cohort = slice(*positions)
        recovered_enough_at = start + max(width, int(_LEAST_RECOVERY * recovery))
        self._free_at[cohort] = np.maximum(self._paid_at[cohort] - self._credit, recovered_enough_at)
        self._rested_at[cohort] = start + recovery

    def rested_at(self, positions: Slice) -> int:
        """With its uses paid for too, so that a follower that starts afresh then keeps within the cap."""
        cohort = slice(*positions)
        return int(max(self._rested_at[cohort].max(), self._paid_at[cohort].max()))

    def free_share(self, step: int) -> float:
        sample = self._free_at[::64]
        return np.count_nonzero(sample <= step) / len(sample)

    def take(self, count: int, step: int) -> list[Slice]:
        """That many free positions, or all there are, with the best rested first."""
        taken = []
        while count:
            low, high = self._in_hand
            if low == high:
                free = np.flatnonzero(self._free_at.reshape(-1, _BLOCK).max(axis=1) <= step)
                if not len(free):
                    break
                low = _BLOCK * int(free[self._rested_at.reshape(-1, _BLOCK).max(axis=1)[free].argmin()])
                high = low + _BLOCK
            split = min(high, low + count)
            self.withhold((low, split), step + 1)
            self._paid_at[low:split] = np.maximum(self._paid_at[low:split], step) + self._steps_per_use
            self._in_hand, count = (split, high), count - (split - low)
            taken.append((low, split))
        return merged(taken)
