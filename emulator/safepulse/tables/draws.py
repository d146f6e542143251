"""A schedule of hot-water draws, as a flow or as a volume for each row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import intervals, numbers
from safepulse.tables.dates import DAY_S, parse_start
from safepulse.tables.grid import Grid
from safepulse.tables.layouts import read_grid
from safepulse.tables.long import one_series
from safepulse.tables.numbers import SECONDS_IN, Floats
from safepulse.tables.samples import collect, locate_s
from safepulse.tables.source import Source
from safepulse.tables.stamps import check_is_local
from safepulse.tables.timeline import Timeline, read_timeline

# A volume's words, its usual spelling, and the litres in it. Each may be for a time too, as a flow.
_VOLUMES = {
    r"l|lit(re|er)s?": ("L", 1.0),
    r"hl|hectolit(re|er)s?": ("hL", 100.0),
    r"dl|decilit(re|er)s?": ("dL", 0.1),
    r"cl|centilit(re|er)s?": ("cL", 0.01),
    r"ml|millilit(re|er)s?": ("mL", 0.001),
    r"m ?3|cubic met(re|er)s?": ("m³", 1000.0),
    r"gal|gallons?": ("gal", 3.785411784),
    r"(imp|imperial|uk) gal(lons?)?|gal(lons?)? (imp|imperial|uk)": ("imp gal", 4.54609),
    r"ft ?3|cubic f(ee|oo)t": ("ft³", 28.316846592),
}
_LITRES_IN = dict(_VOLUMES.values())
_UNITS = {pattern: volume for pattern, (volume, _) in _VOLUMES.items()}
_ASKED = _UNITS | {"lpm": "L/min", "lph": "L/h", "gpm": "gal/min", "gph": "gal/h"}
_UNITS = _ASKED | {
    rf"({pattern})( per)? ({per})": f"{volume}/{time}"
    for pattern, volume in _UNITS.items()
    for per, time in numbers.TIME_UNITS.items()
}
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
    if not (found := grid.matching(intervals.DURATION)):
        return None
    if (lengths_s := intervals.read_lengths_s(grid, found[0])) is None:
        grid.refuse(f"{grid.name(found[0])} has no unit; put s, min or h in its heading")
    numbers.check_range(grid, found[0], lengths_s, 0, DAY_S, "a draw lasts a day at most")
    grid.heeded.add(found[0])
    return np.nan_to_num(lengths_s)


def read_draws(source: Source) -> DrawSchedule:
    grid, columns = intervals.with_clock_hours(read_grid(source))
    grid, column = one_series(grid, columns, "hot water", _HEADINGS, never="temp|duration|length")
    line = intervals.from_beginnings(grid, read_timeline(grid, columns))
    check_is_local(grid, columns)
    unit = numbers.read_unit(grid, column, _UNITS) or numbers.ask_for_unit(grid, column, _ASKED)
    lengths_s = _read_lengths_s(grid) if "/" in unit else None
    grid.warn_of_unused([*columns, column], numbers.columns_in(grid, _UNITS))
    values = numbers.read_amounts(grid, column)
    numbers.check_range(grid, column, values, 0, np.inf, "a draw is zero or more")
    if "/" not in unit:
        in_order = values[line.rows]
        intervals.check_is_no_total(grid, column, in_order[np.isfinite(in_order)], "volume")
    numbers.check_range(grid, column, values, 0, 1e6, "no draw is so large; check `unit`")
    samples = collect(grid, line, column, values, unit)
    line, (volume, _, per) = samples.line, unit.partition("/")
    litres = samples.values * _LITRES_IN[volume]
    if lengths_s is not None:
        litres *= lengths_s[line.rows] / SECONDS_IN[per]
    elif per:  # a flow lasts until the next row
        if litres.all() and np.ptp(np.diff(line.time_s)) > line.spacing_s / 2:
            grid.refuse("its flow never stops; add a row of 0 after each draw, or a column 'duration (min)'")
        if gaps := [entry for entry in samples.long_gaps(max(3600, 3 * line.spacing_s)) if litres[entry]]:
            grid.refuse(f"{samples.describe_gap(gaps[0])}, with water running; add a row of 0 where it stops")
        litres *= np.diff(line.time_s, append=line.time_s[-1] + line.spacing_s) / SECONDS_IN[per]
    if not litres.any():
        grid.refuse(f"{grid.name(column)} has no draws")
    time_s = np.rint(line.time_s - _midnight_s(line)).astype(np.int64)[litres > 0]
    period_s = DAY_S * max(1, int(np.ceil(np.ptp(line.time_s) / DAY_S)), int(np.ceil(time_s[-1] / DAY_S)))
    order = np.argsort(time_s % period_s, kind="stable")
    note = samples.noting(f"{litres.sum() * DAY_S / period_s:,.0f} L a day").note
    return DrawSchedule((time_s % period_s)[order], litres[litres > 0][order], period_s, line, note)
