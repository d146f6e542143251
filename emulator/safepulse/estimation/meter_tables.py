"""A meter's table, the weather's and an event's words, as `delivery` takes them."""

import re
from dataclasses import replace
from datetime import date

from safepulse.estimation.metered import Metered
from safepulse.tables import dates
from safepulse.tables.dates import DAY_S
from safepulse.tables.intervals import lengths_before_s
from safepulse.tables.power import read_power_samples
from safepulse.tables.source import Source
from safepulse.tables.weather import read_weather
from safepulse_device.errors import InputError

_DAY = r"(\d{4}-\d\d?-\d\d?)"
_CLOCK = r"(\d\d?):([0-5]\d)(?::00)?"
_SPAN = re.compile(rf"{_DAY}[ t]+(?:from )?{_CLOCK} ?(?:to|until|-|–) ?(?:{_DAY}[ t]+)?{_CLOCK}")
_EXAMPLE = '"2025-07-15 15:00 to 18:00"'


def _day_s(day: str, key: str) -> int:
    if (day_s := dates.parse_day_s(day, "ymd")) is None:
        raise InputError(f"`{key}`: the calendar has no {day}; write the year, the month and then the day")
    return day_s


def parse_day(text: str, key: str) -> date | None:
    """None unless the text is a date alone."""
    return dates.as_date(_day_s(text.strip(), key)) if re.fullmatch(_DAY, text.strip()) else None


def parse_span_s(text: str, key: str) -> tuple[float, float]:
    """An end with no date of its own is the next time that the clock shows it."""
    if found := _SPAN.fullmatch(" ".join(text.lower().split())):
        first_s, last_s = (3600 * int(found[at]) + 60 * int(found[at + 1]) for at in (2, 5))
    if not found or max(first_s, last_s) > DAY_S:
        raise InputError(f"`{key}`: {text[:60]!r} is not a date with two times; write it like {_EXAMPLE}")
    from_s, until_s = _day_s(found[1], key) + first_s, _day_s(found[4] or found[1], key) + last_s
    until_s += DAY_S * (not found[4] and until_s < from_s)
    if not 0 < until_s - from_s <= DAY_S:
        raise InputError(f"`{key}`: {text!r} must end after it begins, and last a day at most")
    return from_s, until_s


def read_meter(source: Source, stamps_end: bool) -> tuple[Metered, str]:
    """And a note of how it was read. A heading such as "hour ending" does what `stamps_end` does."""
    grid, samples = read_power_samples(source, is_by_clock=True)
    line = samples.line
    if not line.has_year:
        grid.refuse("its times need dates with a year, such as 2025-07-15 15:00, to tell which day is which")
    is_headed = lengths_before_s(grid, line) is not None
    samples = samples.noting(f"each time {'ends' if stamps_end or is_headed else 'begins'} its row")
    clock_s = line.clock_s - line.spacing_s * (stamps_end and not is_headed)
    return Metered(clock_s, line.spacing_s, samples.values), samples.note


def with_weather(meter: Metered, source: Source) -> tuple[Metered, str]:
    """The temperature in the middle of each row, where the weather has it."""
    weather = read_weather(source)
    return replace(meter, outdoor_c=weather.measured_c(meter.clock_s + meter.step_s / 2)), weather.note
