"""Rows that stand for intervals: numbered hours, times that end their rows, and how long each lasts."""

import re
from dataclasses import replace

import numpy as np

from safepulse.tables import numbers
from safepulse.tables.grid import Grid, words
from safepulse.tables.rows import Floats, ascending
from safepulse.tables.stamps import find_time_columns
from safepulse.tables.timeline import Timeline

# Headings, as `grid.words` gives them
_HOUR_ENDING = r"(.* )?((hour|hr) ?(ending|ended|end)|end(ing)? (of )?(hour|hr)|he)( .*)?"
_HOUR_OF_DAY = r"(.* )?((hour|hr) ?(beginning|starting|begin|start|of day)|hb)( .*)?"
_ENDING = r"(.* )?(ending|end|until)( .*)?"
DURATION = r"(.* )?(duration|length)( .*)?"
# The hour that comes twice in autumn may be marked, as in "02*", "2X" and "02:00 DST".
_HOUR_CELL = re.compile(r"(?i)(?:h[eb] ?)?(\d\d?)(?::?([0-5]\d))? ?(?:[*xabdr]|dst)?")


def with_clock_hours(grid: Grid) -> tuple[Grid, list[int]]:
    """The table with hours such as "17", "1700" and "HE17" as "17:00", and its columns of times."""
    hours = grid.matching(_HOUR_OF_DAY) or grid.matching(_HOUR_ENDING)
    hours = hours or [c for c, cell in enumerate(grid.first) if re.fullmatch(r"(?i)he ?\d\d?", cell)]

    def respell(cell: str) -> str:
        return f"{int(found[1]):02}:{found[2] or '00'}" if (found := _HOUR_CELL.fullmatch(cell)) else cell

    if hours:
        headings, column = list(grid.headings), hours[0]
        if grid.first[column].lower().startswith("he") and column not in grid.matching(_HOUR_ENDING):
            headings[column] += " (hour ending)"
        if any(map(_HOUR_CELL.fullmatch, grid.cells(column).distinct(by_shape=True)[0])):
            grid = grid.with_cells({column: grid.cells(column).respelled(respell)}, headings=headings)
    return grid, find_time_columns(grid)


def lengths_before_s(grid: Grid, line: Timeline) -> Floats | None:
    """How long each row lasts, if its time is its end."""
    if not line.columns or not line.spacing_s:
        return None
    heading, gaps_s = words(grid.headings[line.columns[-1]]), np.diff(line.time_s)
    are_numbered = len(line.columns) > 1 and grid.first[line.columns[-1]].isdecimal()
    hours = set(grid.cells(line.columns[-1]).distinct()[0] if are_numbered else ())
    counts_from_one = "24" in hours and not hours & {"0", "00"}
    if re.fullmatch(_HOUR_ENDING, heading) or counts_from_one:
        return np.full(len(line.time_s), min(3600, gaps_s[gaps_s > 0].min()))
    return np.append(gaps_s[0], gaps_s) if re.fullmatch(_ENDING, heading) else None


def from_beginnings(grid: Grid, line: Timeline) -> Timeline:
    """With each row at the beginning of its interval, where the table gives the end."""
    if (lengths_s := lengths_before_s(grid, line)) is None or line.time_s[0] < lengths_s[0]:
        return line
    return replace(line, clock_s=line.clock_s - lengths_s.min(), time_s=line.time_s - lengths_s.min())


def own_rows(line: Timeline, values: Floats) -> Timeline:
    """Only the rows with a value, if those come regularly, as hours do in a table of quarter hours."""
    filled = line.keep(np.isfinite(values[line.rows]))
    is_sparse = len(filled.rows) > 2 and filled.spacing_s > 1.5 * line.spacing_s
    return filled if is_sparse and np.mean(np.diff(filled.time_s) == filled.spacing_s) > 0.8 else line


def read_lengths_s(grid: Grid, column: int) -> Floats | None:
    """A column of durations, if it has a unit."""
    unit = numbers.read_unit(grid.asking(unit=None), column, numbers.TIME_UNITS)
    return numbers.read_numbers(grid, column) * numbers.SECONDS_IN[unit] if unit else None


