"""The user's own devices, one a row."""

import difflib
import functools
import re
from dataclasses import dataclass

import numpy as np

from safepulse.scenario.group import Group
from safepulse.scenario.source import Source
from safepulse.tables import numbers
from safepulse.tables.grid import Grid, read_grid, words
from safepulse.tables.numbers import KW_IN, POWER_UNITS, TEMPERATURE_UNITS, Floats

# A key, the names that a heading may begin with, and the units that may follow
_COLUMNS = {
    "resistance_c_per_kw": (r"(thermal )?resistance|r", r"[ck]( per)? kw"),
    "capacitance_kwh_per_c": (r"(thermal )?capacitance|c", r"kwh( per)? [ck]"),
    "mass_coupling_kw_per_c": (r"mass coupling", r"kw( per)? [ck]"),
    "air_share": (r"air share", ""),
    "cop": (r"cop", ""),
    "thermal_kw": (r"thermal( power)?|capacity|p", "|".join(POWER_UNITS)),
    "gain_kw": (r"(internal )?gains?", "|".join(POWER_UNITS)),
    "setpoint_c": (r"set ?point", "|".join(TEMPERATURE_UNITS)),
    "deadband_c": (r"dead ?band|band", "|".join(TEMPERATURE_UNITS)),
}


@dataclass(frozen=True)
class DeviceTable:
    rows: int
    columns: dict[str, Floats]
    note: str


def _key_of(grid: Grid, column: int) -> str | None:
    """None for a column that is plainly something else, such as a name."""
    heading = words(grid.headings[column])
    for key, (names, units) in _COLUMNS.items():
        if re.fullmatch(rf"({names})( (deg )?({units}))?", heading):
            return key
    starts_alike = [key for key, (names, _) in _COLUMNS.items() if re.match(rf"({names})\b", heading)]
    close = starts_alike or difflib.get_close_matches(heading.replace(" ", "_"), _COLUMNS, 1, 0.75)
    if close or numbers.unit_in(heading, POWER_UNITS):
        meant = close[0] if close else "thermal_kw"
        grid.refuse(f"{grid.name(column)} is not a known column or unit; did you mean {meant!r}?")
    return None


def _values(grid: Grid, column: int, key: str) -> Floats:
    values = numbers.read_numbers(grid, column)
    if key in ("thermal_kw", "gain_kw"):
        values *= KW_IN[numbers.unit_in(grid.headings[column], POWER_UNITS) or "kW"]
    elif key in ("setpoint_c", "deadband_c"):
        unit = numbers.unit_in(grid.headings[column], TEMPERATURE_UNITS)
        unit = unit or grid.refuse(f"{grid.name(column)} has no unit; head it {key} or {key[:-1]}f")
        values = (
            numbers.to_celsius(values, unit) if key == "setpoint_c" else values / (1.8 if unit == "°F" else 1)
        )
    if len(empty := np.flatnonzero(np.isnan(values))):
        grid.refuse(f"has no value in {grid.name(column)}; every device needs one", int(empty[0]))
    limits = Group.model_fields[key].metadata
    least, most = (
        next(getattr(limit, end) for limit in limits if hasattr(limit, end)) for end in ("ge", "le")
    )
    numbers.check_range(grid, column, values, least, most, f"{key} must be from {least:g} to {most:g}")
    return values


def read_devices(source: Source) -> DeviceTable:
    return _read_devices(source, source.file.stat().st_mtime_ns if source.file.is_file() else 0)


@functools.lru_cache(maxsize=1)
def _read_devices(source: Source, _changed_ns: int) -> DeviceTable:
    """A group reads its table twice: to count its devices, and to make them."""
    grid = read_grid(source)
    keys = {column: _key_of(grid, column) for column in range(len(grid.headings))}
    used = {key: column for column, key in keys.items() if key}
    if not used:
        grid.refuse(f"has none of the columns {', '.join(_COLUMNS)}")
    if twice := [column for column, key in keys.items() if key and used[key] != column]:
        grid.refuse(f"has two columns for {keys[twice[0]]}; remove one")
    note = f"{source.file.name}: {len(grid.rows):,} devices, with "
    note += ", ".join(f"{key} from {grid.name(column)}" for key, column in used.items())
    if ignored := [grid.name(column) for column, key in keys.items() if not key]:
        note += f"; not using {', '.join(ignored[:8])}"
    return DeviceTable(
        len(grid.rows), {key: _values(grid, column, key) for key, column in used.items()}, note
    )
