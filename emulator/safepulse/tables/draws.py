"""A schedule of hot-water draws, as a flow or as a volume for each row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import numbers
from safepulse.tables.dates import DAY_S, parse_start
from safepulse.tables.grid import Grid, read_grid
from safepulse.tables.intervals import from_beginnings, with_clock_hours
from safepulse.tables.long import one_series
from safepulse.tables.numbers import Floats
from safepulse.tables.samples import collect, locate_s
from safepulse.tables.source import Source
from safepulse.tables.timeline import Timeline, check_is_local, read_timeline

_GALLON_L = 3.785411784
_LITRE, _GALLON = r"(l|lit(re|er)s?)( per)?", r"(gal|gallons?)( per)?"
_UNITS = {
    rf"{_LITRE} min(ute)?|lpm": "L/min",
    rf"{_LITRE} (s|sec)": "L/s",
    rf"{_LITRE} (h|hr|hour)": "L/h",
    rf"{_GALLON} min(ute)?|gpm": "gal/min",
    rf"{_GALLON} (h|hr|hour)|gph": "gal/h",
    _LITRE: "L",
    _GALLON: "gal",
}
_SECONDS_IN = {"s": 1, "min": 60, "h": 3600}
_TIME_UNITS = {r"s|secs?|seconds": "s", r"mins?|minutes": "min", r"h|hours": "h"}
_HEADINGS = (r".*(water|draw|flow|volume).*",)


@dataclass(frozen=True)
class DrawSchedule:
    """It repeats after `period_s`, in whole days. Times count from the midnight before its first row."""

    time_s: NDArray[np.int64]
    litres: Floats
    period_s: int
    line: Timeline
    note: str

    def offset_s(self, start: str | None) -> int:
        """By the date if the file has it, and otherwise by the time of day."""
        if start is None:
            return 0
        found_s = locate_s(self.line, start)
        return round(parse_start(start)[1] if found_s is None else found_s - _midnight_s(self.line))


def _midnight_s(line: Timeline) -> float:
    return float(line.time_s[0] // DAY_S * DAY_S)


def _read_lengths_s(grid: Grid) -> Floats | None:
    """How long each row's flow lasts, where a column says so."""
    if not (found := grid.matching(r"(.* )?(duration|length)( .*)?")):
        return None
    unit = numbers.unit_in(grid.headings[found[0]], _TIME_UNITS)
    if not unit:
        grid.refuse(f"{grid.name(found[0])} has no unit; put s, min or h in its heading")
    lengths = np.nan_to_num(numbers.read_numbers(grid, found[0]))
    numbers.check_range(grid, found[0], lengths, 0, DAY_S / _SECONDS_IN[unit], "a draw lasts a day at most")
    grid.heeded.add(found[0])
    return lengths * _SECONDS_IN[unit]


def read_draws(source: Source) -> DrawSchedule:
    grid = read_grid(source)
    grid, columns = with_clock_hours(grid)
    grid, column = one_series(grid, columns, "hot water", _HEADINGS, never="temp|duration|length")
    line = from_beginnings(grid, read_timeline(grid, columns))
    check_is_local(grid, columns)
    unit = numbers.read_unit(grid, column, _UNITS) or numbers.ask_for_unit(grid, column, _UNITS)
    lengths_s = _read_lengths_s(grid) if "/" in unit else None
    grid.warn_of_unused([*columns, column], numbers.columns_in(grid, _UNITS))
    values = numbers.read_numbers(grid, column)
    numbers.check_range(grid, column, values, 0, 1e6, "a draw is zero or more")
    samples = collect(grid, line, column, values, unit)
    line, (volume, _, per) = samples.line, unit.partition("/")
    litres = samples.values * (_GALLON_L if volume == "gal" else 1)
    if lengths_s is not None:
        litres *= lengths_s[line.rows] / _SECONDS_IN[per]
    elif per:  # a flow lasts until the next row
        if litres.all() and np.ptp(np.diff(line.time_s)) > line.spacing_s / 2:
            grid.refuse("its flow never stops; add a row of 0 after each draw, or a column 'duration (min)'")
        if gaps := [entry for entry in samples.long_gaps(max(3600, 3 * line.spacing_s)) if litres[entry]]:
            grid.refuse(f"{samples.describe_gap(gaps[0])}, with water running; add a row of 0 where it stops")
        litres *= np.diff(line.time_s, append=line.time_s[-1] + line.spacing_s) / _SECONDS_IN[per]
    if not litres.any():
        grid.refuse(f"{grid.name(column)} has no draws")
    time_s = np.rint(line.time_s - _midnight_s(line)).astype(np.int64)[litres > 0]
    period_s = DAY_S * max(1, int(np.ceil(np.ptp(line.time_s) / DAY_S)), int(np.ceil(time_s[-1] / DAY_S)))
    order = np.argsort(time_s % period_s, kind="stable")
    note = samples.noting(f"{litres.sum() * DAY_S / period_s:,.0f} L a day").note
    return DrawSchedule((time_s % period_s)[order], litres[litres > 0][order], period_s, line, note)
