"""A time zone's name, as the rule for the changes of its clocks that a thermostat follows."""

import calendar
import difflib
import functools
import re
from datetime import date, datetime
from importlib import resources

from safepulse_device import schedule
from safepulse_device.state import new_state
from safepulse_device.timetable import new_timetable

# The last line of a zone's file is its present rule, as in "EST5EDT,M3.2.0,M11.1.0" (RFC 8536, section 3.3).
_NAME, _TIME = r"(?:<[^>]*>|[A-Za-z]+)", r"([-+]?[\d:]+)"
_JUMP = rf",M(\d+)\.(\d)\.(\d)(?:/{_TIME})?"
_RULE = re.compile(rf"{_NAME}{_TIME}(?:{_NAME}{_TIME}?{_JUMP}{_JUMP})?")


@functools.cache
def _names() -> dict[str, str]:
    """By their lower case. They are the package's and not the system's, so every computer agrees."""
    return {name.lower(): name for name in resources.files("tzdata").joinpath("zones").read_text().split()}


def zone_name(text: object) -> str:
    """Raises ValueError."""
    wanted = str(text).strip().lower().replace(" ", "_")
    if wanted in _names():
        return _names()[wanted]
    close = [name for name in _names() if name.endswith(f"/{wanted}")]
    close = close or difflib.get_close_matches(wanted[:60], _names(), n=1, cutoff=0.8)
    mend = f"did you mean {_names()[close[0]]!r}?" if close else "name one like 'America/New_York'"
    raise ValueError(f"{text!r:.60} is not a time zone; {mend}")


def _minutes(text: str) -> int:
    hours, minutes, *_ = (*text.lstrip("+-").split(":"), "0")
    return (60 * int(hours) + int(minutes)) * (-1 if text.startswith("-") else 1)


def _jump(month: int, week: int, weekday: int, local_minute: int, before: int, after: int) -> list[int]:
    lengths = [calendar.monthrange(2001, (number + 2) % 12 + 1)[1] for number in range(12)]  # from March
    index = (month - 3) % 12
    day = sum(lengths[:index]) + (lengths[index] - 7 if week == 5 else 7 * (week - 1))
    return [day, (weekday + 3) % 7, local_minute - before, after]


def clock_rule(name: str) -> list[int]:
    """The fields from `schedule.RULE` on. Raises ValueError."""
    data = resources.files("tzdata").joinpath("zoneinfo", *zone_name(name).split("/")).read_bytes()
    if not (found := _RULE.fullmatch(data.splitlines()[-1].decode())):
        raise ValueError(f"the clocks of {name} follow no yearly rule; name a fixed zone, like 'Etc/GMT-1'")
    standard, (summer_text, *dates) = -_minutes(found[1]), found.groups()[1:]
    if not dates[0]:
        return [standard, *(0, 0, 0, standard) * 2]
    summer = -_minutes(summer_text) if summer_text else standard + 60
    first, second = sorted(
        _jump(int(month), int(week), int(weekday), _minutes(time or "2"), *offsets)
        for (month, week, weekday, time), offsets in (
            (dates[:4], (standard, summer)),
            (dates[4:], (summer, standard)),
        )
    )
    return [second[-1], *first, *second]


def unix_s(local: datetime, name: str) -> int:
    """By the same rule that a thermostat follows, whatever the year."""
    table = new_timetable(f"{local.hour}:{local.minute}=0", None, 0, clock_rule(name))
    table[schedule.ZERO_MINUTE] = 0
    day = (local.date() - date(1970, 1, 1)).days
    return schedule.change_s(new_state(), table, day * schedule.MOST_CHANGES) + local.second
