"""The layouts that are known by name, and the reading of a file by whichever fits.

A reader is given a sheet's rows as a `Grid` with no headings. It returns a plain table,
or None if the layout is not its own.
"""

from collections.abc import Callable
from dataclasses import replace

from safepulse.tables.cells import read_sheets, read_unpacked
from safepulse.tables.code_pages import is_garbled
from safepulse.tables.grid import GARBLED, Grid
from safepulse.tables.layouts import days, homes, operators, weather
from safepulse.tables.layouts.plain import read_plain
from safepulse.tables.source import Source
from safepulse.tables.text import guess_encoding
from safepulse_device.errors import InputError

READERS: dict[str, Callable[[Grid], Grid | None]] = {
    "EPW": weather.read_epw,
    "TMY3": weather.read_tmy3,
    "NSRDB": weather.read_nsrdb,
    "PVGIS": weather.read_pvgis,
    "Open-Meteo": weather.read_open_meteo,
    "NOAA LCD": weather.read_lcd,
    "Home Assistant history": homes.read_home_assistant,
    "ecobee": homes.read_ecobee,
    "DHWcalc": homes.read_dhwcalc,
    "PJM, a column a day": operators.read_pjm_month,
    "NYISO": operators.read_nyiso,
    "ENTSO-E": operators.read_entsoe,
    "CAISO": operators.read_caiso,
    "a row a day": days.read_day_rows,
}


def _read_sheet(sheet: Grid) -> Grid:
    for layout, reader in READERS.items():
        if grid := reader(sheet):
            return replace(grid, layout=layout)
    return read_plain(sheet)


def _is_garbled(source: Source, rows: list[list[str]]) -> bool:
    """Read as Windows-1252 for want of a mark, though it was saved in another code page."""
    labels = {cell for cells in rows[:200] for cell in cells if not cell.isascii()}
    if source.encoding or not any(map(is_garbled, labels)):
        return False
    return guess_encoding(read_unpacked(source)) == "cp1252"


def read(source: Source) -> Grid:
    sheets, separator = read_sheets(source)
    grids = {
        name: _read_sheet(Grid(source, separator, [], [], rows)) for name, rows in sheets.items() if rows
    }
    grids = {name: grid for name, grid in grids.items() if grid.rows}
    if not grids:
        raise InputError(f"{source.file}: has no rows of data")
    first = next(iter(grids.values()))
    # Sheets with the same headings are one table in parts, as half-years often are.
    if any(grid.headings != first.headings for grid in grids.values()):
        first.refuse(f"has different tables in {', '.join(map(repr, grids))}; name one with `sheet`")
    rows, headings = [row for grid in grids.values() for row in grid.rows], first.headings
    line, widest = max(rows, key=lambda row: len(row[1]))
    if separator == "," and headings and not first.layout and len(widest) > len(headings):
        raise InputError(
            f"{source.file}, line {line}: has {len(widest)} cells under {len(headings)} headings; "
            "if commas are decimal marks, separate the cells with semicolons"
        )
    warnings = [warning for grid in grids.values() for warning in grid.warnings]
    warnings += [GARBLED] * bool(separator and _is_garbled(source, [headings, *(cells for _, cells in rows)]))
    return replace(
        first, headings=headings + [""] * (len(widest) - len(headings)), rows=rows, warnings=warnings
    )
