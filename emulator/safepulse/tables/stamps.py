"""Which columns of a table hold its times, and what its clock shows in each row."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from safepulse.tables import dates
from safepulse.tables.clocks import on_days_s, through_midnight_s
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import IN_UTC, Grid, is_datum, words
from safepulse.tables.numbers import SECONDS_IN, TIME_UNITS, check_range, read_numbers, unit_in
from safepulse.tables.rows import Cells, Floats, Ints, ascending, groups, numbered
from safepulse.units import parse_duration_s

_UNITS = TIME_UNITS | {"ms": "ms", "days?": "d"}
_TIME_NAME = r"(.* )?(date ?time|time ?stamp|date|time|t|elapsed|epoch|unix|zeit|datum|fecha|yyyymmdd)( .*)?"
_UNIT_NAME = r"(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?)( (since|from|after) .*)?"
_SPELLED = r"(?i)\d:\d\d|\d[-/.]\d+[-/.]\d|^\d\d? ?[ap]m$"
_CLOCK = r"(?i)\d\d?(:[\d:]+| ?[ap]m|:[\d:]+ ?[ap]m)"
STARTS, ENDS = r"(.* )?(start\w*|begin\w*|from|on)( .*)?", r"(.* )?(end|ended|stop\w*|until|to|off)( .*)?"
# A part of a date, its names, and those that count only beside a year. An accented letter is a space.
_PARTS = {
    "year": ("years?|yr|yyyy|yy|jahr|vuosi|jaar|a[n ]o|anno|ann[e ]e", "y"),
    "month": ("months?|mo|mon|monat|maand|m[e ]s|mese|mois", "m|mm|kk"),
    "day": ("days?|dy|tag|dag|d[i ]a|giorno|jour", "d|dd|pv"),
    "day of year": ("doy|day of (the )?year|julian day", "jday"),
    "hour": ("hours?|hr|hh|stunde|uur|h?ora|heure", "h"),
    "minute": ("minutes?|min", "mm|mi|mn"),
}
_UNIX_EPOCH_S, _WORKBOOK_EPOCH_S = dates.day_s(1970, 1, 1), dates.day_s(1899, 12, 30)


def _is_day(text: str) -> bool:
    return any(dates.parse_day_s(text, order) for order in ("mdy", "dmy"))


def _is_spelled_time(cell: str) -> bool:
    return bool(re.search(_SPELLED, cell) or (re.search("(?i)[a-z]{3}", cell) and _is_day(cell)))


def _clocks(grid: Grid) -> list[int]:
    return [column for column, cell in enumerate(grid.first) if re.fullmatch(_CLOCK, cell)]


def _parts(grid: Grid) -> dict[str, int]:
    """The columns of a date that is spread over several, with its hour or time of day. Or none."""
    found: dict[str, int] = {}
    for part, (names, letters) in _PARTS.items():
        short = grid.matching(letters) if part == "year" or "year" in found else []
        timed = _clocks(grid) if part == "hour" else []
        if free := [c for c in grid.matching(names) + short + timed if c not in found.values()]:
            found[part] = free[0]
    day, within = ("day", "month") if found.keys() >= {"month", "day"} else ("day of year", "year")
    if not found.keys() >= {within, day, "hour"} or not grid.first[found[day]][:1].isdecimal():
        return {}
    found = {part: c for part, c in found.items() if part in ("year", within, day, "hour", "minute")}
    if is_clock := found["hour"] in _clocks(grid) and found["hour"] not in grid.matching("hour|hr"):
        found.pop("minute", None)
    # A whole date is plainer than parts with a time of day, and says more than parts with no year.
    whole = [c for c, cell in enumerate(grid.first) if _is_spelled_time(cell) and dates.split_time(cell)[0]]
    years = {year for c in whole[:1] for row in (0, -1) for year in re.findall(r"\d{4}", grid.cells(c)[row])}
    is_plainer = is_clock or "month" not in found or ("year" not in found and len(years) > 1)
    return {} if whole and is_plainer else found


def _in_utc(grid: Grid) -> list[int]:
    marked = r"(?i):\d.*(\dz|utc|gmt|\+00:?00)$|^1\d{9}(\d{3}|\.\d+)?$"
    zones = grid.matching(r"(.* )?(time ?zone|tz|zone)|aikavy.*")
    if any(re.fullmatch("(?i)utc|gmt", grid.first[column]) for column in zones):
        return list(range(len(grid.headings)))
    named = grid.matching(r"(.* )?(utc|gmt)( (?!\d).*)?")
    return named + [column for column, cell in enumerate(grid.first) if re.search(marked, cell)]


def _dates_local_times(grid: Grid, columns: list[int]) -> bool:
    """Whether these are a moment in UTC and the local time of day, which has no date of its own."""
    return len(columns) == 2 and ":" in grid.first[columns[0]]


def find_time_columns(grid: Grid) -> list[int]:
    """One column, a date and a time of day, or a date spread over several."""
    cells, parts = grid.first, list(_parts(grid).values())
    spelled = [column for column, cell in enumerate(cells) if _is_spelled_time(cell)]
    if grid.source.time_column:
        named = [grid.named(grid.source.time_column, "time_column")]
    else:
        named = [
            c for c in grid.matching(_TIME_NAME) if not re.fullmatch(r"t .*[cfk]", words(grid.headings[c]))
        ]
        named = spelled or named or grid.matching(_UNIT_NAME)
        named = named or ([0] if len(grid.headings) == 2 and not any(grid.headings) else [])
        if {*named} & {*grid.matching(STARTS)}:
            named = sorted(named, key=grid.matching(ENDS).__contains__)
    if parts and (not grid.source.time_column or named[0] in {*parts} & {*_clocks(grid)}):
        return parts
    clocks = _clocks(grid) or grid.matching(_PARTS["hour"][0])
    clocks = clocks or [c for c, cell in enumerate(cells) if re.match(r"\d\d?:", cell) and is_datum(cell)]
    days = [c for c in named if _is_day(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", cells[c]))]
    # A workbook gives midnight as a bare date, so a later row is looked at too.
    if days and clocks and not any(":" in cell for cell in grid.rows[:50].column(days[0])):
        return [days[0], clocks[0]]
    moments = [c for c in _in_utc(grid) if c in spelled and ":" in cells[c] and dates.split_time(cells[c])[0]]
    local = [c for c in named if c in _clocks(grid) and (c == named[0] or c in grid.matching(_TIME_NAME))]
    return [moments[0], local[0]] if moments and local and named[0] in (*moments, *local) else named[:1]


def is_in_utc(grid: Grid, columns: list[int]) -> bool:
    judged = columns[_dates_local_times(grid, columns) :]
    return bool({*judged} & {*_in_utc(grid)}) or IN_UTC in grid.warnings


def check_is_local(grid: Grid, columns: list[int]) -> None:
    """For a table that is placed by the scenario's clock, which is local."""
    if not is_in_utc(grid, columns):
        return
    others = [
        c for c in grid.matching(_TIME_NAME + "|(.* )?local( .*)?") if c not in (*columns, *_in_utc(grid))
    ]
    others = [column for column in others if re.search(r"\d:\d\d", grid.first[column])]
    if others and not grid.source.time_column and IN_UTC not in grid.warnings:
        listed = grid.listed([*columns, *others])
        grid.refuse(f"has times in UTC and others ({listed}); name the local ones with `time_column`")
    grid.warnings.append(IN_UTC)


