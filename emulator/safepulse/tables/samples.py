"""One quantity against time: what weather, draws, targets and signals have in common."""

import re
from dataclasses import dataclass, replace

import numpy as np

from safepulse.tables import dates
from safepulse.tables.grid import Grid
from safepulse.tables.rows import Floats
from safepulse.tables.timeline import Timeline
from safepulse.units import format_duration, parse_duration_s
from safepulse_device.errors import InputError

LONG_GAP_ROWS = 10


@dataclass(frozen=True)
class Series:
    time_s: Floats  # elapsed times keep their own zero; dates count from the first row
    values: Floats
    unit: str
    note: str


@dataclass(frozen=True)
class Samples:
    line: Timeline
    values: Floats
    note: str
    lengths_s: Floats | float = 0  # of each row but the last, where some may be longer than the usual one

    def noting(self, remark: str) -> "Samples":
        """With more in its note, before any warning."""
        return replace(self, note=re.sub("(?=; warning: )|$", lambda _: f"; {remark}", self.note, count=1))

    def long_gaps(self, longest_s: float | None = None) -> list[int]:
        """The entries after which one begins."""
        limits_s = longest_s or LONG_GAP_ROWS * np.maximum(self.line.spacing_s, self.lengths_s)
        return [int(entry) for entry in np.flatnonzero(np.diff(self.line.time_s) > limits_s)]

    def as_series(self, grid: Grid, unit: str, gaps: list[int], mend: str = "") -> Series:
        if gaps:
            cause = f"{self.describe_gap(gaps[0])}; fill the gap, or keep one side of it{mend}"
            grid.refuse(cause, int(self.line.rows[gaps[0]]))
        return Series(self.line.elapsed_s, self.values, unit, self.note)

    def describe_gap(self, entry: int) -> str:
        length = format_duration(round(self.line.time_s[entry + 1] - self.line.time_s[entry]))
        return f"has no values for {length}, from {self.line.spell(entry)} to {self.line.spell(entry + 1)}"


def collect(
    grid: Grid, line: Timeline, column: int, values: Floats, unit: str, allow_steps: bool = False
) -> Samples:
    """Without empty cells and repeated rows. `allow_steps` lets one time have two values."""
    is_filled = np.isfinite(values[line.rows])
    empty = int(np.count_nonzero(~np.trim_zeros(is_filled)))
    line = line.keep(is_filled)
    is_new_time, is_new_value = (
        np.append(True, each[1:] != each[:-1])[: len(each)] for each in (line.time_s, values[line.rows])
    )
    if not allow_steps and len(clashes := np.flatnonzero(~is_new_time & is_new_value)):
        entry = int(clashes[0])
        are_days = line.is_dated and not (line.clock_s % dates.DAY_S).any()
        mend = "if a day has several rows, say how far apart with `interval`" if are_days else "remove one"
        grid.refuse(f"{line.spell(entry)} comes twice, with different values; {mend}", int(line.rows[entry]))
    line = line.keep(is_new_time | is_new_value)
    if not line.spacing_s:
        grid.refuse(f"needs values at two times or more in {grid.name(column)}")
    times = " and ".join(map(grid.name, line.columns)) if len(line.columns) < 3 else "the date's columns"
    note = (
        f"{grid.name(column)}{f' in {unit}' if unit else ''}, "
        f"against {times or f'a row every {line.spacing_s:g} s'}; "
        f"{len(line.rows):,} rows {line.span}"
    )
    note += "; a typical year" * (line.is_typical and not line.has_year)
    note += f"; {empty:,} empty cell{'s' * (empty > 1)} passed over" * bool(empty)
    note += "; allowing for daylight saving" * bool(np.ptp(line.time_s - line.clock_s))
    return Samples(line, values[line.rows], grid.note(note))


def step_means(time_s: Floats, values: Floats, longest_s: float, edges_s: Floats) -> Floats:
    """Each value holds until the next, if that comes within `longest_s`. NaN where too little is known."""
    lengths_s = np.diff(time_s, append=time_s[-1] + min(longest_s / 1.5, edges_s[1] - edges_s[0]))
    is_known = np.isfinite(values) & (lengths_s <= longest_s)
    bounds_s = np.append(time_s[0], time_s[0] + np.cumsum(lengths_s))
    total, known_s = (
        np.diff(np.interp(edges_s, bounds_s, np.append(0, np.cumsum(np.where(is_known, each, 0)))))
        for each in (values * lengths_s, lengths_s)
    )
    return np.where(known_s > 0.7 * np.diff(edges_s), total / known_s.clip(1e-9), np.nan)


def locate_s(line: Timeline, start: str) -> float | None:
    """Where a scenario's `start` is on a table's timeline, or None if the table does not reach it."""
    if not line.is_dated:
        try:
            clocks_s = [float(parse_duration_s(start))]
        except ValueError:
            day, seconds_s = dates.parse_start(start)
            clocks_s = [] if day else [seconds_s]
    else:
        day, seconds_s = dates.parse_start(start)
        first, last = (dates.as_date(line.clock_s[end]) for end in (0, -1))
        has_year = dates.has_year(day)
        if has_year and (line.is_typical or not line.has_year):
            day, has_year = f"{dates.as_date(dates.parse_day_s(day, 'mdy') or dates.DAY_S):%m-%d}", False
        years = range(first.year, first.year + 1 if line.is_typical else last.year + 1)
        days_s = {dates.parse_day_s(day or first.isoformat(), "mdy", year) for year in years}
        clocks_s = [day_s + seconds_s for day_s in days_s if day_s]
    # A first row may be stamped with the end of its interval.
    inside_s = [s for s in clocks_s if line.clock_s[0] - line.spacing_s <= s <= line.clock_s[-1]]
    if len(inside_s) > 1:
        raise InputError(f"start: {start!r} comes in more than one year of the file; put the year first")
    if not inside_s:
        return None
    entry = int(np.argmax(line.clock_s >= inside_s[0]))
    return float(inside_s[0] + line.time_s[entry] - line.clock_s[entry])
