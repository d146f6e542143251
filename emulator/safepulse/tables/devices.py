"""The user's own devices, one a row."""

import difflib
import functools
import re
from dataclasses import dataclass

import numpy as np

from safepulse import units
from safepulse.tables import numbers
from safepulse.tables.grid import Grid, words
from safepulse.tables.layouts import read_grid
from safepulse.tables.numbers import KW_IN, POWER_UNITS, TEMPERATURE_UNITS, Floats
from safepulse.tables.source import Source

# Nameplates say "Btu" for Btu/h.
_SIZE_UNITS = POWER_UNITS | {r"tons?|tonnage|rt|tr": "tons", r"btus?": "Btu/h", r"kbtu": "kBtu/h"}
_KW_IN = KW_IN | {"tons": units.tons_to_kw(1.0)}
_RATINGS = {r"seer": "SEER", r"eer": "EER"}
_SERVICE = r"((rated|nominal|cooling|heating|cool|heat|ac|hvac|unit|system|primary) )*"
# The part of a program that gave the column, as in ResStock's "build_existing_model.cooling_setpoint"
_ORIGIN = re.compile(r"(?i)^((in|out|params|[a-z]+(_[a-z]+)+)\.)+(?=[a-z]{2})")
_MAY_MATTER = (
    r".*\b(seer|eer|hspf|scop|afue|uef|effic|size|ua\b|temp|volume|gal|lit(re|er)|count|number of"
    r"|quantity|qty|weight|insulation|area|sq ?ft).*"
)

# A key, the names that a heading may begin with, and the units that may follow
_COLUMNS = {
    "resistance_c_per_kw": (r"(thermal )?resistance|r", r"[ck]( per)? kw"),
    "capacitance_kwh_per_c": (r"(thermal )?capacitance|c", r"kwh( per)? [ck]"),
    "mass_coupling_kw_per_c": (r"mass coupling", r"kw( per)? [ck]"),
    "air_share": (r"air share", ""),
    "cop": (rf"{_SERVICE}(cop|s?eer)( rating)?", ""),
    "thermal_kw": (
        rf"{_SERVICE}(thermal( power)?|capacity|size( {_SERVICE}primary)?|tons|tonnage|k?btu ?(h|hr)?)|p",
        "|".join(_SIZE_UNITS),
    ),
    "gain_kw": (r"(internal )?gains?", "|".join(_SIZE_UNITS)),
    "backup_kw": (r"(backup|aux|auxiliary)( heat(er|ing)?)?", "|".join(_SIZE_UNITS)),
    "setpoint_c": (rf"{_SERVICE}set ?(point|temp)", "|".join(TEMPERATURE_UNITS)),
    "deadband_c": (r"dead ?band|band", "|".join(TEMPERATURE_UNITS)),
}
KEYS = tuple(_COLUMNS)
# The keys that a table may give, each with its least and its most value
Limits = tuple[tuple[str, float, float], ...]


@dataclass(frozen=True)
class DeviceTable:
    rows: int
    columns: dict[str, Floats]
    note: str


def _key_of(heading: str, known: dict[str, tuple[str, str]]) -> str | None:
    fitting = (
        key
        for key, (names, units) in known.items()
        if re.fullmatch(rf"({names})( (deg )?({units}))?", heading)
    )
    return next(fitting, None)


def _meant_by(heading: str, known: dict[str, tuple[str, str]]) -> str | None:
    """The key that an unknown heading is like. None for something else, such as a name."""
    if re.fullmatch(r"size .*|s?eer ?2", heading):  # of the house or the tank; another test's rating
        return None
    starts_alike = [key for key, (names, _) in known.items() if re.match(rf"({names})\b", heading)]
    close = starts_alike or difflib.get_close_matches(heading.replace(" ", "_"), known, 1, 0.75)
    return close[0] if close else "thermal_kw" if numbers.unit_in(heading, _SIZE_UNITS) else None


