"""A table of the wanted change of power, whose times may be elapsed, times of day or dates."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from safepulse.tables import dates, numbers
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid
from safepulse.tables.intervals import lengths_before_s, with_clock_hours
from safepulse.tables.layouts import read_grid
from safepulse.tables.long import one_series
from safepulse.tables.numbers import ENERGY_UNITS, PERCENT, Floats, kw_in
from safepulse.tables.power import NOT_POWER, POWER_HEADING, read_power_unit, warn_of_other_powers
from safepulse.tables.samples import LONG_GAP_ROWS, Samples, Series, collect
from safepulse.tables.source import Source
from safepulse.tables.stamps import check_is_local, split_times
from safepulse.tables.timeline import Timeline, read_timeline

TimeKind = Literal["elapsed", "times of day", "dates without a year", "dates"]

# Headings, as `grid.words` gives them
_END = r"(end|stop)( time)?|until|to"
_ELAPSED = r"(.* )?(elapsed|duration|offset|since|after)( .*)?"
_REDUCTION = r"(?!.*(delta|change))(.* )?(reduc\w+|shed\w*|curtail\w*|decrease|relief|savings?|cut)( .*)?"
_WHOLE_HOUR = re.compile(r"(?i)(?<![\d:.])(\d\d?) ?([ap]m)\b")
_ONE_HALF_NAMED = re.compile(  # "4-7pm", but not the day of "Jul 4 - 7pm"
    r"(?i)(?<![\w:./-])(?<![a-z] )(0?[1-9]|1[0-2])(:\d\d)? ?(?:[-–]|to) ?(\d\d?)(:\d\d)? ?([ap])\.?m\b\.?"
)
_NAMED = {"noon": "12:00", "midnight": "00:00"}


@dataclass(frozen=True)
class TargetTable(Series):
    time_kind: TimeKind
    clock_s: Floats  # each row's date and time, or time of day, as the file's clock shows it
    last_row_s: float  # how long the last row holds


def read_target(source: Source) -> TargetTable:
    grid, columns = with_clock_hours(with_plain_times(read_grid(source)))
    headings = [r".*(delta|change|target).*", POWER_HEADING]
    grid, column = one_series(grid, columns, "wanted change of power", headings, NOT_POWER)
    grid, has_ranges = with_ends_of_ranges(grid, columns)
    line = read_timeline(grid, columns, in_order=True)
    check_is_local(grid, columns)
    unit = read_power_unit(grid, column, PERCENT)
    warn_of_other_powers(grid, line, column, PERCENT)
    values = _as_changes(grid, column, numbers.read_amounts(grid, column, keep_flagged=True))
    empty = np.count_nonzero(np.isnan(values))
    _doubt_two_rows(grid, line, np.nan_to_num(values)[line.rows])
    samples = collect(grid, line, column, np.nan_to_num(values) * kw_in(unit), unit, allow_steps=True)
    if empty and not has_ranges:
        samples = samples.noting(f"{empty:,} empty cells ask for nothing")
    kind, time_s = kind_of_times(grid, samples.line), samples.line.time_s
    check_steps(grid, samples.line)
    last_row_s, gaps_s = float(np.diff(np.unique(time_s))[-1]), np.diff(time_s)
    # A few rows may mark the corners of a shape, however far apart. A regular table may not break off.
    is_regular = len(gaps_s) > LONG_GAP_ROWS and np.mean(gaps_s == samples.line.spacing_s) > 0.8
    gaps = [entry for entry in samples.long_gaps() if is_regular and samples.values[entry]]
    if (
        kind != "elapsed"
        and not has_ranges
        and (lengths_s := lengths_before_s(grid, samples.line)) is not None
    ):
        samples, last_row_s, gaps = from_ends(samples, lengths_s), float(lengths_s[-1]), []
    if unit in ENERGY_UNITS.values():
        held_s = np.diff(samples.line.time_s, append=samples.line.time_s[-1] + last_row_s)
        if not held_s.all():
            grid.refuse(
                "has two energies for one time; remove one", int(samples.line.rows[np.argmin(held_s)])
            )
        samples = replace(samples, values=samples.values * 3600 / held_s).noting(
            "each row's energy is spread over the row"
        )
    is_bare_hour = {*columns} & {*grid.matching("hour|hr")} and grid.cells(columns[0])[0].isdecimal()
    if kind == "elapsed" and is_bare_hour and time_s[0]:
        doubt = "its hours count from the start of the run; if they are times of day, write them as 16:00"
        samples = replace(samples, note=f"{samples.note}; warning: {doubt}")
    found = samples.as_series(grid, "%" if unit == "%" else "kW", gaps)
    return TargetTable(
        found.time_s, found.values, found.unit, found.note, kind, samples.line.clock_s, last_row_s
    )


def _as_changes(grid: Grid, column: int, values: Floats) -> Floats:
    """A reduction of 5 MW is a change of -5 MW. So is one that is written as -5 already."""
    if column not in grid.matching(_REDUCTION) or not (values > 0).any():
        return values
    if (values < 0).any():
        grid.warnings.append(f"despite the heading {grid.name(column)}, a positive value asks for more load")
        return values
    grid.warnings.append(f"{grid.name(column)} is taken to ask for less load; for more, head it 'change'")
    return -values


def _with_both_halves(found: re.Match[str]) -> str:
    """Whichever makes the shorter range: "4-7pm" begins at 4 PM, and "11-2pm" at 11 AM."""
    first, last = f"{found[1]}{found[2] or ':00'}", f"{found[3]}{found[4] or ':00'}{found[5]}m"
    last_s = dates.split_time(last)[1]
    begins = min(f"{first}am", f"{first}pm", key=lambda t: (last_s - dates.split_time(t)[1] - 1) % DAY_S)
    return f"{begins} - {last}"


def respelled(grid: Grid, spell: Callable[[str], str], sign: str) -> Grid:
    """In each column that has this sign in some cell."""
    columns = {column: grid.cells(column) for column in range(len(grid.headings))}
    signed = [
        c for c, cells in columns.items() if re.search(sign, " ".join(cells.distinct(by_shape=True)[0]))
    ]
    return grid.with_cells({column: columns[column].respelled(spell) for column in signed})


def with_plain_times(grid: Grid) -> Grid:
    def plain(cell: str) -> str:
        cell = _ONE_HALF_NAMED.sub(_with_both_halves, cell)
        return _NAMED.get(cell.lower()) or _WHOLE_HOUR.sub(r"\1:00\2", cell)

    return respelled(grid, plain, r"(?i)[ap]\.?m|noon|midnight")


def with_ends_of_ranges(grid: Grid, columns: list[int]) -> tuple[Grid, bool]:
    """A row of "16:00 - 19:00" is followed by an empty one at 19:00, unless another begins then.

    The end may have a column of its own.
    """
    if not columns:
        return grid, False
    ranges, rows = [dates.split_range(cell) for cell in grid.cells(columns[-1])], []
    if ends := [column for column in grid.matching(_END) if column not in columns]:
        ranges = list(zip(grid.cells(columns[-1]), grid.cells(ends[0]), strict=True))
    if not all(":" in text for text in ranges[0]):
        return grid, False
    begins = read_timeline(grid, columns, in_order=True)
    if begins.is_dated and all(grid.cells(columns[0])):  # oldest first, to see which ranges touch
        grid = replace(grid, rows=grid.rows[begins.rows])
        ranges = [ranges[row] for row in begins.rows]
    grid = replace(grid, headings=["" if c in ends[:1] else name for c, name in enumerate(grid.headings)])
    for (line, cells), (first, last), (following, _) in zip(
        grid.rows, ranges, [*ranges[1:], ("", "")], strict=True
    ):
        rows.append((line, cells))
        (day, first_s, _), (last_day, last_s, _) = dates.split_time(first), dates.split_time(last)
        if not last_day and (day or len(columns) > 1) and last_s <= first_s:
            last_s += DAY_S
        if last_s % 3600 in (59 * 60, 14 * 60, 29 * 60, 44 * 60):  # an end of 16:59 is the last minute inside
            last_s += 60
        next_day, next_s, _ = dates.split_time(following)
        # Ranges that touch seem an hour apart on the night when the clocks change.
        day_s = dates.parse_day_s(next_day, grid.source.date_order or "mdy")
        is_night = next_day == (last_day or day) and abs(next_s - last_s) == 3600 and last_s <= 4 * 3600
        if day_s and is_night and dates.is_change_day(dates.as_date(day_s)):
            continue
        if last and not (following and (next_day, next_s) == (last_day or day, last_s)):
            end = f"{last_day or day} {last_s // 3600:02.0f}:{last_s % 3600 // 60:02.0f}".strip()
            times = [cell if column in columns else "" for column, cell in enumerate(cells)]
            rows.append((line, [*times[: columns[-1]], end, *times[columns[-1] + 1 :]]))
    return grid.with_rows(rows), True


def check_steps(grid: Grid, line: Timeline) -> None:
    """Two values at one time make a step. More, or two for one interval, would lose a value."""
    apart = 1 if lengths_before_s(grid, line) is not None else 2
    if len(clashes := np.flatnonzero(line.time_s[apart:] == line.time_s[:-apart])):
        entry = int(clashes[0]) + apart
        mend = "keep one series, and give dates if the clocks change"
        grid.refuse(
            f"{line.spell(entry)} comes {apart + 1} times, with different values; {mend}",
            int(line.rows[entry]),
        )


def _doubt_two_rows(grid: Grid, line: Timeline, values: Floats) -> None:
    """A later row with an earlier time and no date of its own is either overnight or newest first."""
    if len(values) != 2 or not line.columns or values[0] or not values[1]:
        return
    is_overnight = not line.is_dated and line.clock_s[-1] % DAY_S < line.clock_s[0] % DAY_S
    if is_overnight or (line.rows[0] and not grid.cells(line.columns[0])[1]):
        reading = "running overnight" if is_overnight else "one day, newest first"
        grid.warnings.append(f"its two rows are read as {reading}; if they are not, give each its date")


def kind_of_times(grid: Grid, line: Timeline) -> TimeKind:
    if line.is_dated:
        return "dates" if line.has_year else "dates without a year"
    if not line.columns:
        return "elapsed"
    cells = grid.cells(line.columns[0])
    if any(re.search(r"(?i)[ap]\.?m", cell) for cell in cells.distinct(by_shape=True)[0]):
        return "times of day"
    texts, _, seconds_s, _ = split_times(cells)
    if any(texts) or seconds_s.max() > DAY_S or line.columns[0] in grid.matching(_ELAPSED):
        return "elapsed"
    # A stopwatch reads 0:00:00, and a workbook's durations come without a leading zero.
    stopwatch = r"0:00:00(\.0*)?" if grid.separator else r"\d:\d\d:\d\d"
    is_whole_day = seconds_s.max() >= DAY_S - 3600
    return (
        "elapsed"
        if re.fullmatch(stopwatch, cells[int(line.rows[0])]) and not is_whole_day
        else "times of day"
    )


def from_ends(samples: Samples, lengths_s: Floats) -> Samples:
    """Each row at its beginning, and a row of zero where an interval is left out."""
    line = samples.line
    stops = np.flatnonzero(line.time_s[:-1] < (line.time_s - lengths_s)[1:])

    def begun_s(ends_s: Floats) -> Floats:
        return np.insert(ends_s - lengths_s, stops + 1, ends_s[stops])

    rows = np.insert(line.rows, stops + 1, line.rows[stops])
    line = replace(line, rows=rows, clock_s=begun_s(line.clock_s), time_s=begun_s(line.time_s))
    return Samples(line, np.insert(samples.values, stops + 1, 0), samples.note).noting(
        "each time ends its row"
    )
