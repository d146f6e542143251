"""Where a table's clock does not run evenly: midnight, New Year, daylight saving and typical years."""

import calendar

import numpy as np

from safepulse.tables import dates
from safepulse.tables.dates import DAY_S
from safepulse.tables.rows import Floats, ascending


def usual_spacing_s(time_s: Floats) -> float:
    """The median gap, found without `np.median`, whose first call loads NumPy's masked arrays."""
    gaps_s = np.abs(np.diff(time_s))
    gaps_s.sort()
    gaps_s = gaps_s[np.searchsorted(gaps_s, 0, "right") :]
    return float(gaps_s[[(len(gaps_s) - 1) // 2, len(gaps_s) // 2]].mean()) if len(gaps_s) else 0


def on_days_s(days_s: Floats, seconds_s: Floats) -> Floats:
    """The clock's times. Where the clocks change, a day's hours may be numbered 1 to 23, or 1 to 25."""
    clock_s: Floats = days_s + seconds_s
    if not seconds_s.all() or (seconds_s[:99] % 3600).any() or (seconds_s % 3600).any():
        return clock_s
    change_days_s = {
        day_s for day_s in ascending(days_s).tolist() if dates.is_change_day(dates.as_date(day_s))
    }
    for day_s in change_days_s | set(days_s[seconds_s == 25 * 3600].tolist()):
        own = np.flatnonzero(days_s == day_s)
        hours = (seconds_s[own] // 3600).tolist()
        is_short = day_s + DAY_S in days_s and hours == list(range(1, 24))
        if is_short or (25 in hours and hours == sorted(hours)):
            clock_s[own[seconds_s[own] > 2 * 3600]] += 3600 if is_short else -3600
        elif 25 in hours[1:]:  # the repeated hour, in its place in the night
            clock_s[own[hours.index(25)]] = clock_s[own[hours.index(25) - 1]]
    return clock_s


def through_midnight_s(seconds_s: Floats, in_order: bool) -> Floats:
    """Times of day as one run of time. Half a day or more against the table's direction is a new day."""
    if seconds_s.max() > DAY_S:
        return seconds_s
    moves_s = np.diff(seconds_s, prepend=seconds_s[0])
    onward_s: Floats = seconds_s + DAY_S * np.cumsum(moves_s < 0)
    if in_order and np.ptp(onward_s) <= DAY_S:
        return onward_s
    back, forth = np.count_nonzero(moves_s < 0), np.count_nonzero(moves_s > 0)
    direction = -1 if back > forth and back > 1 else 1
    days = direction * np.cumsum(direction * moves_s < -DAY_S / 2)
    running_s: Floats = seconds_s + DAY_S * (days - days.min())
    return running_s


def through_new_year_s(clock_s: Floats) -> Floats:
    """Dates that have no year, where January follows December."""
    years = np.cumsum(np.diff(clock_s, prepend=clock_s[0]) < -300 * DAY_S)
    is_leap = dates.as_date(clock_s[0]).year == dates.LEAP_YEAR  # which February must stay in
    running_s: Floats = clock_s + DAY_S * (366 * (years - years[-1]) if is_leap else 365 * years)
    return running_s


def is_own_year(clock_s: Floats) -> bool:
    """Whether the rows are all of one year, and have its 29 February if it has one."""
    first, last = (dates.as_date(end).year for end in (clock_s.min(), clock_s.max() - 1))
    leap_days = (clock_s - 1) // DAY_S == dates.day_s(first, 3, 1) // DAY_S - 1
    return first == last and (not calendar.isleap(first) or bool(leap_days.any()))


def in_one_year(clock_s: Floats) -> Floats:
    """Midnight belongs to the day that it ends, as in these files. 29 February has no place, and is NaN."""
    days, places = np.unique((clock_s - 1) // DAY_S, return_inverse=True)
    moved = [dates.parse_day_s(f"{dates.as_date(day * DAY_S):%m-%d}", "mdy") or np.nan for day in days]
    moved_s: Floats = clock_s + (np.array(moved) - days * DAY_S)[places]
    if moved_s[0] > moved_s[-1]:  # it begins at midnight
        moved_s[0] -= 365 * DAY_S
    return moved_s


def through_daylight_saving_s(clock_s: Floats) -> Floats:
    """Running evenly through a night in which the clock repeats or skips an hour."""
    time_s, jumps_s = clock_s, -usual_spacing_s(clock_s) + np.diff(clock_s)
    entries = np.flatnonzero(np.abs(jumps_s) == 3600)
    for entry in entries[clock_s[entries + 1] % DAY_S <= 4 * 3600]:
        if dates.is_change_day(dates.as_date(clock_s[entry + 1])) or clock_s[entry + 1] < clock_s[entry]:
            time_s = np.append(time_s[: entry + 1], time_s[entry + 1 :] - jumps_s[entry])
    return time_s
