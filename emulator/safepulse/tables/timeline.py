"""A table's times: which columns hold them, and each row's place in true elapsed time."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.scenario.units import format_duration, parse_duration_s
from safepulse.tables import dates
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid, is_datum, words
from safepulse.tables.numbers import Floats, read_numbers, unit_in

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

    @property
    def spacing_s(self) -> float:
        return _spacing_s(self.time_s)

    @property
    def elapsed_s(self) -> Floats:
        """Elapsed times keep their own zero; dates count from the first row."""
        return self.time_s - self.time_s[0] if self.is_dated else self.time_s

    def spell(self, entry: int) -> str:
        clock_s = self.clock_s[entry]
        if self.is_typical and clock_s == self.clock_s[-1] and clock_s % DAY_S == 0:
            return dates.spell(clock_s - DAY_S, False).replace("00:00", "24:00")
        if self.is_dated:
            return dates.spell(clock_s, not self.is_typical)
        return "-" * int(clock_s < 0) + format_duration(round(abs(clock_s)))

    def keep(self, wanted: NDArray[np.bool_]) -> "Timeline":
        return replace(self, rows=self.rows[wanted], clock_s=self.clock_s[wanted], time_s=self.time_s[wanted])


def _spacing_s(time_s: Floats) -> float:
    gaps_s = np.abs(np.diff(time_s))
    return float(np.median(gaps_s[gaps_s > 0])) if gaps_s.any() else 0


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
    months = [dates.MONTH_NUMBERS.get(cell.lower().rstrip(".")) for cell in grid.cells(column)]
    values = np.array(months, float) if all(months) else read_numbers(grid, column)
    if len(empty := np.flatnonzero(np.isnan(values))):
        grid.refuse(f"has no time in {grid.name(column)}", int(empty[0]))
    return values


def _read_days_s(grid: Grid, texts: list[str], heading: str, dates_matter: bool) -> Floats:
    """Day first or month first: as told, as the heading says, or as the only order that makes sense."""
    hint = re.search(r"(?i)\b(dd.mm|mm.dd).y|\byy.mm.dd", heading)
    told = grid.source.date_order or (hint and {"d": "dmy", "m": "mdy", "y": "ymd"}[hint[0][0].lower()])
    orders = [told] if told else ["dmy"] if re.match(r"\d\d?\.", texts[0]) else ["mdy", "dmy"]
    readings = [[dates.parse_day_s(text, order) for text in texts] for order in orders]
    sound = [np.array(days_s, float) for days_s in readings if None not in days_s]
    if not sound:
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
    texts = [f"{y:04.0f}-{m:.0f}-{d:.0f}" for y, m, d in zip(year, month, day, strict=True)]
    return _on_days_s(_read_days_s(grid, texts, "", True), 3600 * hour + 60 * minute)


def _on_days_s(days_s: Floats, seconds_s: Floats) -> Floats:
    """The clock's times. Where the clocks change, a day's hours may be numbered 1 to 23, or 1 to 25."""
    clock_s: Floats = days_s + seconds_s
    if not seconds_s.all() or (seconds_s % 3600).any():
        return clock_s
    for day_s in np.unique(days_s):
        day, own = dates.as_date(day_s), np.flatnonzero(days_s == day_s)
        hours = (seconds_s[own] // 3600).tolist()
        is_short = dates.is_change_day(day) and day_s + DAY_S in days_s and hours == list(range(1, 24))
        if is_short or (25 in hours and hours == sorted(hours)):
            clock_s[own[seconds_s[own] > 2 * 3600]] += 3600 if is_short else -3600
        elif 25 in hours[1:]:  # the repeated hour, in its place in the night
            clock_s[own[hours.index(25)]] = clock_s[own[hours.index(25) - 1]]
    return clock_s


def _from_numbers(grid: Grid, column: int) -> tuple[Floats, bool]:
    values, unit = _whole_numbers(grid, column), unit_in(grid.headings[column], _TIME_UNITS)
    if values.min() > 5e8:
        return _UNIX_EPOCH_S + values / (1000 if values.min() > 5e11 else 1), True
    if unit is None and 20_000 < values.min() <= values.max() < 80_000 and (values % 1).any():
        return _WORKBOOK_EPOCH_S + np.rint(values * DAY_S), True
    if unit is None:
        grid.refuse(f"the times in {grid.name(column)} have no unit; head them time_s, time_min or time_h")
    return values * float(unit), False


def _through_midnight_s(seconds_s: Floats, in_order: bool) -> Floats:
    if seconds_s.max() > DAY_S:
        return seconds_s
    onward_s: Floats = seconds_s + DAY_S * np.cumsum(np.diff(seconds_s, prepend=0) < 0)
    return onward_s if in_order and np.ptp(onward_s) <= DAY_S else np.unwrap(seconds_s, period=DAY_S)


def _read_clock_s(
    grid: Grid, columns: list[int], dates_matter: bool, in_order: bool
) -> tuple[Floats, Floats, bool]:
    """Each row's clock, its zone's lead over UTC, and whether these are dates."""
    no_zones_s, cells = np.zeros(len(grid.rows)), grid.cells(columns[0])
    if len(columns) > 2:
        return _from_parts(grid), no_zones_s, True
    if "" in cells:
        grid.refuse(f"has no time in {grid.name(columns[0])}", cells.index(""))
    texts, seconds_s, zones_s = zip(*map(dates.split_time, cells), strict=True)
    if not any(texts):  # times of day alone, which start again at midnight
        return _through_midnight_s(np.array(seconds_s), in_order), no_zones_s, False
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
    return _on_days_s(days_s, into_day_s), np.array(zones_s, float), True


def _in_one_year(clock_s: Floats) -> Floats:
    """Midnight belongs to the day that it ends, as in these files. 29 February has no place, and is NaN."""
    days, places = np.unique((clock_s - 1) // DAY_S, return_inverse=True)
    moved = [dates.parse_day_s(f"{dates.as_date(day * DAY_S):%m-%d}", "mdy") or np.nan for day in days]
    moved_s: Floats = clock_s + (np.array(moved) - days * DAY_S)[places]
    if moved_s[0] > moved_s[-1]:  # it begins at midnight
        moved_s[0] -= 365 * DAY_S
    return moved_s


def _daylight_saving_s(clock_s: Floats) -> Floats:
    """What to add so that the clock runs evenly through a night in which it repeats or skips an hour."""
    jumps_s, shifts_s = np.diff(clock_s) - _spacing_s(clock_s), np.zeros(len(clock_s))
    for entry in np.flatnonzero((np.abs(jumps_s) == 3600) & (clock_s[1:] % DAY_S <= 4 * 3600)):
        if dates.is_change_day(dates.as_date(clock_s[entry + 1])) or clock_s[entry + 1] < clock_s[entry]:
            shifts_s[entry + 1 :] -= jumps_s[entry]
    return shifts_s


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
    if np.count_nonzero(moves_s < 0) > np.count_nonzero(moves_s > 0):
        rows = rows[::-1]
    clock_s, zones_s = clock_s[rows], zones_s[rows]
    is_typical = False
    if is_dated and not in_runs and (grid.is_typical or np.abs(moves_s).max(initial=0) > 300 * DAY_S):
        moved_s = _in_one_year(clock_s)
        kept = np.isfinite(moved_s)
        if is_typical := bool(kept.any() and (np.diff(moved_s[kept]) > 0).all()):
            rows, clock_s, zones_s = rows[kept], moved_s[kept], zones_s[kept]
    time_s = clock_s - (zones_s - zones_s[0])
    is_nearly_sorted = np.count_nonzero(np.diff(clock_s) < 0) <= 1 + np.ptp(clock_s) // (300 * DAY_S)
    if is_dated and is_nearly_sorted and not (is_typical or in_runs or np.ptp(zones_s)):
        time_s = time_s + _daylight_saving_s(clock_s)
    order = np.argsort(time_s, kind="stable")
    return Timeline(columns, rows[order], clock_s[order], time_s[order], is_dated, is_typical)
