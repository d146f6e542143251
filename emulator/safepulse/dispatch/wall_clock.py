"""Where a plan's time and a model's time lie on the wall clock."""

import math
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from safepulse.scenario.clock import Clock
from safepulse.scenario.model import Plan, Scenario
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError


def spell_moment(unix_s: float, zone: tzinfo | None = None) -> str:
    return f"{datetime.fromtimestamp(unix_s).astimezone(zone):%Y-%m-%d %H:%M:%S %Z}"


def zero_unix_s(clock: Clock, anchor_s: float, days_later: int = 0, zone: tzinfo | None = None) -> float:
    """When a clock's time 0 is. If the clocks change on the way, it is `anchor_s` that keeps its hour."""
    return (clock.moment(anchor_s) + timedelta(days_later)).replace(tzinfo=zone).timestamp() - anchor_s


def plan_zero_unix_s(plan: Plan, now_unix_s: float, speed: float = 1) -> float:
    """A plan with no `start` begins as soon as its leads allow, and a fast one with its first command.

    A `start` with a year is that very date, in this machine's time zone. Any other plan sends its first
    command today, or tomorrow if its last would already be past.
    """
    clock, times_s = plan.clock, [command.at_s for command in plan.commands] or [0]
    if speed != 1:
        return now_unix_s - min(times_s) / speed * bool(clock)
    if not clock:
        return now_unix_s + max([0, *(-command.sent_s for command in plan.commands)])
    anchor_s = plan.anchor_s
    if clock.has_year:
        return zero_unix_s(clock, anchor_s)
    days = (date.fromtimestamp(now_unix_s) - clock.moment(min(times_s)).date()).days
    return zero_unix_s(
        clock, anchor_s, days + (zero_unix_s(clock, anchor_s, days) + max(times_s) < now_unix_s)
    )


def zone_of(scenario: Scenario) -> tzinfo | None:
    return ZoneInfo(scenario.time_zone) if scenario.time_zone else None


def check_schedules(scenario: Scenario, name: str) -> None:
    """A run's stand-ins, midnight and Monday, would put its homes on the wrong hour or day of the wall's."""
    clock = scenario.clock
    if not clock and any(group.schedule for group in scenario.groups):
        raise InputError(f'{name}: has a schedule, but no clock; add one, as in start = "00:00"')
    if clock and not clock.has_year and any(group.weekend_schedule for group in scenario.groups):
        raise InputError(
            f"{name}: has a weekend_schedule, but no date; give it one, as in "
            'start = "2027-07-15 00:00", and a duration that covers the events'
        )


@dataclass(frozen=True)
class ModelClock:
    """Which moment of the fleet's model stands for a moment on the wall."""

    model: Scenario
    speed: float
    started_unix_s: float  # time 0 of a model with no clock, as for a live fleet that was started with us
    zone: tzinfo | None = None  # this machine's, unless it is given
    is_pinned: bool = False  # a model with a clock begins at `started_unix_s` too

    def local(self, unix_s: float) -> Clock:
        """A clock whose time 0 is then."""
        return Clock(datetime.fromtimestamp(round(unix_s), self.zone).replace(tzinfo=None), True, True)

    def model_s(self, unix_s: float) -> float:
        model, clock = self.model, self.model.clock
        if model.is_steady:
            return unix_s * self.speed
        if clock is None or self.speed != 1 or self.is_pinned:
            since_s = (unix_s - self.started_unix_s) * self.speed
        elif clock.has_year:
            since_s = unix_s - zero_unix_s(clock, 0, zone=self.zone)
        else:
            since_s = (self.local(unix_s).zero - clock.zero).total_seconds() % DAY_S + unix_s - round(unix_s)
        is_any_day = clock and not clock.has_year and since_s >= model.duration_s
        return since_s % DAY_S if is_any_day else since_s

    def covers(self, from_unix_s: float, until_unix_s: float) -> bool:
        model, clock, from_s = self.model, self.model.clock, self.model_s(from_unix_s)
        if model.is_steady or (clock and not clock.has_year and model.duration_s >= DAY_S):
            return True
        length_s = (until_unix_s - from_unix_s) * self.speed if math.isfinite(until_unix_s) else 0
        return -1 <= from_s <= model.duration_s - length_s
