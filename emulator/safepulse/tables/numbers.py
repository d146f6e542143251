"""A column as numbers, and its unit."""

import re
from collections.abc import Mapping

import numpy as np

from safepulse.tables.grid import STATES, Grid, words
from safepulse.tables.rows import Floats as Floats
from safepulse.tables.rows import Ints, groups
from safepulse.units import btu_per_h_to_kw, fahrenheit_to_c

_MISSING = re.compile(
    r"[-—?*]*|m|#?n[/.]?[ae]\.?|[-+]?nan|null|none|missing|unavailable|unknown|not?(available|data|value)"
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
_TENS = re.compile(r"[(\[]10+ ?[^\d)\].,][^)\],]*[)\]]")  # "(100 ft3)", where no other unit is named
# The one kind of multiplier that cannot be meant the other way round: "(0.1 °C)", "in tenths of a degree"
_FRACTION = re.compile(
    r"(?i)(?:^|[(\[]|\bin |, (?=tenth))"
    r"(?:0[.,](0*)1|1/1(0*)0|tenths?(?: of)?(?: an?)?) ?(?=°|deg|grad|[cfkl]\b|[kmg]?w)"
)
UNIT_COLUMN = r"units?( of measure\w*)?|uom"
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
POWER_OR_ENERGY = POWER_UNITS | ENERGY_UNITS
TIME_UNITS = {r"s|secs?|seconds?": "s", r"mins?|minutes?": "min", r"h|hrs?|hours?": "h"}
RUNNING_UNITS = {r"s|secs?|seconds": "s", r"mins?|minutes": "min"}  # "second floor" has none
SECONDS_IN = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "d": 86_400}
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
    text = re.sub(r"[\s'’\"=\u202f]|(?<=\d)_(?=\d)", "", cell.lower()).translate(_PLAIN_SIGNS)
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


def _decimal_mark(grid: Grid, numbers: list[str], shapes: Ints) -> str:
    doubtful = next((shape for shape, number in enumerate(numbers) if _ONE_GROUP.fullmatch(number)), None)
    shown = grid.source.decimal or next(filter(None, map(_mark_shown_by, numbers)), None)
    if shown or doubtful is None or ("." in numbers[doubtful] and grid.separator != ";"):
        return shown or "."
    elsewhere = (_bare(cell) for _, cells in grid.rows[:200] for cell in cells)
    marks = (_mark_shown_by(cell) for cell in elsewhere if re.fullmatch(r"-?\d+[.,]\d+", cell))
    cause = f"{numbers[doubtful]!r} could be thousands or decimals; set `decimal`"
    return next(filter(None, marks), None) or grid.refuse(cause, int(np.argmax(shapes == doubtful)))


def _plain(number: str, mark: str) -> str | None:
    """As Python writes it, with the same digits. None if its marks are out of place."""
    (whole, point, rest), thousands = number.partition(mark), "," if mark == "." else "."
    is_sound = thousands not in whole or re.fullmatch(_GROUPED % re.escape(thousands), whole)
    plain = whole.replace(thousands, "") + "." * len(point) + rest
    return plain if is_sound and re.fullmatch(r"[-+]?\d*\.?\d*(e[-+]?\d+)?", plain) else None


