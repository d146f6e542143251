"""Weather files."""

import re
from dataclasses import replace
from itertools import pairwise

from safepulse.tables.grid import IN_UTC, Grid, words
from safepulse.tables.layouts.plain import read_plain, under
from safepulse.tables.numbers import read_numbers
from safepulse.tables.rows import Cells

_EPW_HEADINGS = [
    *("year", "month", "day", "hour", "minute", "source", "dry bulb (°C)"),
    *[""] * 6,
    "global horizontal radiation (W/m²)",
]


def read_epw(sheet: Grid) -> Grid | None:
    """The EnergyPlus weather file. Source: "EPW Data Dictionary" in EnergyPlus's Auxiliary Programs.

    It has no headings. Hour 1 ends at 01:00, and a minute of 0 or 60 is that end.
    """
    keywords = [cells[0].upper() for _, cells in sheet.rows[:20]]
    if keywords[0] != "LOCATION" or "DATA PERIODS" not in keywords:
        return None
    first = keywords.index("DATA PERIODS") + 1
    grid = replace(sheet, rows=sheet.rows[first:][sheet.rows[first:].widths > 1], headings=_EPW_HEADINGS)
    minutes = grid.cells(4).respelled(
        lambda cell: str(int(cell) - 60) if cell.isdecimal() and int(cell) else cell
    )
    if any("Irradiance Time Offset" in cells[-1] for _, cells in sheet.rows[:first]):
        sheet.warnings.append(IN_UTC)  # PVGIS's, whatever zone it states
    return grid.with_cells({4: minutes}, is_typical=True, means_before=".*")


def read_tmy3(sheet: Grid) -> Grid | None:
    """NREL's typical year, as pvlib's `read_tmy3` documents it. Sun is that of the hour before the time."""
    grid = under(sheet, "date mm dd yyyy", "time hh mm", "dry bulb c")
    return grid and replace(grid, usual="dry bulb c", means_before=".*")


def read_nsrdb(sheet: Grid) -> Grid | None:
    """NREL's National Solar Radiation Database. Source: the PSM 3 and PSM 4 downloads in pvlib's tests.

    Two lines above the headings give the units, the zone of the file's times and that of the place.
    """
    grid = under(sheet, "year", "month", "day", "hour", "temperature")
    above = [cells for line, cells in sheet.rows[:60] if grid and grid.rows and line < grid.rows.lines[0]]
    if not grid or len(above) < 3:
        return None
    facts = dict(zip(map(words, above[-3]), above[-2], strict=False))
    if facts.get("time zone") == "0" != facts.get("local time zone", "0"):
        grid.warnings.append(IN_UTC)
    units = [facts.get(f"{words(heading)} units") for heading in grid.headings]
    headings = [f"{name} ({unit})" if unit else name for name, unit in zip(grid.headings, units, strict=True)]
    return replace(grid, headings=headings, usual=r"temperature( \w+)?") if any(units) else None


def read_pvgis(sheet: Grid) -> Grid | None:
    """The European Commission's PVGIS. Source: the hourly and typical-year downloads in pvlib's tests.

    A legend follows the rows. An hourly file has the sun on a plane of the user's slope, whole or in parts.
    """
    grid = under(sheet, "time( utc)?", "t2m")
    if not grid or not re.fullmatch(r"\d{8}:\d{4}", grid.first[0]):
        return None
    last = max(at for at, (_, cells) in enumerate(grid.rows) if re.match(r"\d{8}", cells[0]))
    is_level = any(re.match(r"slope 0 deg", words(" ".join(cells))) for _, cells in sheet.rows[:60])
    units = {"t2m": " (°C)", "g h": " (W/m²)", "g i": " (global horizontal, W/m²)" if is_level else " (W/m²)"}
    headings = [name + units.get(words(name), "") for name in grid.headings]
    grid.warnings.append(IN_UTC)
    grid = replace(grid, headings=headings, rows=grid.rows[: last + 1], usual="t2m c")
    if is_level and len(parts := grid.matching("g[bd] i")) == 2:
        sums = Cells.of(f"{each:e}" for each in read_numbers(grid, parts[0]) + read_numbers(grid, parts[1]))
        name = "global horizontal, Gb(i) + Gd(i) (W/m²)"
        return grid.with_cells({len(headings): sums}, headings=[*headings, name])
    return grid


def read_open_meteo(sheet: Grid) -> Grid | None:
    """Open-Meteo's CSV. Source: a download, and the table of hourly variables in its documentation.

    Current and daily values may lie above and below the hourly ones. Radiation is the mean
    of the interval before its time, unless it is named "instant".
    """
    if "utc_offset_seconds" not in sheet.rows[0][1] or len(sheet.rows) < 3:
        return None
    starts = [at for at, (_, cells) in enumerate(sheet.rows) if cells[0] == "time"]
    tables = [sheet.rows[start:end] for start, end in pairwise([*starts, len(sheet.rows)])]
    hourly = [rows for rows in tables if len(rows) > 2 and ":" in rows[1][1][0]]
    grid = read_plain(replace(sheet, rows=hourly[0]) if len(hourly) == 1 else sheet)
    if sheet.rows[1][1][-2:] == ["GMT", "GMT"]:  # unless the download names a zone
        grid.warnings.append(IN_UTC)
    return replace(grid, usual=r"temperature 2m [cf]", means_before="(?!.*instant).*")


def read_lcd(sheet: Grid) -> Grid | None:
    """NOAA's Local Climatological Data. Source: the downloads in the noaa-weather-hourly package.

    That of version 1 is in °F and that of version 2 in °C, and neither says so.
    Summaries of the day and month lie among the observations, and two reports may share a time.
    """
    temperature = "hourly ?dry ?bulb ?temperature"
    if not (grid := under(sheet, "station", "date", temperature)):
        return None
    station, date, value = (grid.matching(name)[0] for name in ("station", "date", temperature))
    reports = {
        (cells[station], cells[date]): (line, cells)
        for line, cells in grid.rows
        if any(cells[value : value + 1])
    }
    return grid.with_rows(reports.values(), usual=temperature, names_column=station)


def read_knmi(sheet: Grid) -> Grid | None:
    """The Dutch KNMI's hourly data. Source: the legend of its downloads. Hours end at 1 to 24, in UTC."""
    if not (grid := under(sheet, "stn", "yyyymmdd", "hh?")):
        return None
    named = {"h": "HH", "t": "T (0.1 °C)", "q": "Q (global radiation, J/cm²)"}
    grid.warnings.append(IN_UTC)
    headings = [named.get(words(name), name) for name in grid.headings]
    return replace(grid, headings=headings, usual="t 0 1 c", means_before=".*", names_column=0)


def read_nasa_power(sheet: Grid) -> Grid | None:
    """NASA POWER's hourly data. Source: the header of its downloads, whose "MJ/hr" is for a square metre."""
    if "BEGIN HEADER" not in "".join(sheet.opening[:5]) or not (grid := under(sheet, "year", "dy|doy", "hr")):
        return None
    if any(re.search(r"Dates .* in UTC", line) for line in sheet.opening):
        grid.warnings.append(IN_UTC)
    return replace(grid, opening=[line.replace("MJ/hr", "MJ/m²") for line in sheet.opening], usual="t2m")
