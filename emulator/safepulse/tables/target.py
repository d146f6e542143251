"""A table of the wanted change of power, whose times may be elapsed, times of day or dates."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from safepulse.scenario.source import Source
from safepulse.tables import dates
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid, read_grid, words
from safepulse.tables.numbers import PERCENT, POWER_UNITS, Floats
from safepulse.tables.samples import Samples
from safepulse.tables.series import LONG_GAP_ROWS, Series, long_gaps, read_kw, to_series
from safepulse.tables.timeline import Timeline, find_time_columns, read_timeline

TimeKind = Literal["elapsed", "times of day", "dates without a year", "dates"]

# Headings, as `grid.words` gives them
_HOUR_ENDING = r"(.* )?((hour|hr) ?(ending|ended|end)|end(ing)? (of )?(hour|hr)|he)( .*)?"
_HOUR_OF_DAY = r"(.* )?((hour|hr) ?(beginning|starting|begin|start|of day)|hb)( .*)?"
_ENDING = r"(.* )?(ending|end|until)( .*)?"
_ELAPSED = r"(.* )?(elapsed|duration|offset|since|after)( .*)?"
_HOUR_CELL = re.compile(r"(?i)(?:h[eb] ?)?(\d\d?)(?::?([0-5]\d))?")
_NAMED = {"noon": "12:00", "midnight": "00:00"}


@dataclass(frozen=True)
class TargetTable(Series):
    time_kind: TimeKind
    clock_s: Floats  # each row's date and time, or time of day, as the file's clock shows it
    last_row_s: float  # how long the last row holds


def read_target(source: Source) -> TargetTable:
    grid, columns = _with_clock_hours(read_grid(source))
    line = read_timeline(grid, columns, in_order=True)
    heading, units = r".*(delta|change|target).*", POWER_UNITS | PERCENT
    samples, unit = read_kw(grid, line, "wanted change of power", heading, units, allow_steps=True)
    kind, time_s = _time_kind(grid, samples.line), samples.line.time_s
    last_row_s, gaps_s = float(np.diff(np.unique(time_s))[-1]), np.diff(time_s)
    # A few rows may mark the corners of a shape, however far apart. A regular table may not break off.
    is_regular = len(gaps_s) > LONG_GAP_ROWS and np.mean(gaps_s == samples.line.spacing_s) > 0.8
    gaps = [entry for entry in long_gaps(samples) if is_regular and samples.values[entry]]
    if kind != "elapsed" and (lengths_s := _lengths_before_s(grid, samples.line)) is not None:
        samples, last_row_s, gaps = _from_ends(samples, lengths_s), float(lengths_s[-1]), []
    found = to_series(grid, samples, unit, gaps)
    note = found.note
    if kind != "elapsed" and re.search(r"(?i)(\dz|utc|gmt|\+00:?00)$", grid.cells(columns[-1])[0]):
        note += "; UTC is not converted to local time"
    return TargetTable(found.time_s, found.values, unit, note, kind, samples.line.clock_s, last_row_s)


def _with_clock_hours(grid: Grid) -> tuple[Grid, list[int]]:
    """The table with hours such as "17", "1700", "HE17" and "noon" as "17:00", and its columns of times."""
    hours = grid.matching(_HOUR_OF_DAY) or grid.matching(_HOUR_ENDING)
    hours = hours or [c for c, cell in enumerate(grid.rows[0][1]) if re.fullmatch(r"(?i)he ?\d\d?", cell)]

    def respell(column: int, cell: str) -> str:
        if column in hours[:1] and (found := _HOUR_CELL.fullmatch(cell)):
            return f"{int(found[1]):02}:{found[2] or '00'}"
        return _NAMED.get(cell.lower(), cell)

    headings = list(grid.headings)
    if hours and grid.cells(hours[0])[0].lower().startswith("he"):
        headings[hours[0]] += "" if hours[0] in grid.matching(_HOUR_ENDING) else " (hour ending)"
    rows = [(line, [respell(*each) for each in enumerate(cells)]) for line, cells in grid.rows]
    grid = replace(grid, headings=headings, rows=rows)
    return grid, find_time_columns(grid)


def _time_kind(grid: Grid, line: Timeline) -> TimeKind:
    if line.is_dated:
        has_year = not line.is_typical and dates.as_date(line.clock_s[0]).year != dates.NO_YEAR
        return "dates" if has_year else "dates without a year"
    cells = grid.cells(line.columns[0])
    if any(re.search(r"(?i)[ap]\.?m", cell) for cell in cells):
        return "times of day"
    texts, seconds_s, _ = zip(*map(dates.split_time, cells), strict=True)
    if any(texts) or max(seconds_s) > DAY_S or line.columns[0] in grid.matching(_ELAPSED):
        return "elapsed"
    # A stopwatch reads 0:00:00, and a workbook's durations come without a leading zero.
    stopwatch = r"0:00:00(\.0*)?" if grid.separator else r"\d:\d\d:\d\d"
    is_whole_day = max(seconds_s) >= DAY_S - 3600
    return "elapsed" if re.fullmatch(stopwatch, cells[line.rows[0]]) and not is_whole_day else "times of day"


def _lengths_before_s(grid: Grid, line: Timeline) -> Floats | None:
    """How long each row lasts, if its time is its end."""
    heading, gaps_s = words(grid.headings[line.columns[-1]]), np.diff(line.time_s)
    hours = set(grid.cells(line.columns[-1]))
    counts_from_one = len(line.columns) > 1 and "24" in hours and not hours & {"0", "00"}
    if re.fullmatch(_HOUR_ENDING, heading) or counts_from_one:
        return np.full(len(line.time_s), min(3600, gaps_s[gaps_s > 0].min()))
    return np.append(gaps_s[0], gaps_s) if re.fullmatch(_ENDING, heading) else None


def _from_ends(samples: Samples, lengths_s: Floats) -> Samples:
    """Each row at its beginning, and a row of zero where an interval is left out."""
    line = samples.line
    stops = np.flatnonzero(line.time_s[:-1] < (line.time_s - lengths_s)[1:])

    def begun_s(ends_s: Floats) -> Floats:
        return np.insert(ends_s - lengths_s, stops + 1, ends_s[stops])

    rows = np.insert(line.rows, stops + 1, line.rows[stops])
    line = replace(line, rows=rows, clock_s=begun_s(line.clock_s), time_s=begun_s(line.time_s))
    return Samples(line, np.insert(samples.values, stops + 1, 0), f"{samples.note}; each time ends its row")
