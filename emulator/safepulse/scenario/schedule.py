"""A day's schedule as people write it, for a group of a scenario and for a board alike."""

import datetime
import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from safepulse.scenario.clock import Clock
from safepulse.units.keys import Number, Table
from safepulse.units.zones import clock_rule, zone_name
from safepulse_device.schedule import MOST_CHANGES

_EXAMPLE = '[{ at = "06:00", setback_c = 0 }, { at = "22:00", setback_c = 3 }]'


def _time_of_day(given: object) -> str:
    """TOML reads an unquoted time as a time."""
    if not isinstance(given, str | datetime.time) or re.search(r"\d[-/]\d", str(given)):
        raise ValueError(f'expected a time of day, like "06:00", found {given!r:.40}')
    time_s = Clock.parse("00:00").time_s(str(given)) % 86_400
    if time_s % 60:
        raise ValueError(f"{given} is not a whole minute")
    return f"{time_s // 3600:02}:{time_s // 60 % 60:02}"


class Change(Table):
    at: Annotated[str, BeforeValidator(_time_of_day)]
    setback_c: Number = Field(ge=-10, le=30)


def _as_tables(given: Any) -> Any:
    """Text is in the form that `as_text` gives."""
    if isinstance(given, str):
        pairs = [part.split("=") for part in given.replace(";", ",").split(",") if part.strip()]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError('give each time its setback, as in "06:00=0, 22:00=3"')
        given = [{"at": at, "setback_c": setback.strip()} for at, setback in pairs]
    if not isinstance(given, list | tuple):
        raise ValueError(f"write it as a list, like {_EXAMPLE}")
    if not 1 <= len(given) <= MOST_CHANGES:
        raise ValueError(f"has {len(given):,} changes; a day takes 1 to {MOST_CHANGES}")
    return given


def _in_order(changes: tuple[Change, ...]) -> tuple[Change, ...]:
    times = [change.at for change in changes]
    if twice := [at for at in times if times.count(at) > 1]:
        raise ValueError(f"{twice[0]} comes twice; remove one")
    return tuple(sorted(changes, key=lambda change: change.at))


def _known_zone(given: object) -> str:
    clock_rule(name := zone_name(given))
    return name


Day = Annotated[tuple[Change, ...], BeforeValidator(_as_tables), AfterValidator(_in_order)]
Zone = Annotated[str, BeforeValidator(_known_zone)]


def as_text(day: Sequence[Change]) -> str:
    """As a board stores it."""
    return ", ".join(f"{change.at}={round(change.setback_c, 3):g}" for change in day)


class BoardSchedule(Table):
    """The keys of a board's settings that are written as a group's are."""

    schedule: Day | None = None
    weekend_schedule: Day | None = None
    time_zone: Zone | None = None


def for_a_board(given: dict[str, Any], place: str) -> dict[str, Any]:
    """The settings with their schedule as text, and their zone's present rule. Raises InputError."""
    read = BoardSchedule.checked({key: given.get(key) for key in BoardSchedule.model_fields}, place)
    return given | {
        "schedule": read.schedule and as_text(read.schedule),
        "weekend_schedule": read.weekend_schedule and as_text(read.weekend_schedule),
        "time_zone": read.time_zone,
        "clock_rule": read.time_zone and clock_rule(read.time_zone),
    }
