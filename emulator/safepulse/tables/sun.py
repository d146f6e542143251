"""The sun in a weather table: global horizontal irradiance, in W/m²."""

import re
from dataclasses import replace

import numpy as np

from safepulse.tables import numbers
from safepulse.tables.grid import Grid, words
from safepulse.tables.intervals import lengths_before_s, own_rows
from safepulse.tables.samples import Samples, collect
from safepulse.tables.timeline import Timeline

_HEADINGS = (
    r"(.* )?(ghi|g h|global horiz\w*|globalstrahlung|allsky sfc sw dwn)( .*)?",
    r"(.* )?(global|short ?wave)( .*)?",
    r"(.* )?(solar\w*|sun|irradia\w+|insolation|radiation)( .*)?",
)
_OTHER_QUANTITIES = (
    r"clear|direct|diffuse|normal|beam|tilt|plane|terrestrial|infrared|long ?wave|reflect|illum|source"
    r"|uncert|flag|zenith|azimuth|angle|height|^h sun$|elevation|duration|temp|power|generation"
    r"|\b(poa|uv|net|up\w*|pv)\b"
)
_M2 = r"( per)? ?(m ?2?|sq ?m|square met(er|re))"
# A unit's words, its usual spelling, and the W/m² in it; or the J/m², if it is an energy
_UNITS = {
    rf"(w|watts?){_M2}": ("W/m²", 1.0),
    rf"kw{_M2}": ("kW/m²", 1e3),
    r"btu (h|hr) (ft ?2?|sq ?ft)|btu (ft ?2?|sq ?ft) (h|hr)": ("Btu/h/ft²", 3.15459),
    rf"w ?h{_M2}": ("Wh/m²", 3600.0),
    rf"kw ?h{_M2}": ("kWh/m²", 3.6e6),
    rf"j{_M2}": ("J/m²", 1.0),
    rf"kj{_M2}": ("kJ/m²", 1e3),
    rf"mj{_M2}": ("MJ/m²", 1e6),
    r"j cm ?2?": ("J/cm²", 1e4),
}
_SPELLINGS = {pattern: unit for pattern, (unit, _) in _UNITS.items()}
_SIZES = dict(_UNITS.values())
_MISSING_CODES = (9999, 9999.9, 99999, 999999, -99, -99.9, -999, -999.9, -9900, -9999, -9999.9)
_DARKEST_W_PER_M2 = -50  # a pyranometer reads a little below zero at night
_BRIGHTEST_W_PER_M2 = 2000
_LONGEST_ROW_S = 3 * 3600


def _find_column(grid: Grid) -> int:
    if grid.source.sun_column:
        return grid.named(grid.source.sun_column, "sun_column")
    others = grid.matching(f".*({_OTHER_QUANTITIES}).*")
    fitting = ([c for c in grid.matching(pattern) if c not in others] for pattern in _HEADINGS)
    if not (found := next(filter(None, fitting), [])):
        listed = grid.listed(range(len(grid.headings)))
        grid.refuse(
            f"has no column of sun (global horizontal irradiance) among {listed}; "
            "name it with `sun_column`, or use a weather file that has one, such as an EPW"
        )
    if len(found) > 1:
        grid.refuse(f"the sun could be {grid.listed(found)}; name one with `sun_column`")
    return found[0]


def _find_unit(grid: Grid, column: int, brightest: float) -> str:
    heading, given = grid.headings[column], grid.source.sun_unit
    if given and not numbers.unit_in(given, _SPELLINGS):
        grid.refuse(f"`sun_unit` {given!r} is none of {', '.join(_SIZES)}")
    # These names stand for W/m², or for Wh/m² in hourly rows, which is the same number.
    is_usual = re.fullmatch(r"ghi|g h|allsky sfc sw dwn", words(heading)) and brightest > 50
    said = (numbers.unit_in(text, _SPELLINGS) for text in (given or "", heading, grid.legend(column)))
    return next(filter(None, said), "W/m²" if is_usual else "") or grid.refuse(
        f"{grid.name(column)} has no unit of sun; set `sun_unit`, or put one in its heading "
        f"({', '.join(_SIZES)})"
    )


def read_sun(grid: Grid, line: Timeline) -> Samples:
    """A total or a mean over a row's interval is placed at the middle of that interval."""
    column = _find_column(grid)
    values = numbers.read_numbers(grid, column)
    values[np.isin(values, _MISSING_CODES)] = np.nan
    if not (values > 0).any() and (np.isnan(values).all() or np.ptp(line.time_s) >= 86_400):
        grid.refuse(f"{grid.name(column)} holds no sun; name another column with `sun_column`")
    if line.spacing_s > _LONGEST_ROW_S:
        grid.refuse("its rows are too far apart to follow the sun; give a row every 3 hours or less")
    unit = _find_unit(grid, column, np.nanmax(values))
    is_energy = "J" in unit or "Wh" in unit
    line = own_rows(line, values) if is_energy else line
    w_per_m2 = values * _SIZES[unit] / (line.spacing_s if is_energy else 1)
    mend = f"no sun is that in {unit}; check the unit in its heading"
    numbers.check_range(grid, column, w_per_m2, _DARKEST_W_PER_M2, _BRIGHTEST_W_PER_M2, mend)
    sun = collect(grid, line, column, np.maximum(w_per_m2, 0), unit)
    ends_row = bool(re.fullmatch(grid.means_before, words(grid.headings[column])))
    ends_row = ends_row or lengths_before_s(grid, line) is not None
    shift_s = line.spacing_s * (-0.5 if ends_row else 0.5 if is_energy else 0)
    note = f"sun from {grid.name(column)} in {unit}"
    note += f", over the interval that {'ends' if ends_row else 'begins'} at each time" * bool(shift_s)
    if missing := int(np.isnan(values[line.rows]).sum()):
        note += f", with {missing:,} cell{'s' * (missing > 1)} missing"
    moved = replace(sun.line, time_s=sun.line.time_s + shift_s, clock_s=sun.line.clock_s + shift_s)
    return Samples(moved, sun.values, note)
