"""Weather files."""

import re
from dataclasses import replace
from itertools import pairwise

from safepulse.tables.grid import IN_UTC, Grid, words
from safepulse.tables.layouts.plain import read_plain, under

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
    rows = [row for row in sheet.rows[first:] if len(row[1]) > 1]
    for at, (line, cells) in enumerate(rows):
        if len(cells) > 4 and cells[4].isdecimal() and (minute := int(cells[4])):
            rows[at] = line, [*cells[:4], str(minute - 60), *cells[5:]]
    titles = [cells for _, cells in sheet.rows[:first]]
    if any("Irradiance Time Offset" in cells[-1] for cells in titles):  # PVGIS's, whatever zone it states
        sheet.warnings.append(IN_UTC)
    return replace(
        sheet, titles=titles, headings=_EPW_HEADINGS, rows=rows, is_typical=True, means_before=".*"
    )


def read_tmy3(sheet: Grid) -> Grid | None:
    """NREL's typical year, as pvlib's `read_tmy3` documents it. Sun is that of the hour before the time."""
    grid = under(sheet, "date mm dd yyyy", "time hh mm", "dry bulb c")
    return grid and replace(grid, usual="dry bulb c", means_before=".*")


def read_nsrdb(sheet: Grid) -> Grid | None:
    """NREL's National Solar Radiation Database. Source: the PSM 3 and PSM 4 downloads in pvlib's tests.

    Two lines above the headings give the units, the zone of the file's times and that of the place.
    """
    grid = under(sheet, "year", "month", "day", "hour", "temperature")
    if not grid or len(grid.titles) < 2:
        return None
    facts = dict(zip(map(words, grid.titles[-2]), grid.titles[-1], strict=False))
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
    if not grid or not grid.rows or not re.fullmatch(r"\d{8}:\d{4}", grid.rows[0][1][0]):
        return None
    last = max(at for at, (_, cells) in enumerate(grid.rows) if re.match(r"\d{8}", cells[0]))
    is_level = any(re.match(r"slope 0 deg", words(" ".join(title))) for title in grid.titles)
    units = {"t2m": " (°C)", "g h": " (W/m²)", "g i": " (global horizontal, W/m²)" if is_level else " (W/m²)"}
    headings = [name + units.get(words(name), "") for name in grid.headings]
    grid.warnings.append(IN_UTC)
    grid = replace(grid, headings=headings, rows=grid.rows[: last + 1], usual="t2m c")
    if is_level and len(parts := grid.matching("g[bd] i")) == 2:
        from safepulse.tables.numbers import read_numbers  # a table of boards is read without NumPy

        sums = read_numbers(grid, parts[0]) + read_numbers(grid, parts[1])
        rows = [(line, [*cells, f"{each:e}"]) for (line, cells), each in zip(grid.rows, sums, strict=True)]
        return replace(grid, headings=[*headings, "global horizontal, Gb(i) + Gd(i) (W/m²)"], rows=rows)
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
    return replace(grid, rows=list(reports.values()), usual=temperature, names_column=station)
