"""What a thermostat's log says that its equipment did: in words, as on and off, or as running times."""

import re
from collections.abc import Iterator

import numpy as np

from safepulse.tables import numbers
from safepulse.tables.grid import STATES, Grid, words
from safepulse.tables.numbers import Floats
from safepulse.tables.timeline import Timeline

_BACKUP = r"(aux(iliary)?|emergency|backup|strip|alt(?= heat))( ?heat(ing)?)?"
_IDLE = r"(.* )?(off|idle)|fan( only| on)?|stand ?by|none|inactive|ventilating|circulat\w+"
_UNKNOWN = r"|-+|n ?a|nan|null|unknown|unavailable|offline"
_STATE = r".*\b(operation|action|state|status|activity|running|run ?time|relay|compressor|switch|duty)\b.*|on"
_STAGE = r"(.* )?(comp ?)?(cool|heat|aux|ac\b).*"
_SETTING = r".*\b(mode|setting|program|schedule)\b.*"
_NO_STATE = r".*(temp|\bset|\bstp|target|threshold|humid|\bfan\b|index|degree|water).*"
_FITTED = r".*\b(capable|has|can|enabled|installed|away)\b.*"  # what a home has, and not what it does
FIRST_STAGE = r"(comp ?(cool|heat) ?1|(cool|heat)(ing)? (stage ?1|(run ?)?time))( s| secs?| mins?| h)?"
_TIME_UNITS = numbers.RUNNING_UNITS | {r"h|hrs?|hours": "h"} | numbers.PERCENT

Running = tuple[str, int, Floats]  # what ran, the column that says so, and the share of each row


def named_in(text: str) -> set[str]:
    """ "heat1_aux1" is the compressor with its backup, and "auxHeat1" is the backup alone."""
    rest, backups = re.subn(_BACKUP, "", text)
    patterns = {"cool": r"cool|\bac\b|air ?con|drying", "heat": "heat|furnace|defrost"}
    return {name for name in patterns if re.search(patterns[name], rest)} | ({"backup"} if backups else set())


def meaning_of(cell: str) -> set[str] | None:
    text = words(cell)
    return set() if re.fullmatch(_IDLE, text) else named_in(text) or None


def _from_words(grid: Grid, column: int) -> Iterator[Running]:
    texts, ids = grid.cells(column).distinct()
    meanings = list(map(meaning_of, texts))
    for at, (text, meaning) in enumerate(zip(texts, meanings, strict=True)):
        if meaning is None and not re.fullmatch(_UNKNOWN, words(text)):
            cause = f"{text[:40]!r} in {grid.name(column)} is not a known state"
            grid.refuse(
                f"{cause}; write idle, cool, heat or aux, or empty the cell", int(np.argmax(ids == at))
            )
    for name in ("cool", "heat", "backup"):
        yield name, column, np.array([np.nan if own is None else name in own for own in meanings], float)[ids]


def running_unit(grid: Grid, line: Timeline, column: int, most: float) -> str | None:
    """With none given, rows that ran throughout show that these are seconds, as ecobee's compCool1 is."""
    unit = numbers.unit_in(grid.headings[column], _TIME_UNITS)
    unit = unit or numbers.unit_in(grid.source.unit or "", _TIME_UNITS)
    are_seconds = most == line.spacing_s != 100 or column in grid.matching(r"(comp|aux) ?(cool|heat)\d")
    return unit or (
        None if most <= 1 else "s" if are_seconds else numbers.ask_for_unit(grid, column, _TIME_UNITS)
    )


def _from_numbers(grid: Grid, line: Timeline, column: int) -> Running:
    values = numbers.read_numbers(grid, column, allow_states=True)
    if unit := running_unit(grid, line, column, np.nanmax(values, initial=0)):
        values /= 100 if unit == "%" else line.spacing_s / numbers.SECONDS_IN[unit]
    mend = f"it is not the running time in a row of {line.spacing_s:g} s; check its unit"
    numbers.check_range(grid, column, values, 0, 1.05, mend)
    names = named_in(words(grid.headings[column]))
    return names.pop() if len(names) == 1 else "on", column, values


def read_running(grid: Grid, line: Timeline, free: list[int]) -> list[Running]:
    """From the `free` columns: a column for each stage, or else the one column of states."""
    is_named = bool(grid.source.column) and free == [grid.named(grid.source.column or "", "column")]
    seen = {
        column: {words(cell) for cell in grid.cells(column).distinct(by_shape=True)[0]} for column in free
    }
    worded = [
        column
        for column in free
        if any(map(meaning_of, seen[column])) and "on" not in seen[column] and len(seen[column]) < 50
    ]
    if not is_named:
        # A mode of "cool" is a setting that stands all summer, unless the column also says when it rests.
        rests = [c for c in worded if any(re.search(r"idle|\w off$", text) for text in seen[c])]
        worded = [c for c in worded if c in rests or c not in grid.matching(_SETTING)]
        others = {*worded, *grid.matching(f"{_NO_STATE}|{_SETTING}|{_FITTED}")}
        free = [c for c in free if c not in others and (grid.has_data(c) or seen[c] & STATES.keys())]
        if stages := [column for column in grid.matching(_STAGE) if column in free]:
            return [_from_numbers(grid, line, column) for column in stages]
        free = worded or [column for column in grid.matching(_STATE) if column in free]
    if len(free) > 1:
        grid.refuse(f"the running state could be {grid.listed(free)}; name one with `column`")
    if free and (free[0] in worded or not grid.has_data(free[0])):
        return list(_from_words(grid, free[0]))
    return [_from_numbers(grid, line, column) for column in free]
