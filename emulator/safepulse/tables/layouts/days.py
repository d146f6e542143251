"""A row for each day and a column for each hour or part of one, as many meters' exports have."""

import re

from safepulse.tables import dates
from safepulse.tables.grid import Grid

_NUMBERED = re.compile(r"(?i)(he|hour[ _]?ending|hour|hr|h)?[ _]?(\d\d?)")
_CLOCK = re.compile(r"(?i)\d\d?:\d\d(:00)?( ?[ap]m)?")


def _hours(headings: list[str]) -> tuple[dict[int, str], bool]:
    """Each column's time, and whether it is the end of its interval."""
    clocks = {column: heading for column, heading in enumerate(headings) if _CLOCK.fullmatch(heading)}
    if len(clocks) > 2:
        last = max(clocks)
        if ends_at_midnight := dates.split_time(clocks[last])[1] % dates.DAY_S == 0:
            clocks[last] = "24:00"
        return clocks, ends_at_midnight
    found = {c: match for c, heading in enumerate(headings) if (match := _NUMBERED.fullmatch(heading))}
    hours = [int(match[2]) for match in found.values()]
    are_ends = len(hours) > 2 and all(re.search("(?i)he|end", match[0]) for match in found.values())
    if not are_ends and sorted(hours) not in (list(range(24)), list(range(1, 25)), list(range(1, 26))):
        return {}, False
    return {column: f"{int(match[2]):02}:00" for column, match in found.items()}, 0 not in hours


def _date_column(cells: list[str]) -> int | None:
    for column, cell in enumerate(cells):
        day, seconds_s, _ = dates.split_time(cell)
        is_spelled = re.search(r"(?i)[a-z]{3}|\d[-/.]\d+[-/.]\d|^\d{4}-", day)
        if is_spelled and not seconds_s and any(dates.parse_day_s(day, order) for order in ("mdy", "dmy")):
            return column
    return None


def read_day_rows(sheet: Grid) -> Grid | None:
    """Columns such as HE1 to HE25, or 00:00 to 23:45. An hour that a day does not have is empty."""
    for at, (_, headings) in enumerate(sheet.rows[: min(20, len(sheet.rows) - 1)]):
        hours, are_ends = _hours(headings)
        if hours and (date := _date_column(sheet.rows[at + 1][1][: min(hours)])) is not None:
            break
    else:
        return None
    days = [
        (line, cells) for line, cells in sheet.rows[at + 1 :] if re.search(r"\d", "".join(cells[date:][:1]))
    ]
    if sheet.source.column in headings or any(dates.split_time(cells[date])[1] for _, cells in days):
        return None  # one hour of each day, or devices that are numbered
    rows = (
        (line, [*cells[: min(hours)], hour, cells[column]])
        for line, cells in days
        for column, hour in hours.items()
        if any(cells[column : column + 1])
        or (column < len(cells) and hour not in ("02:00", "03:00", "25:00"))
    )
    timing = "Interval ending" if are_ends else "Interval beginning"
    return sheet.with_rows(rows, headings=[*headings[: min(hours)], timing, "value"], usual="value")
