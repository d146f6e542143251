"""Weather files."""

import re
from dataclasses import replace

from safepulse.tables.grid import Grid, words
from safepulse.tables.layouts.plain import read_plain, under

_EPW_HEADINGS = [
    *("year", "month", "day", "hour", "minute", "source", "dry bulb (°C)"),
    *[""] * 6,
    "global horizontal radiation (W/m²)",
]


def read_epw(sheet: Grid) -> Grid | None:
    """The EnergyPlus weather file. Source: EnergyPlus, Auxiliary Programs, "EPW Data Dictionary".

    It has no headings. Hour 1 ends at 01:00, and a minute of 0 or 60 is that end.
    """
    keywords = [cells[0].upper() for _, cells in sheet.rows[:20]]
    if keywords[0] != "LOCATION" or "DATA PERIODS" not in keywords:
        return None
    first = keywords.index("DATA PERIODS") + 1
    rows = [
        (
            line,
            [*cells[:4], "0" if cells[4] == "60" else str(int(cells[4]) and int(cells[4]) - 60), *cells[5:]],
        )
        if len(cells) > 4 and cells[4].isdecimal()
        else (line, cells)
        for line, cells in sheet.rows[first:]
        if len(cells) > 1
    ]
    titles = [cells for _, cells in sheet.rows[:first]]
    return replace(
        sheet, titles=titles, headings=_EPW_HEADINGS, rows=rows, is_typical=True, means_before=".*"
    )


def read_tmy3(sheet: Grid) -> Grid | None:
    """A typical year. Source: NREL, "Users Manual for TMY3 Data Sets". The station is on the first line."""
    grid = under(sheet, "date mm dd yyyy", "time hh mm", "dry bulb c")
    return grid and replace(grid, usual="dry bulb c", means_before=".*")


def read_nsrdb(sheet: Grid) -> Grid | None:
    """Source: NREL's National Solar Radiation Database. Two lines above the headings give the units."""
    grid = under(sheet, "year", "month", "day", "hour", "temperature")
    if not grid or len(grid.titles) < 2:
        return None
    facts = dict(zip(map(words, grid.titles[-2]), grid.titles[-1], strict=False))
    units = [facts.get(f"{words(heading)} units") for heading in grid.headings]
    headings = [f"{name} ({unit})" if unit else name for name, unit in zip(grid.headings, units, strict=True)]
    return replace(grid, headings=headings, usual=r"temperature( \w+)?") if any(units) else None


def read_pvgis(sheet: Grid) -> Grid | None:
    """Source: the European Commission's PVGIS, hourly and typical-year CSV. A legend follows the rows."""
    grid = under(sheet, "time( utc)?", "t2m")
    if not grid or not grid.rows or not re.fullmatch(r"\d{8}:\d{4}", grid.rows[0][1][0]):
        return None
    last = max(at for at, (_, cells) in enumerate(grid.rows) if re.match(r"\d{8}", cells[0]))
    is_level = any(re.match(r"slope 0 deg", words(" ".join(title))) for title in grid.titles)
    units = {"t2m": " (°C)", "g h": " (W/m²)", "g i": " (global horizontal, W/m²)" if is_level else " (W/m²)"}
    headings = [name + units.get(words(name), "") for name in grid.headings]
    grid.warnings.append("its times are UTC, and are not converted to local time")
    return replace(grid, headings=headings, rows=grid.rows[: last + 1], usual="t2m c")


def read_open_meteo(sheet: Grid) -> Grid | None:
    """Source: Open-Meteo's CSV. Radiation is the mean of the interval before, unless named "instant"."""
    if "utc_offset_seconds" not in sheet.rows[0][1]:
        return None
    grid = read_plain(sheet)
    return replace(grid, means_before="(?!.*instant).*") if grid.matching("temperature 2m.*") else None


def read_lcd(sheet: Grid) -> Grid | None:
    """Source: NOAA's Local Climatological Data, which comes in °F or in °C and does not say which.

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
