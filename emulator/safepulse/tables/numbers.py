"""A column as numbers, and its unit."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from safepulse.tables.grid import STATES, Grid, words
from safepulse.units import btu_per_h_to_kw, fahrenheit_to_c

Floats = NDArray[np.float64]

_MISSING = re.compile(
    r"[-—?*]*|m|#?n[/.]?[ae]\.?|nan|null|none|missing|unavailable|unknown|not?(available|data|value)"
    r"|offline|bad|invalid|err(or)?|#(value|ref|num|div/0)!"
)
# After a number: suspect, estimated, provisional and the like. None is a unit or a multiple.
_FLAG = re.compile(r"[aeprsv]|est\.?|[*?#!†]+|[(\[][a-z*]+[)\]]")
_NUMBER = re.compile(r"([-+]?[\d.,]*\d[\d.,]*(?:e[-+]?\d+)?)(\D*)")
_GROUPED = r"[-+]?[1-9]\d{0,2}(%s\d{3})+"
_ONE_GROUP = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_SIGNS = {ord("−"): "-", ord("–"): "-"} | {0xFEE0 + ord(sign): sign for sign in "0123456789.,+-"}
_STATES = STATES | {"cooling": 1.0, "heating": 1.0, "running": 1.0, "idle": 0.0}
_MULTIPLIER = re.compile(
    r"thousand|million|tenths|[x×*] ?10+\b|(?<![\w.,])(000s?|1,?000|0\.0*1) ?(?=[a-z°)])", re.IGNORECASE
)
# What keeps a name's last letter from being a unit's prefix, as in "Feeder K (W)" and "feeder_g_w"
_AFTER_A_NAME = re.compile(r"(?i)(?<=[kmg])(\s*[(\[,:]\s*| - )(?=w|btu)|(?<=[mg])_(?=w)")

# A unit's words, as `grid.words` gives them, and its usual spelling
TEMPERATURE_UNITS = {
    r"(deg|o)?c|celsius|centigrade|te?mpc": "°C",
    r"(deg|o)?f|fahrenheit|te?mpf": "°F",
    r"(deg)?k|kelvin": "K",
}
POWER_UNITS = {
    r"w|watts?": "W",
    r"(k|kilo) ?(w|watts?)|k ?wh( per)? h": "kW",
    r"(m|mega) ?(w|watts?)|m ?wh( per)? h": "MW",
    r"(g|giga) ?(w|watts?)": "GW",
    r"btu( per)? ?(h|hr|hour)": "Btu/h",
    r"k ?btu( per)? ?(h|hr|hour)|mbh": "kBtu/h",
}
ENERGY_UNITS = {
    r"w ?h|watt hours?": "Wh",
    r"(k|kilo) ?(w ?h|watt hours?)": "kWh",
    r"(m|mega) ?(w ?h|watt hours?)": "MWh",
    r"(g|giga) ?(w ?h|watt hours?)": "GWh",
}
PERCENT = {r"%|percent|pct": "%"}
KW_IN = {
    "W": 1e-3,
    "kW": 1.0,
    "MW": 1e3,
    "GW": 1e6,
    "Btu/h": btu_per_h_to_kw(1.0),
    "kBtu/h": btu_per_h_to_kw(1e3),
}


def kw_in(unit: str) -> float:
    """Or the kWh, in a unit of energy. 1 for a percentage."""
    return KW_IN.get(unit) or KW_IN.get(unit.removesuffix("h"), 1)


def to_celsius(values: Floats, unit: str) -> Floats:
    return fahrenheit_to_c(values) if unit == "°F" else values - 273.15 if unit == "K" else values


def _bare(cell: str) -> str:
    text = re.sub(r"[\s'’\"=\u202f]", "", cell.lower()).translate(_PLAIN_SIGNS)
    if text.endswith("-") and text[:1].isdecimal():  # as accounting programs write it
        return f"-{text[:-1]}"
    return f"-{text[1:-1]}" if text[:1] + text[-1:] == "()" else text


def _mark_shown_by(number: str) -> str | None:
    """The decimal mark, if this number leaves no doubt of it."""
    marks = re.sub(r"[^.,]", "", number)
    if not marks or _ONE_GROUP.fullmatch(number):
        return None
    other = "," if marks[-1] == "." else "."
    return other if len(marks) > 1 and other not in marks else marks[-1]


def _decimal_mark(grid: Grid, numbers: list[str]) -> str:
    if grid.source.decimal:
        return grid.source.decimal
    doubtful = next((row for row, number in enumerate(numbers) if _ONE_GROUP.fullmatch(number)), None)
    shown = next(filter(None, map(_mark_shown_by, numbers)), None)
    if shown or doubtful is None:
        return shown or "."
    if "." in numbers[doubtful] and grid.separator != ";":
        return "."
    elsewhere = (_bare(cell) for _, cells in grid.rows[:200] for cell in cells)
    shown = next(
        (_mark_shown_by(c) for c in elsewhere if re.fullmatch(r"-?\d+[.,]\d+", c) and _mark_shown_by(c)), None
    )
    return shown or grid.refuse(
        f"{numbers[doubtful]!r} could be thousands or decimals; set `decimal`", doubtful
    )


def read_numbers(grid: Grid, column: int, allow_states: bool = False, keep_flagged: bool = False) -> Floats:
    """NaN where a cell is empty, says that it is, or has a flag after its number, as "70s" has."""
    cells = grid.cells(column)
    if grid.separator != ";" and grid.source.decimal != ",":
        try:
            values = np.array(cells, float)
            if not np.isinf(values).any():
                return values
        except ValueError:
            pass
    texts, values = [_bare(cell) for cell in cells], np.full(len(cells), np.nan)
    parts = [_NUMBER.fullmatch(text) for text in texts]
    mark = _decimal_mark(grid, [found[1] if found else "" for found in parts])
    thousands, endings = "," if mark == "." else ".", Counter(found[2] for found in parts if found)
    flags = {ending for ending in endings if len(endings) > 1 and _FLAG.fullmatch(ending)}
    suffixes = {ending.removesuffix("s") or ending for ending in endings.keys() - flags}  # "1 ton", "2 tons"
    for row, (text, found) in enumerate(zip(texts, parts, strict=True)):
        if allow_states and text in _STATES:
            values[row] = _STATES[text]
        elif not _MISSING.fullmatch(text):
            whole = found[1].partition(mark)[0] if found else ""
            is_sound = thousands not in whole or re.fullmatch(_GROUPED % re.escape(thousands), whole)
            try:
                if found and is_sound and (len(suffixes) == 1 or found[2] in ("", *flags)):
                    values[row] = float(
                        whole.replace(thousands, "") + found[1][len(whole) :].replace(mark, ".")
                    )
            except ValueError:
                pass
            if not np.isfinite(values[row]):
                mend = "; write every cell in one unit" if found and len(suffixes - {""}) > 1 else ""
                mend = mend or ", nor a state such as on or off" * allow_states
                grid.refuse(
                    f"{cells[row][:40]!r} in {grid.name(column)} is not a number like the others{mend}", row
                )
    if flagged := [row for row, found in enumerate(parts) if found and found[2] in flags]:
        fate = "taken without their flags" if keep_flagged else "passed over"
        first = f"{cells[flagged[0]][:40]!r} on line {grid.rows[flagged[0]][0]}"
        grid.warnings.append(f"flagged cells are {fate}: {len(flagged):,}, beginning with {first}")
        if not keep_flagged:
            values[flagged] = np.nan
    return values


def unit_in(text: str, units: Mapping[str, str]) -> str | None:
    """The unit named last, and of those the longest: "flow (L/min)" is not in litres."""
    spaced = words(_AFTER_A_NAME.sub(" in ", text))
    found = [
        (match.end(), len(match[0]), unit)
        for pattern, unit in units.items()
        for match in re.finditer(rf"(?<!\S)({pattern})(?!\S)", spaced)
    ]
    return max(found)[2] if found else None


def columns_in(grid: Grid, units: Mapping[str, str]) -> list[int]:
    return [column for column, heading in enumerate(grid.headings) if unit_in(heading, units)]


def read_unit(grid: Grid, column: int, units: Mapping[str, str]) -> str | None:
    """The user's, or the one in the cells, in the heading or in a column of units."""
    if given := grid.source.unit:
        return unit_in(given, units) or grid.refuse(
            f"`unit` {given!r} is none of {', '.join(units.values())}"
        )
    suffixes = (found[2] for cell in grid.cells(column)[:20] if (found := _NUMBER.fullmatch(_bare(cell))))
    unit = unit_in(next(suffixes, ""), units) or unit_in(grid.headings[column], units)
    if unit and _MULTIPLIER.search(grid.headings[column]):
        grid.refuse(
            f"{grid.name(column)} seems to be in multiples of {unit}; head it with its numbers' own unit"
        )
    for beside in grid.matching(r"units?( of measure\w*)?|uom"):
        named = {unit_in(cell, units) for cell in set(grid.cells(beside)) if cell}
        if None not in named and len((named | {unit}) - {None}) > 1:
            listed = " and ".join(sorted(filter(None, named | {unit})))
            grid.refuse(f"by {grid.name(beside)}, {grid.name(column)} is in {listed}; keep to one unit")
        if None not in named and named:
            grid.heeded.add(beside)
            return named.pop()
    return unit


def ask_for_unit(grid: Grid, column: int, units: Mapping[str, str]) -> str:
    grid.refuse(
        f"{grid.name(column)} has no unit; put one in its heading or set `unit` "
        f"({', '.join(dict.fromkeys(units.values()))})"
    )


def check_range(grid: Grid, column: int, values: Floats, least: float, most: float, mend: str) -> None:
    if len(wrong := np.flatnonzero((values < least) | (values > most))):
        row = int(wrong[0])
        grid.refuse(f"{grid.cells(column)[row]!r} in {grid.name(column)} is out of range; {mend}", row)