def _unit(grid: Grid, column: int, known: dict[str, str]) -> str:
    """The user's `unit` is only for a column that names none."""
    unit = numbers.read_unit(grid.asking(unit=None), column, known)
    unit = unit or numbers.unit_in(grid.source.unit or "", known)
    return unit or numbers.ask_for_unit(grid, column, known)


def _values(grid: Grid, column: int, key: str, least: float, most: float) -> Floats:
    values = numbers.read_amounts(grid.asking(unit=None), column, keep_flagged=True)
    if key in ("thermal_kw", "gain_kw", "backup_kw"):
        values *= _KW_IN[_unit(grid, column, _SIZE_UNITS)]
    elif key == "setpoint_c":
        values = numbers.to_celsius(values, _unit(grid, column, TEMPERATURE_UNITS))
    elif key == "deadband_c" and _unit(grid, column, TEMPERATURE_UNITS) == "°F":
        values = units.fahrenheit_difference_to_c(values)
    elif (rating := numbers.unit_in(grid.headings[column], _RATINGS)) == "SEER":
        mend = f"a SEER must be from {units.MIN_SEER} to {units.MAX_SEER}"
        numbers.check_range(grid, column, values, units.MIN_SEER, units.MAX_SEER, mend)
        values = units.seer_to_cop(values)
    elif rating:
        values = units.eer_to_cop(values)
    if len(empty := np.flatnonzero(np.isnan(values))):
        grid.refuse(f"has no value in {grid.name(column)}; every device needs one", int(empty[0]))
    numbers.check_range(grid, column, values, least, most, f"{key} must be from {least:g} to {most:g}")
    return values


def read_devices(source: Source, limits: Limits) -> DeviceTable:
    return _read_devices(source, limits, source.file.stat().st_mtime_ns if source.file.is_file() else 0)


@functools.lru_cache(maxsize=1)
def _read_devices(source: Source, limits: Limits, _changed_ns: int) -> DeviceTable:
    """A group reads its table twice: to count its devices, and to make them."""
    grid = read_grid(source)
    ranges = {key: (least, most) for key, least, most in limits}
    known = _COLUMNS | {key: (words(key), "") for key in ranges if key not in _COLUMNS}
    headings = [words(_ORIGIN.sub("", heading)) for heading in grid.headings]
    keys, used = [_key_of(heading, known) for heading in headings], {}
    for key in dict.fromkeys(filter(None, keys)):
        found = [column for column, own in enumerate(keys) if own == key]
        chosen = [c for c in found if f" {words(source.column or '?')} " in f" {headings[c]} "] or found
        if len(chosen) > 1:
            mend = "remove one, or give `column` a word that only one has, such as cooling"
            grid.refuse(f"has two columns for {key}, {grid.listed(chosen)}; {mend}")
        used[key] = chosen[0]
    # A column that is like a key is a slip, unless another column gives that key.
    alike = {c: meant for c, own in enumerate(headings) if not keys[c] and (meant := _meant_by(own, known))}
    if slips := [column for column, key in alike.items() if key not in used]:
        meant = f"did you mean {alike[slips[0]]!r}? If not, remove it"
        grid.refuse(f"{grid.name(slips[0])} is not a known column or unit; {meant}")
    if not used:
        grid.refuse(f"has none of the columns {', '.join(known)}")
    note = f"{len(grid.rows):,} devices, with "
    note += ", ".join(f"{key} from {grid.name(column)}" for key, column in used.items())
    if ignored := [grid.name(column) for column in range(len(keys)) if column not in used.values()]:
        note += f"; not using {', '.join(ignored[:8])}"
    columns = {key: _values(grid, column, key, *ranges[key]) for key, column in used.items()}
    suspects = {*alike, *grid.matching(_MAY_MATTER), *numbers.columns_in(grid, TEMPERATURE_UNITS)}
    if unused := sorted(suspects - {*used.values()}):
        grid.warnings.append(f"not using {grid.listed(unused)}, which may matter")
    return DeviceTable(len(grid.rows), columns, grid.note(note))