def split_times(cells: Cells) -> tuple[list[str], Ints, Floats, Floats]:
    """`dates.split_time` of each cell: the distinct dates and which it has, its time, and its zone."""
    samples, shapes = cells.distinct(by_shape=True)
    matches, sizes = list(map(dates.match_time, samples)), cells.sizes.copy()
    seconds_s, zones_s = np.zeros(len(cells)), np.zeros(len(cells))
    for shape, rows in groups(shapes if any(matches) else shapes[:0]):
        if found := matches[shape]:
            minutes = cells[rows].numbers(range(*found.span(2)))
            rows, minutes, second = rows[minutes < 60], minutes[minutes < 60], found[3] or ""
            hours, ahead_h, ahead_min = (cells[rows].numbers(range(*found.span(part))) for part in (1, 6, 7))
            hours = hours % 12 + 12 * (found[4] in "pP") if found[4] else hours
            places = [at for at in range(*found.span(3)) if found.string[at].isdecimal()]
            seconds_s[rows] = (
                3600 * hours + 60 * minutes + cells[rows].numbers(places, second.replace(",", "."))
            )
            sizes[rows] = found.start()
            if found[5]:
                zones_s[rows] = (3600 * ahead_h + 60 * ahead_min) * int(f"{found[5]}1")
    days, is_whole = replace(cells, sizes=sizes), sizes == cells.sizes  # a whole cell is yet to be split
    firsts, ids = numbered(days.codes() + is_whole)
    rests = [dates.split_time(cells[row]) if is_whole[row] else (days[row], 0, 0) for row in firsts.tolist()]
    for found_s, part in ((seconds_s, 1), (zones_s, 2)):
        if any(rest[part] for rest in rests):
            found_s += np.array([rest[part] for rest in rests])[ids]
    return [day for day, _, _ in rests], ids, seconds_s, zones_s