def read_numbers(grid: Grid, column: int, allow_states: bool = False, keep_flagged: bool = False) -> Floats:
    """NaN where a cell is empty, says that it is, or has a flag after its number, as "70s" has."""
    cells = grid.cells(column)
    samples, shapes = cells.distinct(by_shape=True)
    texts, values = list(map(_bare, samples)), np.full(len(cells), np.inf)
    parts = [_NUMBER.fullmatch(text) for text in texts]
    mark = _decimal_mark(grid, [found[1] if found else "" for found in parts], shapes)
    endings = {found[2] for found in parts if found}
    flags = {ending for ending in endings if len(endings) > 1 and _FLAG.fullmatch(ending)}
    suffixes = {ending.removesuffix("s") or ending for ending in endings - flags}  # "1 ton", "2 tons"
    for shape, rows in groups(shapes):
        text, found = texts[shape], parts[shape]
        if (allow_states and text in _STATES) or _MISSING.fullmatch(text):
            values[rows] = _STATES.get(text, np.nan)
        elif found and (len(suffixes) == 1 or found[2] in ("", *flags)) and (plain := _plain(found[1], mark)):
            places = [digit.start() for digit in re.finditer(rb"\d", samples[shape].encode())]
            if len(places) == sum(map(str.isdecimal, plain)):
                values[rows] = cells[rows].numbers(places, plain)
            else:  # digits of another script
                numbers = (_bare(cell).removesuffix(found[2]) for cell in cells[rows])
                values[rows] = [float(_plain(number, mark) or "inf") for number in numbers]
        else:  # shapes come in the order of their first rows, so every row before this one is read
            break
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        mend = "; write every cell in one unit" if parts[shapes[row]] and len(suffixes - {""}) > 1 else ""
        mend = mend or ", nor a state such as on or off" * allow_states
        grid.refuse(f"{cells[row][:40]!r} in {grid.name(column)} is not a number like the others{mend}", row)
    if flags:
        flagged = np.flatnonzero(np.array([bool(found and found[2] in flags) for found in parts])[shapes])
        fate = "taken without their flags" if keep_flagged else "passed over"
        first = f"{cells[int(flagged[0])][:40]!r} on line {grid.rows.lines[flagged[0]]}"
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
    """The user's, or the one in the cells, in the heading, in a column of units or in a legend."""
    heading, given = grid.headings[column], grid.source.unit
    suffixes = (
        found[2] for cell in grid.rows[:20].column(column) if (found := _NUMBER.fullmatch(_bare(cell)))
    )
    unit = unit_in(given or next(suffixes, ""), units)
    if given and not unit:
        grid.refuse(f"`unit` {given!r} is none of {', '.join(dict.fromkeys(units.values()))}")
    unit = unit or unit_in(heading, units)
    is_in_tens = _TENS.search(heading) and not unit_in(_TENS.sub("", heading), units)
    if unit and not given and (is_in_tens or _MULTIPLIER.search(_FRACTION.sub("", heading))):
        grid.refuse(
            f"{grid.name(column)} seems to be in multiples of {unit}; head it with its numbers' own unit"
        )
    if unit in ("MW", "MWh") and not given and re.search(r"(?<![A-Za-z])mW", heading):
        grid.warnings.append(f"{grid.name(column)} is taken for megawatts, not milliwatts")
    for beside in grid.beside(column, UNIT_COLUMN):
        cells = grid.cells(beside).distinct()[0]
        named = {unit_in(cell, units) for cell in cells if not _MISSING.fullmatch(_bare(cell))}
        if None in named or not named or (given and named != {unit}):
            continue
        if len(named := (named | {unit}) - {None}) > 1:
            listed = " and ".join(sorted(filter(None, named)))
            grid.refuse(f"by {grid.name(beside)}, {grid.name(column)} is in {listed}; keep to one unit")
        grid.heeded.update(grid.matching(UNIT_COLUMN))
        return named.pop()
    return unit or unit_in(grid.legend(column), units)


def read_amounts(grid: Grid, column: int, keep_flagged: bool = False) -> Floats:
    """In whole units, where the user's `unit`, the heading or a legend says that they are in tenths."""
    values, heading = read_numbers(grid, column, keep_flagged=keep_flagged), grid.headings[column]
    # Outside brackets, "in tenths" may only tell how finely the numbers are given.
    legend = "" if "(" in heading else grid.legend(column)
    if (prose := grid.explanation(column)) and "(" not in heading and not (values % 1 > 0).any():
        legend += f" {prose}"
    said = (grid.source.unit or "", heading, legend)
    found = next(filter(None, map(_FRACTION.search, said)), None)
    return values / float(10 ** (1 + len(found[1] or found[2] or ""))) if found else values


def ask_for_unit(grid: Grid, column: int, units: Mapping[str, str]) -> str:
    grid.refuse(
        f"{grid.name(column)} has no unit; put one in its heading or set `unit` "
        f"({', '.join(dict.fromkeys(units.values()))})"
    )


def check_range(grid: Grid, column: int, values: Floats, least: float, most: float, mend: str) -> None:
    if len(wrong := np.flatnonzero((values < least) | (values > most))):
        row = int(wrong[0])
        grid.refuse(f"{grid.cells(column)[row]!r} in {grid.name(column)} is out of range; {mend}", row)
