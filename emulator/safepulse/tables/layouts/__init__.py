"""The layouts that are known by name, and the reading of a file by whichever fits.

A reader is given a sheet's rows as a `Grid` with no headings. It returns a plain table,
or None if the layout is not its own.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from safepulse.tables.cells import read_pieces, read_sheet
from safepulse.tables.code_pages import is_garbled
from safepulse.tables.grid import GARBLED, IN_UTC, Grid
from safepulse.tables.layouts import days, homes, operators, weather
from safepulse.tables.layouts.green_button import read_green_button
from safepulse.tables.layouts.plain import has_data, read_plain
from safepulse.tables.packing import WORKBOOKS, read_workbook, unpack
from safepulse.tables.rows import Rows
from safepulse.tables.source import Source
from safepulse.tables.text import decode_text, guess_encoding
from safepulse_device.errors import InputError

READERS: dict[str, Callable[[Grid], Grid | None]] = {
    "EPW": weather.read_epw,
    "TMY3": weather.read_tmy3,
    "NSRDB": weather.read_nsrdb,
    "PVGIS": weather.read_pvgis,
    "Open-Meteo": weather.read_open_meteo,
    "NOAA LCD": weather.read_lcd,
    "KNMI": weather.read_knmi,
    "NASA POWER": weather.read_nasa_power,
    "Nest": homes.read_nest,
    homes.HOME_ASSISTANT: homes.read_home_assistant,
    "ecobee": homes.read_ecobee,
    "DHWcalc": homes.read_dhwcalc,
    "PJM, a column a day": operators.read_pjm_month,
    "NYISO": operators.read_nyiso,
    "ENTSO-E": operators.read_entsoe,
    "CAISO": operators.read_caiso,
    "a row a day": days.read_day_rows,
}
_SAYS_UTC = re.compile(r"(?i)\b((times|timestamps)( are)?( in)? |time ?zone\W+)(utc|gmt)\b(?! ?[-+−] ?\d)")


def _by_layout(sheet: Grid) -> Grid:
    for layout, reader in READERS.items():
        if sheet.rows and (grid := reader(sheet)):
            return replace(grid, layout=layout)
    return read_plain(sheet) if sheet.rows else sheet


def _read_tables(source: Source) -> Iterator[tuple[str, Grid]]:
    """One for each sheet of a workbook, and for each file of a zip."""
    for name, data in unpack(source):
        if data.startswith(WORKBOOKS):
            chosen = None if (source.sheet or "").lower() in name.lower() else source.sheet
            for sheet, rows in read_workbook(source.model_copy(update={"sheet": chosen}), data).items():
                yield f"{name} {sheet}".strip(), _by_layout(Grid(source, "", Rows.of(rows)))
        elif not re.match(r"\s*<([?!]|[\w:]+( [\w:]+=|>[ \n]*<|\n))", decode_text(data[:400])):
            yield name, _by_layout(read_sheet(source, data))
        elif b"IntervalReading" in data.replace(b"\0", b""):
            yield name, read_green_button(source, read_pieces(source, data, guess_encoding(data)))
        elif not name:
            raise InputError(
                f"{source.file}: is XML or a web page with no Green Button readings; download the CSV"
            )


def read_grid(source: Source) -> Grid:
    grids = {name: grid for name, grid in _read_tables(source) if grid.rows}
    grids = {name: grid for name, grid in grids.items() if has_data(grid.rows)} or grids  # not its notes
    if not grids:
        raise InputError(f"{source.file}: has no rows of data")
    first = next(iter(grids.values()))
    # Sheets with the same headings are one table in parts, as half-years often are.
    if any(grid.headings != first.headings for grid in grids.values()):
        listed = ", ".join(repr(name[-60:]) for name in list(grids)[:8]) + ", …" * (len(grids) > 8)
        first.refuse(f"has different tables in {listed}; name one with `sheet`")
    rows, headings = Rows.joined([grid.rows for grid in grids.values()]), first.headings
    warnings = [warning for grid in grids.values() for warning in grid.warnings]
    if len(grids) > 1 and first.separator and not first.layout:
        warnings.append(f"its {len(grids)} files are read as one table; `sheet` chooses one")
    width = int(rows.widths.max())
    grid = replace(first, headings=headings + [""] * (width - len(headings)), rows=rows, warnings=warnings)
    if first.separator == "," and headings and not first.layout and width > len(headings):
        mend = "if commas are decimal marks, separate the cells with semicolons"
        grid.refuse(f"has {width} cells under {len(headings)} headings; {mend}", int(rows.widths.argmax()))
    titles = [line for line in first.opening[: max(0, rows.lines[0] - 2)] if _SAYS_UTC.search(line[:300])]
    warnings += [IN_UTC] * bool(titles and not first.layout and not grid.matching(r"(.* )?local( .*)?"))
    labels = [*headings, *(cell for _, cells in rows[:200] for cell in cells)] if first.is_guessed else []
    warnings += [GARBLED] * any(map(is_garbled, labels))
    return grid