def _whole_numbers(grid: Grid, column: int) -> Floats:
    if grid.first[column][:1].isalpha():
        names, ids = grid.cells(column).distinct()
        if all(months := [dates.MONTH_NUMBERS.get(name.lower().rstrip(".")) for name in names]):
            return np.array(months, float)[ids]
    if np.isnan(values := read_numbers(grid, column)).any():
        grid.refuse(f"has no time in {grid.name(column)}", int(np.isnan(values).argmax()))
    return values


def _read_days_s(grid: Grid, texts: list[str], ids: Ints, heading: str, dates_matter: bool) -> Floats:
    """Day first or month first: as told, as the heading says, or as the only order that makes sense."""
    hint = re.search(r"(?i)\b(dd.mm|mm.dd).y|\byy.mm.dd", heading)
    told = grid.source.date_order or (hint and {"d": "dmy", "m": "mdy", "y": "ymd"}[hint[0][0].lower()])
    orders = [told] if told else ["dmy"] if re.match(r"\d\d?\.", texts[0]) else ["mdy", "dmy"]
    for year in (dates.NO_YEAR, dates.LEAP_YEAR):  # for dates that have none, which may include 29 February
        readings = [[dates.parse_day_s(text, order, year) for text in texts] for order in orders]
        if sound := [np.array(days_s, float) for days_s in readings if None not in days_s]:
            break
    else:
        at = max(days_s.index(None) for days_s in readings)
        cause = f"{texts[at][:40]!r} is not a date like the others; check it, or set `date_order`"
        grid.refuse(cause, int(np.argmax(ids == at)))
    if len(sound) > 1 and (differ := sound[0] != sound[1]).any():
        # Read the wrong way round, consecutive days are months apart.
        sound = [days_s for days_s in sound if np.diff(ascending(days_s)).max(initial=0) <= DAY_S]
        if not sound or (len(sound) > 1 and dates_matter):
            cause = "could have the day or the month first; set `date_order` to dmy or mdy"
            grid.refuse(f"{texts[differ.argmax()]!r} {cause}", int(differ[ids].argmax()))
    return sound[0][ids]


def _into_day_s(grid: Grid, column: int) -> Floats:
    """From hours, or from times of day."""
    cells, ids = grid.cells(column).distinct()
    texts, own, seconds_s, _ = split_times(
        Cells.of(f"{c}:00" if c.isdecimal() or not c else c for c in cells)
    )
    if wrong := [at for at, day in enumerate(own.tolist()) if texts[day]]:
        grid.refuse(f"{cells[wrong[0]][:40]!r} is not a time of day", int(np.argmax(ids == wrong[0])))
    return seconds_s[ids]


