"""Dates and times of day, in any usual spelling, as seconds on the file's own clock."""

import functools
import re
from datetime import date, datetime

from safepulse_device.errors import InputError

DAY_S = 86_400
NO_YEAR = 2001  # stands in where a file has none, or mixes them
LEAP_YEAR = 2004
_TIME = re.compile(
    r"(?:^|[T ,]+)(\d{1,6})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))(?: ?([ap])\.?m\.?)?"
    r" ?(?:Z|UTC|GMT|[A-Z]{1,2}[SDE]T)?(?:([-+])(\d\d?):?(\d\d)?)?$",
    re.IGNORECASE,
)
_DIGITS = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})(?:\2 ?(\d{1,4}))?\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T: ]?(?:(\d\d)(\d\d)?(\d\d)?)?Z?")


def day_s(year: int, month: int, day: int) -> int:
    return date(year, month, day).toordinal() * DAY_S


def as_date(clock_s: float) -> date:
    return date.fromordinal(int(clock_s // DAY_S))


def spell(clock_s: float, with_year: bool = True) -> str:
    day = as_date(clock_s).isoformat()[0 if with_year else 5 :]
    return f"{day} {int(clock_s % DAY_S // 3600):02}:{int(clock_s % 3600 // 60):02}"


def split_time(text: str) -> tuple[str, float, int]:
    """The date's text, the seconds into the day, and the seconds by which its zone is ahead of UTC."""
    text = text.strip("'").replace("\u202f", " ")
    if compact := _COMPACT.fullmatch(text):
        hours, minutes, seconds = (int(part or 0) for part in compact.groups()[3:])
        return "-".join(compact.groups()[:3]), 3600 * hours + 60 * minutes + seconds, 0
    found = _TIME.search(text)
    if not found or int(found[2] or 0) > 59:
        return text, 0, 0
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    zone_s = int(f"{found[5] or '+'}1") * (3600 * int(found[6] or 0) + 60 * int(found[7] or 0))
    seconds_s = float((found[3] or "0").replace(",", "."))
    return text[: found.start()], 3600 * hour + 60 * int(found[2] or 0) + seconds_s, zone_s


@functools.lru_cache(maxsize=65_536)
def parse_day_s(text: str, order: str, usual_year: int = NO_YEAR) -> int | None:
    """None if it is no date when read in this order. `usual_year` is for a date that has none."""
    try:
        if digits := _DIGITS.fullmatch(text):
            order = "ymd" if len(digits[1]) == 4 else order
            parts = [int(part) for part in (digits[1], digits[3], digits[4]) if part]
            named = dict(zip(order if digits[4] else order.replace("y", ""), parts, strict=True))
            year = named.get("y", usual_year)
            return day_s(year + (0 if year > 99 else 2000 if year < 70 else 1900), named["m"], named["d"])
        if not re.search(r"(?i)[a-z]{3}", text) or not re.search(r"\d", text):
            return None
        from dateutil import parser

        found = parser.parse(
            text[:60], default=datetime(usual_year, 1, 1), yearfirst=order == "ymd", ignoretz=True
        )
        return day_s(found.year, found.month, found.day)
    except (ValueError, OverflowError):
        return None


def has_year(day: str) -> bool:
    return parse_day_s(day, "mdy") == parse_day_s(day, "mdy", LEAP_YEAR) is not None


def parse_start(start: str) -> tuple[str, float]:
    """The date's text, with or without a year, and the seconds into that day."""
    day, seconds_s, _ = split_time(start.strip())
    if seconds_s > DAY_S or (day and parse_day_s(day, "mdy", LEAP_YEAR) is None):
        raise InputError(f'start: {start!r} is not a date; write it like "07-15 12:00" or "2024-07-15 12:00"')
    return day, seconds_s
