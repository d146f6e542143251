"""Each row's place in true elapsed time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import clocks, dates, stamps
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid
from safepulse.tables.rows import Floats, Ints
from safepulse.units import format_duration, parse_duration_s


@dataclass(frozen=True)
class Timeline:
    """One entry for each row that is kept, in order of time."""

    columns: list[int]
    rows: Ints
    clock_s: Floats  # as the file says it
    time_s: Floats  # the same, but running evenly through a change to or from daylight saving
    is_dated: bool
    is_typical: bool = False  # a year that stands for any, and may be put together from months of several
    has_year: bool = False  # without one, dates lie in a year that stands in

    @cached_property
    def spacing_s(self) -> float:
        return clocks.usual_spacing_s(self.time_s)

    @property
    def elapsed_s(self) -> Floats:
        """Elapsed times keep their own zero; dates count from the first row."""
        return self.time_s - self.time_s[0] if self.is_dated else self.time_s

    def spell(self, entry: int) -> str:
        clock_s = self.clock_s[entry]
        if self.is_typical and clock_s == self.clock_s[-1] and clock_s % DAY_S == 0:
            return dates.spell(clock_s - DAY_S, self.has_year).replace("00:00", "24:00")
        if self.is_dated:
            return dates.spell(clock_s, self.has_year)
        return "-" * int(clock_s < 0) + format_duration(round(abs(clock_s)))

    @property
    def span(self) -> str:
        return f"from {self.spell(0)} to {self.spell(-1)}"

    def keep(self, wanted: NDArray[np.bool_]) -> "Timeline":
        if wanted.all():
            return self
        return replace(self, rows=self.rows[wanted], clock_s=self.clock_s[wanted], time_s=self.time_s[wanted])


def evenly_spaced(grid: Grid, interval_s: int) -> Timeline:
    time_s = interval_s * np.arange(len(grid.rows), dtype=np.float64)
    return Timeline([], np.arange(len(time_s)), time_s, time_s, False)


def read_timeline(
    grid: Grid, columns: list[int], dates_matter: bool = False, in_runs: bool = False, in_order: bool = False
) -> Timeline:
    """`in_runs` is for a table whose times start again, once for each device.

    `in_order` takes a day's times as they come, however far apart: 18:00 and then 07:00 is one night.
    """
    if not columns:
        if not grid.source.interval:
            grid.refuse(
                "has no column of times; name it with `time_column`, "
                'or say how far apart the rows are with `interval`, as in "15min"'
            )
        return evenly_spaced(grid, parse_duration_s(grid.source.interval))
    clock_s, zones_s, is_dated = stamps.read_clock_s(grid, columns, dates_matter, in_order)
    has_year, rows = is_dated and stamps.has_year(grid, columns), np.arange(len(clock_s), dtype=np.int32)
    goes_on, goes_back = clock_s[1:] > clock_s[:-1], clock_s[1:] < clock_s[:-1]
    leaps = np.abs(np.diff(clock_s)) > 300 * DAY_S
    over_new_year = leaps & (in_order and is_dated and not has_year)
    if np.count_nonzero(goes_back ^ over_new_year) > np.count_nonzero(goes_on ^ over_new_year):
        rows, clock_s, zones_s = rows[::-1], clock_s[::-1], zones_s[::-1]
    is_typical = is_dated and not in_runs and (grid.is_typical or bool(leaps.any()))
    if is_typical and not (grid.is_typical and clocks.is_own_year(clock_s) and goes_on.all()):
        moved_s = clocks.in_one_year(clock_s)
        kept = np.isfinite(moved_s)
        if is_typical := bool(kept.any() and (np.diff(moved_s[kept]) > 0).all()):
            rows, clock_s, zones_s, has_year = rows[kept], moved_s[kept], zones_s[kept], False
    if is_dated and not (has_year or is_typical or in_runs):
        clock_s = clocks.through_new_year_s(clock_s)
    time_s = clock_s
    is_nearly_sorted = np.count_nonzero(clock_s[1:] < clock_s[:-1]) <= 1 + np.ptp(clock_s) // (300 * DAY_S)
    if np.ptp(zones_s):
        time_s = clock_s - (zones_s - zones_s[0])
    elif is_dated and is_nearly_sorted and not (is_typical or in_runs):
        time_s = clocks.through_daylight_saving_s(clock_s)
    order = np.argsort(time_s, kind="stable") if (time_s[1:] < time_s[:-1]).any() else slice(None)
    return Timeline(columns, rows[order], clock_s[order], time_s[order], is_dated, is_typical, has_year)