def _from_parts(grid: Grid, parts: dict[str, int]) -> Floats:
    if "month" in parts:
        month, day = _whole_numbers(grid, parts["month"]), _whole_numbers(grid, parts["day"])
        later_days = np.zeros(len(day))
    else:
        later_days = _whole_numbers(grid, parts["day of year"]) - 1
        check_range(grid, parts["day of year"], later_days, 0, 365, "a year's days count from 1 to 366")
        month = day = np.ones(len(later_days))
    stand_in = dates.LEAP_YEAR if ((month == 2) & (day == 29)).any() else dates.NO_YEAR
    year = _whole_numbers(grid, parts["year"]) if "year" in parts else np.full(len(day), stand_in)
    firsts, ids = numbered(year * 1e8 + month * 1e4 + day)
    texts = [f"{year[row]:04.0f}-{month[row]:.0f}-{day[row]:.0f}" for row in firsts]
    is_clock = parts["hour"] in _clocks(grid)
    seconds_s = _into_day_s(grid, parts["hour"]) if is_clock else 3600 * _whole_numbers(grid, parts["hour"])
    check_range(grid, parts["hour"], seconds_s, -np.inf, 2 * DAY_S, "give the hour of the day, or 17:00")
    seconds_s += 60 * _whole_numbers(grid, parts["minute"]) if "minute" in parts else 0
    return on_days_s(
        _read_days_s(grid, texts, ids, "yy-mm-dd", True) + DAY_S * np.floor(later_days), seconds_s
    )


def _from_numbers(grid: Grid, column: int) -> tuple[Floats, bool]:
    values, unit = _whole_numbers(grid, column), unit_in(grid.headings[column], _UNITS)
    if values.min() > 5e8:
        return _UNIX_EPOCH_S + values / (1000 if values.min() > 5e11 else 1), True
    if unit is None and 20_000 < values.min() <= values.max() < 80_000 and (values % 1).any():
        return _WORKBOOK_EPOCH_S + np.rint(values * DAY_S), True
    if unit is None:
        grid.refuse(f"the times in {grid.name(column)} have no unit; head them time_s, time_min or time_h")
    return values * SECONDS_IN[unit], False


def _from_times_of_day(grid: Grid, seconds_s: Floats, in_order: bool) -> Floats:
    """Devices that are listed one after another each begin on the first day."""
    names = np.zeros(0) if grid.names_column is None else grid.cells(grid.names_column).codes()
    starts = np.flatnonzero(names[1:] != names[:-1]) + 1
    runs_s = np.split(seconds_s, starts if len(starts) + 1 == len(ascending(names)) else [])
    clock_s = np.concatenate([through_midnight_s(run_s, in_order) for run_s in runs_s])
    moves_s = np.diff(seconds_s)
    back, forth = np.flatnonzero(moves_s < 0), np.flatnonzero(moves_s > 0)
    is_jumbled = min(len(back), len(forth)) > 0.1 * len(moves_s) and len(set(seconds_s)) == len(seconds_s)
    if is_jumbled and len(runs_s) == 1 and seconds_s.max() <= DAY_S < np.ptp(clock_s):
        cause = "its times of day could be one day out of order, or several days; sort them, or add dates"
        grid.refuse(cause, int(back[0]) + 1)
    if len(runs_s) == 1 and len(back):
        _check_no_day_is_skipped(grid, back + 1)
    return clock_s


