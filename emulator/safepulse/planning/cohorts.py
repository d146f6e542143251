"""Which slices of the fleet are rested, and when the others will be."""

import heapq

from safepulse_device.command import POSITIONS

Slice = tuple[int, int]  # positions, from and before


def as_cohort(positions: Slice) -> list[float]:
    """Six decimals name a position exactly."""
    return [round(position / POSITIONS, 6) for position in positions]


def merged(slices: list[Slice]) -> list[Slice]:
    joined: list[Slice] = []
    for low, high in sorted(slices):
        if joined and joined[-1][1] == low:
            low = joined.pop()[0]
        joined.append((low, high))
    return joined


class Roster:
    """Hands out rested slices. Call it in order of time."""

    def __init__(self) -> None:
        self._rested: list[Slice] = [(0, POSITIONS)]
        self._resting: list[tuple[int, Slice]] = []

    def take(self, now_s: int, positions: int) -> list[Slice]:
        """As few slices as hold that many positions, or all that is rested."""
        while self._resting and self._resting[0][0] <= now_s:
            self._rested.append(heapq.heappop(self._resting)[1])
        self._rested = sorted(merged(self._rested), key=lambda ends: ends[1] - ends[0])
        taken = []
        while positions > 0 and self._rested:
            low, high = next(
                (ends for ends in self._rested if ends[1] - ends[0] >= positions), self._rested[-1]
            )
            self._rested.remove((low, high))
            if high - low > positions:
                self._rested.append((low + positions, high))
            taken.append((low, min(high, low + positions)))
            positions -= high - low
        return taken

    def rest(self, positions: Slice, until_s: int) -> None:
        heapq.heappush(self._resting, (until_s, positions))
