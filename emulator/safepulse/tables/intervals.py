"""Rows that stand for intervals: numbered hours, and times that end their rows."""

import re
from dataclasses import replace

import numpy as np

from safepulse.tables.grid import Grid, words
from safepulse.tables.numbers import Floats
from safepulse.tables.timeline import Timeline, find_time_columns

# Headings, as `grid.words` gives them
_HOUR_ENDING = r"(.* )?((hour|hr) ?(ending|ended|end)|end(ing)? (of )?(hour|hr)|he)( .*)?"
_HOUR_OF_DAY = r"(.* )?((hour|hr) ?(beginning|starting|begin|start|of day)|hb)( .*)?"
_ENDING = r"(.* )?(ending|end|until)( .*)?"
# The hour that comes twice in autumn may be marked, as in "02*", "2X" and "02:00 DST".
_HOUR_CELL = re.compile(r"(?i)(?:h[eb] ?)?(\d\d?)(?::?([0-5]\d))? ?(?:[*xabdr]|dst)?")


def with_clock_hours(grid: Grid) -> tuple[Grid, list[int]]:
    """The table with hours such as "17", "1700" and "HE17" as "17:00", and its columns of times."""
    hours = grid.matching(_HOUR_OF_DAY) or grid.matching(_HOUR_ENDING)
    hours = hours or [c for c, cell in enumerate(grid.rows[0][1]) if re.fullmatch(r"(?i)he ?\d\d?", cell)]
    if not hours:
        return grid, find_time_columns(grid)

    def respell(column: int, cell: str) -> str:
        found = _HOUR_CELL.fullmatch(cell) if column == hours[0] else None
        return f"{int(found[1]):02}:{found[2] or '00'}" if found else cell

    headings = list(grid.headings)
    if grid.cells(hours[0])[0].lower().startswith("he") and hours[0] not in grid.matching(_HOUR_ENDING):
        headings[hours[0]] += " (hour ending)"
    rows = [(line, [respell(*each) for each in enumerate(cells)]) for line, cells in grid.rows]
    grid = replace(grid, headings=headings, rows=rows)
    return grid, find_time_columns(grid)


def lengths_before_s(grid: Grid, line: Timeline) -> Floats | None:
    """How long each row lasts, if its time is its end."""
    if not line.columns or not line.spacing_s:
        return None
    heading, gaps_s = words(grid.headings[line.columns[-1]]), np.diff(line.time_s)
    hours = set(grid.cells(line.columns[-1]))
    counts_from_one = len(line.columns) > 1 and "24" in hours and not hours & {"0", "00"}
    if re.fullmatch(_HOUR_ENDING, heading) or counts_from_one:
        return np.full(len(line.time_s), min(3600, gaps_s[gaps_s > 0].min()))
    return np.append(gaps_s[0], gaps_s) if re.fullmatch(_ENDING, heading) else None


def from_beginnings(grid: Grid, line: Timeline) -> Timeline:
    """With each row at the beginning of its interval, where the table gives the end."""
    if (lengths_s := lengths_before_s(grid, line)) is None or line.time_s[0] < lengths_s[0]:
        return line
    return replace(line, clock_s=line.clock_s - lengths_s.min(), time_s=line.time_s - lengths_s.min())


def usual_length_s(grid: Grid, line: Timeline) -> float:
    """The interval of a record of energy or of running time. A row may be missing here and there."""
    is_odd = np.abs(np.diff(np.unique(line.time_s)) - line.spacing_s) > 0.1 * line.spacing_s
    if not line.spacing_s or is_odd.mean() > 0.5 or (is_odd[2:] & is_odd[1:-1] & is_odd[:-2]).any():
        grid.refuse(
            "its rows are not evenly spaced, so the time that each covers is unknown; give power instead"
        )
    return line.spacing_s
