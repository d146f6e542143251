"""Reads a schedule's text, such as "06:00=0, 22:00=3", into the table that schedule.py follows."""

from array import array

from safepulse_device.compat import Ints, const
from safepulse_device.schedule import ENTRIES, MOST_CHANGES, RECOVERY_S, RULE, SIGN, UNUSED

USUAL_RECOVERY_S = const(10_800)
MOST_RECOVERY_S = const(43_200)


def _read_day(table: Ints, first: int, text: str) -> None:
    words, minute = text.replace(":", "=").replace(",", "=").split("="), UNUSED
    if len(words) % 3 or len(words) > 3 * MOST_CHANGES:
        raise ValueError
    for index in range(len(words) // 3):
        before, past_hour = minute, int(words[3 * index + 1])
        minute = 60 * int(words[3 * index]) + past_hour
        setback_mc = round(float(words[3 * index + 2]) * 1_000)
        if not (before < minute < 1_440 and 0 <= past_hour < 60 and abs(setback_mc) < 100_000):
            raise ValueError
        table[first + 2 * index] = minute
        table[first + 2 * index + 1] = setback_mc * 1_000


def new_timetable(weekdays: str, weekends: str | None, recovery_s: int, rule: list[int]) -> Ints:
    """Raises ValueError or OverflowError."""
    table = array("i", range(ENTRIES + 4 * MOST_CHANGES))
    for field in range(len(table)):
        table[field] = rule[field - RULE] if RULE <= field < ENTRIES else UNUSED
    table[SIGN] = 0
    table[RECOVERY_S] = recovery_s
    _read_day(table, ENTRIES, weekdays)
    _read_day(table, ENTRIES + 2 * MOST_CHANGES, weekends or weekdays)
    return table
