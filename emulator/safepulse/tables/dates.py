"""Dates and times of day, in any usual spelling, as seconds on the file's own clock."""

import functools
import re
from datetime import date, datetime

from safepulse_device.errors import InputError

DAY_S = 86_400
NO_YEAR = 2001  # stands in where a file has none, or mixes them
LEAP_YEAR = 2004
_ZONE = r"(?![ap]\.?m\b)(?:[a-z]{1,5}|[a-z]+/[a-z_/]+|[a-z. ]+ time)"  # MST, Europe/Oslo, Pacific Time
_TIME = re.compile(
    r"(?:^|,? at |[T ,_]+|(?<=[a-z]\d{4}):|(?<=[a-z]\d\d):)"
    r"(\d{1,6})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))(?: ?([ap])\.?m\b\.?)?"
    rf"(?: ?(?:{_ZONE})|\*)? ?(?:([-+])(\d\d?):?(\d\d)?)?(?: ?[(\[][a-z][^)\]]*[)\]]| {_ZONE})?$",
    re.IGNORECASE,
)
_BARE_HOUR = re.compile(r"(?i)(\d+[-/.]\w+[-/.]\d+|.*[a-z].* \d{4})[ T]+(?:HE ?)?([01]?\d|2[0-5])[*x]?")
_YEAR_LAST = re.compile(r"(?i)(.*[a-z] +\d\d?)( \d\d?:\d\d.*)( \d{4})")  # Tue Jul 15 16:00:00 MST 2025
_CLOCK = r"\d\d?:\d\d(?: ?[apAP][mM])?"
_RANGE = re.compile(rf"(.*\d:\d\d.*?) (?:-|–|to) (.*\d:\d\d.*)|({_CLOCK})[-–]({_CLOCK})")
# English, German, French, Spanish, Italian, Portuguese and Dutch
_MONTHS = (
    "jan january januar janv janvier ene enero gen gennaio janeiro januari",
    "feb february februar févr fév février febrero febbraio fev fevereiro februari",
    "mar march mär märz mrz mars marzo março mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio maio mei",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august août ago agosto augustus",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember déc décembre dic diciembre dicembre dezembro",
)
MONTH_NUMBERS = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split()}
_WORD = re.compile(r"([^\W\d_]+)\.?")
_DIGITS = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})(?:\2 ?(\d{1,4}))?\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T: ]?(?:(\d\d)(\d\d)?(\d\d)?)?Z?")


def day_s(year: int, month: int, day: int) -> int:
    return date(year, month, day).toordinal() * DAY_S


def as_date(clock_s: float) -> date:
    return date.fromordinal(int(clock_s // DAY_S))


def is_change_day(day: date) -> bool:
    """One on which the clocks may change, somewhere."""
    return day.weekday() == 6 and day.month in (3, 4, 9, 10, 11)


def spell(clock_s: float, with_year: bool = True) -> str:
    day = as_date(clock_s).isoformat()[0 if with_year else 5 :]
    return f"{day} {int(clock_s % DAY_S // 3600):02}:{int(clock_s % 3600 // 60):02}"


def split_range(text: str) -> tuple[str, str]:
    """The beginning and the end of "16:00 - 17:00". Any other text has no end."""
    found = _RANGE.fullmatch(text) if text.count(":") > 1 and len(text) < 100 else None
    return (found[1] or found[3], found[2] or found[4]) if found else (text, "")


def match_time(text: str) -> re.Match[str] | None:
    """The time of day that `split_time` would find at the end of any text of this shape.

    Its groups are the hour, minute, second and "a" or "p", and then the zone's sign, hours and minutes.
    """
    is_plain = text.isascii() and len(text) <= 100 and not text.startswith("'") and not split_range(text)[1]
    return _TIME.search(text) if is_plain else None


@functools.lru_cache(maxsize=4096)  # a column of dates, or of times of day, has few different cells
def split_time(text: str) -> tuple[str, float, int]:
    """The date's text, the seconds into the day, and the seconds by which its zone is ahead of UTC."""
    text = split_range(text.strip("'").replace("\u202f", " "))[0][:100]
    if bare := _BARE_HOUR.fullmatch(text):
        return bare[1], 3600 * int(bare[2]), 0
    if year_last := _YEAR_LAST.fullmatch(text):
        text = year_last[1] + year_last[3] + year_last[2]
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


def _in_english(word: re.Match[str]) -> str:
    return _MONTHS[MONTH_NUMBERS[word[1]] - 1][:3] if word[1] in MONTH_NUMBERS else word[0]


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
        # The library would drop a time of day that was not understood, and supply a missing month.
        has_month = any(word in MONTH_NUMBERS for word in _WORD.findall(text.lower()))
        if not has_month or ":" in text or not re.search(r"\d", text):
            return None
        from dateutil import parser

        english = _WORD.sub(_in_english, text[:60].lower().replace(" de ", " "))
        found = parser.parse(
            english, default=datetime(usual_year, 1, 1), yearfirst=order == "ymd", ignoretz=True
        )
        if found.hour or found.minute:
            return None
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
