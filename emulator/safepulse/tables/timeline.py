"""A table's times: which columns hold them, and each row's place in true elapsed time."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import dates
from safepulse.tables.clocks import (
    daylight_saving_s,
    in_one_year,
    on_days_s,
    through_midnight_s,
    through_new_year_s,
    usual_spacing_s,
)
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import IN_UTC, Grid, is_datum, words
from safepulse.tables.numbers import Floats, read_numbers, unit_in
from safepulse.units import format_duration, parse_duration_s

_TIME_UNITS = {
    r"ms": "0.001",
    r"s|secs?|seconds?": "1",
    r"mins?|minutes?": "60",
    r"h|hrs?|hours?": "3600",
    r"days?": "86400",
}
_TIME_NAME = r"(.* )?(date ?time|time ?stamp|date|time|t|elapsed|epoch|unix|zeit|datum|fecha)( .*)?"
_UNIT_NAME = r"(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?)( (since|from|after) .*)?"
_SPELLED = r"(?i)\d:\d\d|\d[-/.]\d+[-/.]\d|^\d\d? ?[ap]m$"
_PARTS = ("years?|yr|yyyy", "months?|mo", "days?|dy", "hours?|hr", "minutes?|min")
_UNIX_EPOCH_S, _WORKBOOK_EPOCH_S = dates.day_s(1970, 1, 1), dates.day_s(1899, 12, 30)


@dataclass(frozen=True)
class Timeline:
    """One entry for each row that is kept, in order of time."""

    columns: list[int]
    rows: NDArray[np.intp]
    clock_s: Floats  # as the file says it
    time_s: Floats  # the same, but running evenly through a change to or from daylight saving
    is_dated: bool
    is_typical: bool = False  # one year, put together from months of several
    has_year: bool = False  # without one, dates lie in a year that stands in

    @property
    def spacing_s(self) -> float:
        return usual_spacing_s(self.time_s)

    @property
    def elapsed_s(self) -> Floats:
        """Elapsed times keep their own zero; dates count from the first row."""
        return self.time_s - self.time_s[0] if self.is_dated else self.time_s

    def spell(self, entry: int) -> str:
        clock_s = self.clock_s[entry]
        if self.is_typical and clock_s == self.clock_s[-1] and clock_s % DAY_S == 0:
            return dates.spell(clock_s - DAY_S, False).replace("00:00", "24:00")
        if self.is_dated:
            return dates.spell(clock_s, self.has_year)
        return "-" * int(clock_s < 0) + format_duration(round(abs(clock_s)))

    def keep(self, wanted: NDArray[np.bool_]) -> "Timeline":
        return replace(self, rows=self.rows[wanted], clock_s=self.clock_s[wanted], time_s=self.time_s[wanted])


def _is_spelled_time(cell: str) -> bool:
    return bool(
        re.search(_SPELLED, cell) or (re.search("(?i)[a-z]{3}", cell) and dates.parse_day_s(cell, "mdy"))
    )


def find_time_columns(grid: Grid) -> list[int]:
    """One column, a date and a time of day, or a date spread over several."""
    parts = [found[0] for pattern in _PARTS if (found := grid.matching(pattern))]
    if grid.source.time_column:
        named = [grid.named(grid.source.time_column, "time_column")]
    elif all(grid.matching(pattern) for pattern in _PARTS[1:4]):
        return parts
    else:
        named = [
            c for c in grid.matching(_TIME_NAME) if not re.fullmatch(r"t .*[cfk]", words(grid.headings[c]))
        ]
        spelled = [c for c, cell in enumerate(grid.rows[0][1]) if _is_spelled_time(cell)]
        named = spelled or named or grid.matching(_UNIT_NAME)
        named = named or ([0] if len(grid.headings) == 2 and not any(grid.headings) else [])
    cells = grid.rows[0][1] + [""] * len(grid.headings)
    clocks = [
        c for c, cell in enumerate(cells) if re.fullmatch(r"(?i)\d\d?(:[\d:]+| ?[ap]m|:[\d:]+ ?[ap]m)", cell)
    ]
    clocks = clocks or grid.matching(_PARTS[3])
    clocks = clocks or [c for c, cell in enumerate(cells) if re.match(r"\d\d?:", cell) and is_datum(cell)]
    days = [c for c in named if any(dates.parse_day_s(cells[c], order) for order in ("mdy", "dmy"))]
    # A workbook gives midnight as a bare date, so a later row is looked at too.
    is_date_alone = bool(days) and not any(":" in cell for cell in grid.cells(days[0])[:50])
    return [days[0], clocks[0]] if is_date_alone and clocks else named[:1]


def _whole_numbers(grid: Grid, column: int) -> Floats:
    cells = grid.cells(column)
    months = {cell: dates.MONTH_NUMBERS.get(cell.lower().rstrip(".")) for cell in set(cells)}
    are_months = all(months.values())
    values = np.array([months[cell] for cell in cells], float) if are_months else read_numbers(grid, column)
    if len(empty := np.flatnonzero(np.isnan(values))):
        grid.refuse(f"has no time in {grid.name(column)}", int(empty[0]))
    return values


def _read_days_s(grid: Grid, texts: list[str], heading: str, dates_matter: bool) -> Floats:
    """Day first or month first: as told, as the heading says, or as the only order that makes sense."""
    hint = re.search(r"(?i)\b(dd.mm|mm.dd).y|\byy.mm.dd", heading)
    told = grid.source.date_order or (hint and {"d": "dmy", "m": "mdy", "y": "ymd"}[hint[0][0].lower()])
    orders = [told] if told else ["dmy"] if re.match(r"\d\d?\.", texts[0]) else ["mdy", "dmy"]
    for year in (dates.NO_YEAR, dates.LEAP_YEAR):  # for dates that have none, which may include 29 February
        readings = [[dates.parse_day_s(text, order, year) for text in texts] for order in orders]
        if sound := [np.array(days_s, float) for days_s in readings if None not in days_s]:
            break
    else:
        row = max(days_s.index(None) for days_s in readings)
        grid.refuse(f"{texts[row][:40]!r} is not a date like the others; check it, or set `date_order`", row)
    if len(sound) == 1 or np.array_equal(sound[0], sound[1]):
        return sound[0]
    # Read the wrong way round, consecutive days are months apart.
    unbroken = [days_s for days_s in sound if np.diff(np.unique(days_s)).max(initial=0) <= DAY_S]
    if not unbroken or (len(unbroken) > 1 and dates_matter):
        row = int(np.flatnonzero(sound[0] != sound[1])[0])
        grid.refuse(
            f"{texts[row]!r} could have the day or the month first; set `date_order` to dmy or mdy", row
        )
    return unbroken[0]


def _from_parts(grid: Grid) -> Floats:
    year, month, day, hour, minute = (
        _whole_numbers(grid, found[0])
        if (found := grid.matching(pattern))
        else np.full(len(grid.rows), absent)
        for pattern, absent in zip(_PARTS, (dates.NO_YEAR, 1, 1, 0, 0), strict=True)
    )
    if not grid.matching(_PARTS[0]) and ((month == 2) & (day == 29)).any():
        year[:] = dates.LEAP_YEAR
    days = list(zip(year.tolist(), month.tolist(), day.tolist(), strict=True))
    texts = {each: "{:04.0f}-{:.0f}-{:.0f}".format(*each) for each in set(days)}
    days_s = _read_days_s(grid, [texts[each] for each in days], "yy-mm-dd", True)
    return on_days_s(days_s, 3600 * hour + 60 * minute)


def _from_numbers(grid: Grid, column: int) -> tuple[Floats, bool]:
    values, unit = _whole_numbers(grid, column), unit_in(grid.headings[column], _TIME_UNITS)
    if values.min() > 5e8:
        return _UNIX_EPOCH_S + values / (1000 if values.min() > 5e11 else 1), True
    if unit is None and 20_000 < values.min() <= values.max() < 80_000 and (values % 1).any():
        return _WORKBOOK_EPOCH_S + np.rint(values * DAY_S), True
    if unit is None:
        grid.refuse(f"the times in {grid.name(column)} have no unit; head them time_s, time_min or time_h")
    return values * float(unit), False


def _from_times_of_day(grid: Grid, seconds_s: Floats, in_order: bool) -> Floats:
    """Devices that are listed one after another each begin on the first day."""
    names = np.array([] if grid.names_column is None else grid.cells(grid.names_column))
    starts = np.flatnonzero(names[1:] != names[:-1]) + 1
    runs_s = np.split(seconds_s, starts if len(starts) + 1 == len(set(names)) else [])
    clock_s = np.concatenate([through_midnight_s(run_s, in_order) for run_s in runs_s])
    moves_s = np.diff(seconds_s)
    back, forth = np.flatnonzero(moves_s < 0), np.flatnonzero(moves_s > 0)
    is_jumbled = min(len(back), len(forth)) > 0.1 * len(moves_s) and len(set(seconds_s)) == len(seconds_s)
    if is_jumbled and len(runs_s) == 1 and seconds_s.max() <= DAY_S < np.ptp(clock_s):
        grid.refuse(
            "its times of day could be one day out of order, or several days; sort them, or add dates",
            int(back[0]) + 1,
        )
    return clock_s


def _through_the_days_s(grid: Grid, days_s: Floats, interval_s: int) -> Floats:
    """For rows that have a date and a numbered period. A change of the clocks moves the dates by an hour."""
    clock_s: Floats = days_s[0] + interval_s * np.arange(len(days_s))
    if len(astray := np.flatnonzero((clock_s < days_s - 3600) | (clock_s >= days_s + DAY_S + 3600))):
        grid.refuse("rows that are `interval` apart from midnight do not reach this date", int(astray[0]))
    return clock_s


def _has_year(grid: Grid, columns: list[int]) -> bool:
    if len(columns) > 2:
        return bool(grid.matching(_PARTS[0]))
    day = dates.split_time(grid.rows[0][1][columns[0]])[0]
    years = (dates.NO_YEAR, dates.LEAP_YEAR)
    return all(len({dates.parse_day_s(day, order, year) for year in years}) == 1 for order in ("mdy", "dmy"))


def _read_clock_s(
    grid: Grid, columns: list[int], dates_matter: bool, in_order: bool
) -> tuple[Floats, Floats, bool]:
    """Each row's clock, its zone's lead over UTC, and whether these are dates."""
    no_zones_s, cells = np.zeros(len(grid.rows)), grid.cells(columns[0])
    if len(columns) > 2:
        return _from_parts(grid), no_zones_s, True
    if len(columns) == 2:  # a spreadsheet may show each date only beside its first time
        cells = [cells[row] for row in np.maximum.accumulate([row * bool(c) for row, c in enumerate(cells)])]
    if "" in cells:
        grid.refuse(f"has no time in {grid.name(columns[0])}", cells.index(""))
    texts, seconds_s, zones_s = zip(*map(dates.split_time, cells), strict=True)
    if not any(texts):  # times of day alone, which start again at midnight
        return _from_times_of_day(grid, np.array(seconds_s), in_order), no_zones_s, False
    if texts[0] == cells[0] and re.fullmatch(r"[-+]?[\d ,]*\.?\d*(e.*)?|[\d.]*,\d+", texts[0]):
        clock_s, is_dated = _from_numbers(grid, columns[0])
        return clock_s, no_zones_s, is_dated
    if re.fullmatch(r"(?i)([\d.]+ ?(s|sec|min|h) ?)+", cells[0]):
        try:
            return np.array([parse_duration_s(cell) for cell in cells], float), no_zones_s, False
        except ValueError as error:
            grid.refuse(f"in {grid.name(columns[0])}, {error}")
    days_s, into_day_s = (
        _read_days_s(grid, list(texts), grid.headings[columns[0]], dates_matter),
        np.array(seconds_s, float),
    )
    if len(columns) == 2:
        clocks = [
            dates.split_time(f"{cell}:00" if cell.isdecimal() or not cell else cell)
            for cell in grid.cells(columns[1])
        ]
        if wrong := [row for row, clock in enumerate(clocks) if clock[0]]:
            grid.refuse(f"{grid.cells(columns[1])[wrong[0]][:40]!r} is not a time of day", wrong[0])
        into_day_s += [clock[1] for clock in clocks]
        if (minutes := grid.matching(_PARTS[4])) == [columns[1] + 1] and not (into_day_s % 3600).any():
            into_day_s += 60 * _whole_numbers(grid, minutes[0])
    elif not into_day_s.any() and grid.source.interval:
        return _through_the_days_s(grid, days_s, parse_duration_s(grid.source.interval)), no_zones_s, True
    return on_days_s(days_s, into_day_s), np.array(zones_s, float), True


def check_is_local(grid: Grid, columns: list[int]) -> None:
    """For a table that is placed by the scenario's clock, which is local."""
    if not columns:
        return
    first = grid.rows[0][1]
    in_utc = grid.matching(r"(.* )?(utc|gmt)( (?!\d).*)?")
    in_utc += [c for c, cell in enumerate(first) if re.search(r"(?i):\d.*(\dz|utc|gmt|\+00:?00)$", cell)]
    if not {*columns} & {*in_utc}:
        return
    others = [
        c for c, cell in enumerate(first) if re.search(r"\d:\d\d", cell) and c not in (*columns, *in_utc)
    ]
    others = [column for column in others if column in grid.matching(_TIME_NAME + "|(.* )?local( .*)?")]
    if others and not grid.source.time_column:
        listed = grid.listed([*columns, *others])
        grid.refuse(f"has times in UTC and others ({listed}); name the local ones with `time_column`")
    grid.warnings.append(IN_UTC)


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
    clock_s, zones_s, is_dated = _read_clock_s(grid, columns, dates_matter, in_order)
    rows, moves_s = np.arange(len(clock_s)), np.diff(clock_s)
    ways = np.sign(moves_s)
    if in_order and is_dated and not _has_year(grid, columns):
        ways[np.abs(moves_s) > 300 * DAY_S] *= -1  # over New Year
    if ways.sum() < 0:
        rows = rows[::-1]
    clock_s, zones_s = clock_s[rows], zones_s[rows]
    is_typical = False
    if is_dated and not in_runs and (grid.is_typical or np.abs(moves_s).max(initial=0) > 300 * DAY_S):
        moved_s = in_one_year(clock_s)
        kept = np.isfinite(moved_s)
        if is_typical := bool(kept.any() and (np.diff(moved_s[kept]) > 0).all()):
            rows, clock_s, zones_s = rows[kept], moved_s[kept], zones_s[kept]
    has_year = is_dated and not is_typical and _has_year(grid, columns)
    if is_dated and not (has_year or is_typical or in_runs):
        clock_s = through_new_year_s(clock_s)
    time_s = clock_s - (zones_s - zones_s[0])
    is_nearly_sorted = np.count_nonzero(np.diff(clock_s) < 0) <= 1 + np.ptp(clock_s) // (300 * DAY_S)
    if is_dated and is_nearly_sorted and not (is_typical or in_runs or np.ptp(zones_s)):
        time_s = time_s + daylight_saving_s(clock_s)
    order = np.argsort(time_s, kind="stable")
    return Timeline(columns, rows[order], clock_s[order], time_s[order], is_dated, is_typical, has_year)
