"""Exports of grid operators."""

import re
from dataclasses import replace

from safepulse.tables import dates
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid
from safepulse.tables.layouts.plain import read_plain, under
from safepulse.tables.rows import Cells

_NEW_YORK_ZONES = {"EST": "-05:00", "EDT": "-04:00"}


def _heading_days_s(sheet: Grid, headings: list[str]) -> list[int] | None:
    """The dates of a row that has nothing else, in the order of day and month that keeps them closest."""
    texts = [day if not seconds_s else "" for day, seconds_s, _ in map(dates.split_time, headings)]
    if not texts or not all(re.search(r"(?i)[a-z]{3}|\d[-/.]\d+[-/.]\d", text) for text in texts):
        return None
    orders = [sheet.source.date_order] if sheet.source.date_order else ["mdy", "dmy"]
    readings = [[dates.parse_day_s(text, order) or 0 for text in texts] for order in orders]
    return min(filter(all, readings), key=lambda days_s: max(days_s) - min(days_s), default=None)


def read_pjm_month(sheet: Grid) -> Grid | None:
    """PJM's regulation signal: a sheet a month, and a column a day.

    Source: the months of 2017 in GMLC's battery_interface. The last row is the next day's first,
    and a spreadsheet saves its 24:00 as a date in 1900.
    """
    for at, (_, headings) in enumerate(sheet.rows[: min(10, len(sheet.rows) - 2)]):
        is_over_times = re.match(r"\d\d?:\d\d", sheet.rows[at + 1][1][0]) and not re.search(
            r"\d", headings[0]
        )
        if is_over_times and (days_s := _heading_days_s(sheet, headings[1:])):
            break
    else:
        return None
    rows = [row for row in sheet.rows[at + 1 :] if not row[1][0].startswith(("1899-12-31", "1900-01-01"))]
    grid = read_plain(sheet.with_rows([(0, ["time", *["value"] * len(days_s)]), *rows]))
    grid = replace(grid, headings=["time", *headings[1:]])
    if grid.source.column:
        return grid
    clocks = [dates.split_time(cell) for cell in grid.cells(0)]
    if wrong := [row for row, clock in enumerate(clocks) if clock[0]]:
        grid.refuse(f"{grid.cells(0)[wrong[0]][:40]!r} is not a time of day", wrong[0])
    clocks_s = [seconds_s for _, seconds_s, _ in clocks]
    if len(clocks_s) > 2 and clocks_s[-1] % DAY_S == clocks_s[0]:  # the next day's first value
        clocks_s.pop()
    span_s = clocks_s[-1] + clocks_s[1] - 2 * clocks_s[0] if len(clocks_s) > 1 else DAY_S
    if span_s != DAY_S or max(days_s) - min(days_s) != DAY_S * (len(days_s) - 1):
        grid.warnings.append(
            "its days are not whole and consecutive, and are joined end to end; `column` chooses one"
        )
    joined = (
        (line, [str(place * span_s + clock_s), *cells[column + 1 : column + 2]])
        for place, column in enumerate(sorted(range(len(days_s)), key=days_s.__getitem__))
        for (line, cells), clock_s in zip(grid.rows, clocks_s, strict=False)
    )
    first, last = (dates.as_date(end(days_s)) for end in (min, max))
    return grid.with_rows(joined, headings=["time_s", f"days {first} to {last}"])


def read_nyiso(sheet: Grid) -> Grid | None:
    """NYISO's actual load in MW, with a row for each zone and time. Source: a day's file in pyiso's tests."""
    if not (grid := under(sheet, "time stamp", "name", "(integrated )?load")):
        return None
    zoned = zip(grid.headed("time stamp"), grid.headed("time zone"), strict=True)
    columns = {"Time Stamp": Cells.of(time + _NEW_YORK_ZONES.get(zone, "") for time, zone in zoned)}
    # Without PTID, which numbers the zones, it may be anyone's table, in any unit.
    load = "Load (MW)" if grid.matching("ptid") else "Load"
    columns |= {"Name": grid.headed("name"), load: grid.headed("(integrated )?load")}
    return grid.with_only(columns, names_column=1)


def read_entsoe(sheet: Grid) -> Grid | None:
    """The ENTSO-E Transparency Platform's CSV. A time is a range, with the day first, and may name its zone.

    The hour that the clocks skip in March may have rows, but no values. The headings and times
    are as other programs that read it quote them, not from a document of ENTSO-E's.
    """
    grid = under(sheet, r"(time|mtu)( (utc|[cew]et)( .*)?)?", r".* mw( .*)?")
    if not grid or not re.match(r"\d\d[./]\d\d[./]\d{4} [\d:]+( \(\w+\))? - ", grid.first[0]):
        return None
    skipped = r"(2[5-9]|3[01]).03.\d{4} 0[123]:"
    rows = [
        (line, cells)
        for line, cells in grid.rows
        if not re.match(skipped, cells[0]) or any(re.fullmatch(r"-?[\d.,]+", cell) for cell in cells[1:])
    ]
    return grid.asking(date_order=grid.source.date_order or "dmy").with_rows(
        rows, usual="actual total load.*"
    )


def read_caiso(sheet: Grid) -> Grid | None:
    """CAISO's Daily Renewables Watch. Source: the days in pyiso's tests, with both changes of the clocks.

    It has a date, then two tables in MW by the hour ending. The hour that is skipped in March
    has a row of error messages and zeros.
    """
    title, rest = sheet.rows[0][1], sheet.rows[1:]
    is_titled = re.fullmatch(r"\d\d/\d\d/\d\d", title[0]) and title[-1].endswith("(MW)")
    if not is_titled or not rest or next(filter(None, rest[0][1])) != "Hour":
        return None
    headings: list[str] = []
    tables: list[dict[str, tuple[int, list[str]]]] = []
    widths: list[int] = []
    for line, cells in rest:
        first, *others = filter(None, cells)  # tabs pad the columns
        if first == "Hour":
            headings += [f"{name} (MW)" for name in others]
            tables.append({})
            widths.append(len(others))
        elif first.isdecimal():
            if len(others) != widths[-1] or first in tables[-1]:
                sheet.refuse(f"line {line} repeats an hour, or has not one value for each heading")
            tables[-1][first] = line, others
    rows = []
    for hour, (line, own) in tables[0].items():
        parts = (table.get(hour, (0, [""] * width))[1] for table, width in zip(tables, widths, strict=True))
        if not any("invalid time" in cell for cell in own):
            rows.append((line, [title[0], hour, *(cell for cells in parts for cell in cells)]))
    return sheet.asking(date_order="mdy").with_rows(rows, headings=["Date", "Hour ending", *headings])