def _check_no_day_is_skipped(grid: Grid, midnights: Ints) -> None:
    """Times of day alone would close the gap, where a date's parts have headings that are not known."""
    has_years = any(re.fullmatch(r"(19|20)\d\d", cell) for cell in grid.first)
    for column in range(len(grid.headings)) if has_years else grid.matching(_PARTS["day"][0]):
        cells = grid.cells(column)
        codes, days = cells.codes(), list(cells[np.append(0, midnights)])
        is_daily = np.array_equal(np.flatnonzero(codes[1:] != codes[:-1]) + 1, midnights)
        if is_daily and all(day.isdecimal() and len(day) < 4 for day in days):
            for row, (before, after) in zip(midnights.tolist(), pairwise(days), strict=True):
                if int(after) > int(before) + 1:
                    grid.refuse(
                        f"{grid.name(column)} goes from {before} to {after}, but no date is read; "
                        "head the date's columns year, month and day",
                        row,
                    )


def _through_the_days_s(grid: Grid, days_s: Floats, interval_s: int) -> Floats:
    """For rows that have a date and a numbered period. A change of the clocks moves the dates by an hour."""
    clock_s: Floats = days_s[0] + interval_s * np.arange(len(days_s))
    if len(astray := np.flatnonzero((clock_s < days_s - 3600) | (clock_s >= days_s + DAY_S + 3600))):
        grid.refuse("rows that are `interval` apart from midnight do not reach this date", int(astray[0]))
    return clock_s


def has_year(grid: Grid, columns: list[int]) -> bool:
    if len(columns) > 2:
        return "year" in _parts(grid)
    day, years = dates.split_time(grid.first[columns[0]])[0], (dates.NO_YEAR, dates.LEAP_YEAR)
    return all(len({dates.parse_day_s(day, order, year) for year in years}) == 1 for order in ("mdy", "dmy"))


def read_clock_s(
    grid: Grid, columns: list[int], dates_matter: bool, in_order: bool
) -> tuple[Floats, Floats, bool]:
    """Each row's clock, its zone's lead over UTC, and whether these are dates."""
    no_zones_s, cells = np.broadcast_to(0.0, len(grid.rows)), grid.cells(columns[0])
    if len(columns) > 2:
        return _from_parts(grid, _parts(grid)), no_zones_s, True
    if len(columns) == 2:  # a spreadsheet may show each date only beside its first time
        cells = cells[np.maximum.accumulate(np.arange(len(cells)) * (cells.sizes > 0))]
    if not cells.sizes.all():
        grid.refuse(f"has no time in {grid.name(columns[0])}", int(cells.sizes.argmin()))
    first = cells[0]
    if dates.split_time(first)[0] == first and re.fullmatch(r"[-+]?[\d ,]*\.?\d*(e.*)?|[\d.]*,\d+", first):
        clock_s, is_dated = _from_numbers(grid, columns[0])
        return clock_s, no_zones_s, is_dated
    texts, ids, seconds_s, zones_s = split_times(cells)
    if not any(texts):  # times of day alone, which start again at midnight
        return _from_times_of_day(grid, seconds_s, in_order), no_zones_s, False
    if re.fullmatch(r"(?i)([\d.]+ ?(s|sec|min|h) ?)+", first):
        try:
            return np.array([parse_duration_s(cell) for cell in cells], float), no_zones_s, False
        except ValueError as error:
            grid.refuse(f"in {grid.name(columns[0])}, {error}")
    days_s = _read_days_s(grid, texts, ids, grid.headings[columns[0]], dates_matter)
    if _dates_local_times(grid, columns):  # zones lie from 10 hours behind UTC to 13 ahead
        zones_s = (900 * np.rint((_into_day_s(grid, columns[1]) - seconds_s) / 900) + 37_800) % DAY_S - 37_800
        return days_s + seconds_s + zones_s, zones_s, True
    if len(columns) == 2:
        seconds_s += _into_day_s(grid, columns[1])
        if (minutes := grid.matching(_PARTS["minute"][0])) == [columns[1] + 1] and not (
            seconds_s % 3600
        ).any():
            seconds_s += 60 * _whole_numbers(grid, minutes[0])
    elif not seconds_s.any() and grid.source.interval:
        return _through_the_days_s(grid, days_s, parse_duration_s(grid.source.interval)), no_zones_s, True
    return on_days_s(days_s, seconds_s), zones_s if zones_s.any() else no_zones_s, True