def _stated_lengths_s(grid: Grid, line: Timeline, column: int) -> Floats | None:
    """Those of a column beside this one, unless they are of something else than the rows."""
    for beside in grid.beside(column, rf"{DURATION}|interval( \w+)?"):
        is_number = re.fullmatch(r"(?i)[\d.]+ ?[a-z]*|-?", grid.first[beside]) and beside not in line.columns
        if is_number and (lengths_s := read_lengths_s(grid, beside)) is not None:
            lengths_s, is_filled = (
                lengths_s[line.rows],
                np.isfinite(numbers.read_numbers(grid, column))[line.rows],
            )
            own_s = lengths_s[is_filled]
            touch = (gaps_s := np.diff(line.time_s[is_filled])) == own_s[:-1]
            if (own_s > 0).all() and (grid.layout or 2 * touch.sum() > len(gaps_s)):
                grid.heeded.add(beside)
                return lengths_s
    return None


def row_lengths_s(grid: Grid, line: Timeline, column: int, may_change: bool = True) -> Floats:
    """The time that each entry of a record of energy or running time covers. A few rows may be missing.

    A logger may keep its older rows at a longer step. A step that comes back could as well be missing rows.
    """
    stated_s = _stated_lengths_s(grid, line, column)
    if stated_s is not None and (may_change or np.nanmin(stated_s) == np.nanmax(stated_s)):
        return np.where(np.isnan(stated_s), np.nanmin(stated_s), stated_s)
    if (usual_s := line.spacing_s) and np.ptp(np.diff(line.time_s)) <= 0.1 * usual_s:
        return np.broadcast_to(usual_s, len(line.rows))
    times_s = ascending(line.time_s)
    is_odd = np.abs(np.diff(times_s) - usual_s) > 0.1 * usual_s
    gaps_s = np.where(is_odd, np.diff(times_s), usual_s)
    firsts = np.flatnonzero(np.abs(np.diff(gaps_s, prepend=0)) > 0.1 * gaps_s)
    counts = np.diff(firsts, append=len(gaps_s))
    is_short_end = (gaps_s[firsts] < usual_s) & ((firsts == 0) | (firsts + counts == len(gaps_s)))
    firsts = firsts[counts + is_short_end > 2]
    firsts = firsts[np.abs(np.diff(gaps_s[firsts], prepend=0)) > 0.1 * gaps_s[firsts]]
    steps_s = gaps_s[firsts] if len(firsts) > 1 else np.array([usual_s])
    own_s = steps_s[np.searchsorted(firsts[1:], np.arange(len(times_s)), "right")]
    strays = np.abs(gaps_s - own_s[:-1]) > 0.1 * own_s[:-1]
    is_uneven = not usual_s or strays.mean() > 0.5 or (strays[2:] & strays[1:-1] & strays[:-2]).any()
    may_change = may_change and len(set(steps_s)) == len(steps_s) and lengths_before_s(grid, line) is None
    if is_uneven or (len(steps_s) > 1 and not may_change):
        at = firsts[1] if len(firsts) > 1 else is_odd.argmax() if usual_s else 0
        grid.refuse(
            "its rows are not evenly spaced from here on, so the time that each covers is unknown; "
            + ("keep one stretch of them", "add a column 'duration (min)', or give power")[may_change],
            int(line.rows[np.searchsorted(line.time_s, times_s[at])]),
        )
    return own_s[np.searchsorted(times_s, line.time_s)]


def check_is_no_total(grid: Grid, column: int, values: Floats, what: str) -> None:
    """A few rows may rise by chance, but hardly by such tiny shares of themselves."""
    rises = np.diff(values)
    is_telling = len(rises) >= 24 or (len(rises) > 2 and rises.max() < values[0] / 2000)
    # A water meter stands still in most rows, and then moves by little beside its reading.
    creeps = np.count_nonzero(rises) > 2 and rises.max() < values[0] / 20
    only_rises = is_telling and rises.min() >= 0 and (creeps or np.mean(rises > 0) > 0.5)
    if only_rises or column in grid.matching(r"(.* )?(cumulative|register|lifetime|running total)( .*)?"):
        grid.refuse(f"{grid.name(column)} looks like a meter's running total; give each row's own {what}")
