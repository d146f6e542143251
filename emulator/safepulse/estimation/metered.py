"""A meter's rows on the local clock, and their means over the same hours of many days."""

from dataclasses import dataclass

import numpy as np

from safepulse.tables.dates import DAY_S
from safepulse.tables.numbers import Floats

_LEAST_COVER = 0.5


@dataclass(frozen=True)
class Metered:
    """Rows may be missing or NaN, and an hour may come twice when the clocks go back."""

    clock_s: Floats  # where each row begins, as `tables.dates` counts
    step_s: float  # how long a row lasts
    power_kw: Floats
    outdoor_c: Floats | None = None

    def means(self, values: Floats, edges_s: Floats, days: Floats) -> Floats:
        """A row for each of `days` later, and a column between each two edges. NaN where little is known."""
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(self.clock_s[known], kind="stable")]
        begins_s = self.clock_s[known] - edges_s[0]
        at_s = edges_s - edges_s[0] + DAY_S * days[:, None]
        ended, begun = (np.searchsorted(begins_s, each_s) for each_s in (at_s - self.step_s, at_s))

        def integral(heights: Floats) -> Floats:
            sums, moments = (np.append(0, np.cumsum(each)) for each in (heights, heights * begins_s))
            under_way = at_s * (sums[begun] - sums[ended]) - (moments[begun] - moments[ended])
            totals: Floats = np.diff(self.step_s * sums[ended] + under_way)
            return totals

        covered_s = integral(np.ones(len(known)))
        is_known = covered_s >= _LEAST_COVER * np.diff(edges_s)
        return np.where(is_known, integral(values[known]) / np.maximum(covered_s, 1e-9), np.nan)

    def whole_rows(self, from_s: float, until_s: float) -> tuple[float, float]:
        """The part of a span that rows fill. One that straddles an end would mix the event with its edge."""
        if self.step_s <= 60:
            return from_s, until_s
        row_s = float(self.clock_s[np.abs(self.clock_s - from_s).argmin()])
        return from_s + (row_s - from_s) % self.step_s, until_s - (until_s - row_s) % self.step_s
