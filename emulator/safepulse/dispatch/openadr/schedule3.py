"""When an OpenADR 3.1 event wants reports, and of which intervals: section 7.5 of the User Guide."""

import math
from bisect import bisect_right

from safepulse.dispatch.openadr.events3 import read_spans
from safepulse.dispatch.openadr.values import Json, UnfitError, length_s, moment_s

_OWN_S = 900  # where the intervals are ours to choose
_ENDLESS = 10**9
_MOST_INTERVALS = 20_000


class Schedule:
    """Intervals and reports are both numbered from 0."""

    def __init__(self, event: Json, descriptor: Json, now_means_unix_s: float) -> None:
        start, size, every, repeat = (
            int(default if descriptor.get(key) is None else descriptor[key])
            for key, default in (
                ("startInterval", -1),
                ("numIntervals", -1),
                ("frequency", -1),
                ("repeat", 1),
            )
        )
        period, spans = event.get("intervalPeriod") or {}, list(read_spans(event, now_means_unix_s))
        self._ids: list[int] = [each.get("id", n) for n, each in enumerate(event.get("intervals") or ())]
        self._cycle = [span[:2] for span in spans]
        whole_s = length_s(event.get("duration") or "PT0S")
        if not spans:  # they are implied
            first_s = moment_s(period.get("start") or "0001-01-01") or now_means_unix_s
            self._cycle = [(first_s, first_s + length_s(period.get("duration") or "PT0S"))]
            whole_s = whole_s or math.inf
        first_s = self._cycle[0][0]
        self._cycle_s = max(end_s for _, end_s in self._cycle) - first_s
        self._end_s = first_s + (whole_s or self._cycle_s)
        if not 0 < self._cycle_s < math.inf:  # no interval ever ends, so we report each quarter of an hour
            repeat = -1 if self._cycle_s or not every else repeat
            first_s, start, size, every = first_s // _OWN_S * _OWN_S, -1, 1, 1
            self._ids, self._cycle, self._cycle_s = [], [(first_s, first_s + _OWN_S)], _OWN_S
        self._count = bisect_right(range(_ENDLESS), False, key=lambda n: self.interval(n)[1] >= self._end_s)
        self._every = every if every > 0 else size if size > 0 else len(self._cycle)
        self._size = size if size > 0 else self._every
        if start < 0:
            is_periodic = every > 0 and repeat != 1
            self._last = max(self._every if is_periodic else len(self._cycle), self._size) - 1
        elif size <= 0 and every <= 0:  # from there to the end
            self._size = max(len(self._cycle) - start, 1)
            self._last = start + self._size - 1
        else:  # up to there, unless there are not so many before it
            self._last = start if size <= start + 1 else start + size - 1
        if self._size > _MOST_INTERVALS:
            raise UnfitError(f"a report would have over {_MOST_INTERVALS:,} intervals")
        fitting = max(math.ceil((self._count - 1 - self._last) / self._every), 0) + 1
        self.reports = min(fitting, repeat if repeat >= 0 else _ENDLESS) * (start < self._count > 0)

    def interval(self, n: int) -> tuple[int, float, float]:
        """Its id, start and end."""
        turn, index = divmod(n, len(self._cycle))
        from_s, until_s = (each_s + turn * self._cycle_s for each_s in self._cycle[index])
        return self._ids[index] if self._ids else n, from_s, min(until_s, self._end_s)

    def intervals(self, report: int) -> list[tuple[int, float, float]]:
        after = self._last + report * self._every + 1
        first = min(max(after - self._size, 0), self._count - 1)
        return [self.interval(n) for n in range(first, min(after, self._count))]

    def due_unix_s(self, report: int) -> float:
        return self.interval(min(self._last + report * self._every, self._count - 1))[2]

    def first_after(self, unix_s: float) -> int:
        """It is `reports` if none is due after then."""
        return bisect_right(range(self.reports), unix_s, key=self.due_unix_s)
