"""The scenario: a fleet, a stretch of time and the commands sent in it."""

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from safepulse.scenario.clock import Clock
from safepulse.scenario.command import Command
from safepulse.scenario.faults import MAX_OUTAGES, Channel, Outage
from safepulse.scenario.goal import Goal
from safepulse.scenario.group import Group
from safepulse.scenario.responses import Model
from safepulse.units import format_duration
from safepulse.units.keys import Count, Seconds, Table
from safepulse.units.zones import unix_s
from safepulse_device.errors import InputError
from safepulse_device.state import LATEST_FIRMWARE

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

FORMAT_VERSION = 1
PLAN_VERSION = 2  # of a plan that records its goal, its clock and its cohorts' rest
MAX_DEVICES = 1_000_000_000
MAX_STEPS = 20_000_000
MAX_STEP_S = 60
MAX_DURATION_S = 3653 * 86_400  # well inside the controller's clock
MAX_GROUPS = 100
MAX_COMMANDS = 200_000


def check_version(version: int, known: str = "1") -> int:
    if version != FORMAT_VERSION:
        raise ValueError(f"this release reads version {known}, not {version}; upgrade safepulse")
    return version


def lacks_firmware(command: Command) -> str:
    needed = command.firmware
    return (
        f"{command.describe()} needs firmware {needed}, which no group has; "
        f"set firmware = {needed} in a [[fleet]] group"
    )


def _spell_start(start: object) -> object:
    """TOML reads an unquoted date as a date, and an unquoted time as a time."""
    return start.isoformat().replace("T", " ") if isinstance(start, datetime.date | datetime.time) else start


def _check_start(start: str) -> str:
    try:
        Clock.parse(start)
    except InputError as error:
        raise ValueError(str(error).removeprefix("start: ")) from None
    return start


Start = Annotated[str, BeforeValidator(_spell_start), AfterValidator(_check_start)]


@dataclass(frozen=True)
class Outdoors:
    """A group's weather at some moments."""

    ambient_c: "NDArray[np.float64]"
    sun_w_per_m2: "NDArray[np.float64]"  # on a level surface; zero for a group that takes no sun


class Scenario(Table):
    """A checked, unchangeable scenario. Make one with `load_scenario`.

    Attributes:
        devices: how many devices there are, in all groups.
        duration_s: the length of a run, in seconds.
        step_s: the length of a step, in seconds.
        seed: the whole number from which the houses and their noise are drawn.
        start: the clock at time 0, as it was written, or None.
    """

    version: Count = FORMAT_VERSION
    duration_s: Seconds = Field(alias="duration")
    step_s: Seconds = Field(2, alias="step")
    seed: Count = Field(1, ge=0, lt=2**63)
    start: Start | None = None
    groups: tuple[Group, ...] = Field(alias="fleet", max_length=MAX_GROUPS)
    commands: tuple[Command, ...] = Field((), alias="command", max_length=MAX_COMMANDS)
    channel: Channel = Channel.model_validate({})
    outages: tuple[Outage, ...] = Field((), alias="outage", max_length=MAX_OUTAGES)
    goal: Goal | None = None
    _late_s: int = PrivateAttr(0)  # how long after `start` its time 0 is

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        return check_version(version)

    @model_validator(mode="after")
    def _check_sizes_and_times(self) -> Self:
        step, duration = format_duration(self.step_s), format_duration(self.duration_s)
        if not self.groups:
            raise ValueError("there is no [[fleet]] group; add one, with devices = 10_000")
        if not 1 <= self.step_s <= MAX_STEP_S:
            raise ValueError(f"step: must be from 1s to {format_duration(MAX_STEP_S)}, found {step}")
        if self.duration_s < self.step_s or self.duration_s % self.step_s:
            raise ValueError(f"duration: {duration} must be one or more whole steps of {step}")
        if self.steps > MAX_STEPS:
            raise ValueError(
                f"duration: {self.steps:,} steps would not fit in memory (the limit is {MAX_STEPS:,}); "
                "shorten it or lengthen the step"
            )
        if self.duration_s > MAX_DURATION_S:
            raise ValueError(f"duration: {duration} is longer than the limit of ten years")
        if self.devices > MAX_DEVICES:
            raise ValueError(
                f"devices: {self.devices:,} is too many for one machine's time and memory; "
                f"the limit is {MAX_DEVICES:,}"
            )
        timed: dict[str, Sequence[Command | Outage]] = {"command": self.commands, "outage": self.outages}
        for kind, tables in timed.items():
            for number, table in enumerate(tables, 1):
                place = f"[[{kind}]] {number}, at: {format_duration(table.at_s)}"
                # A command that is sent in the run takes a slot, even if it would start after the end.
                if (table.sent_s if isinstance(table, Command) else table.at_s) >= self.duration_s:
                    raise ValueError(
                        f"{place} is past the end of the run ({duration}); lengthen the duration"
                    )
                if table.at_s % self.step_s:
                    raise ValueError(f"{place} falls inside a step; use a multiple of {step}")
        return self

    @model_validator(mode="after")
    def _check_firmware(self) -> Self:
        newest = self.newest_firmware
        for number, command in enumerate(self.commands if newest < LATEST_FIRMWARE else (), 1):
            if command.firmware > newest:
                raise ValueError(f"[[command]] {number}: {lacks_firmware(command)}")
        return self

    @model_validator(mode="after")
    def _check_calendar(self) -> Self:
        for key in ("weekend_schedule", "time_zone"):
            clock = self.clock if any(getattr(group, key) for group in self.groups) else None
            if clock and clock.has_date and not clock.has_year:
                raise ValueError(f'start: {key} needs the year; write it like "2027-07-15 09:00"')
        return self

    @model_validator(mode="after")
    def _check_files(self) -> Self:
        """Read every file now, so that its faults come before any work."""
        for index, group in enumerate(self.groups):
            if weather := group.weather_data:
                weather.check_covers(weather.offset_s(self.start), self.duration_s)
            self.draw_offset_s(index)
            _ = group.device_data
        return self

    @property
    def clock(self) -> Clock | None:
        if self.start is None:
            return None
        weather = next(filter(None, (group.weather_data for group in self.groups)), None)
        return Clock.in_weather(self.start, weather, self.duration_s)

    @property
    def time_zone(self) -> str | None:
        """That of `start`: the first that a group names."""
        return next(filter(None, (group.time_zone for group in self.groups)), None)

    @property
    def newest_firmware(self) -> int:
        return max(group.firmware for group in self.groups)

    @property
    def is_steady(self) -> bool:
        """Whether the fleet, left alone, draws the same power at every hour."""
        return not (
            self.outages or any(group.weather or group.draws or group.schedule for group in self.groups)
        )

    @property
    def group_names(self) -> list[str]:
        """A group's name, or its preset's; numbered where that is not enough to tell them apart."""
        names = [group.name or group.preset for group in self.groups]
        if len(set(names)) == len(names):
            return names
        return [f"{name} {number}" for number, name in enumerate(names, 1)]

    @property
    def notes(self) -> list[str]:
        """What was read from each file that the scenario names, and how equipment was sized."""
        tables = [(group.weather_data, group.draw_data, group.device_data) for group in self.groups]
        sized = [
            f"{name} is sized for {group.design_day.ambient_c:.1f} °C outdoors, "
            f"which takes {group.thermal_kw:.1f} kW in the mean house"
            for name, group in zip(self.group_names, self.groups, strict=True)
            if group.is_sized
        ]
        return [*dict.fromkeys(table.note for three in tables for table in three if table), *sized]

    def ambient_c(self, group_index: int, time_s: "NDArray[Any]") -> "NDArray[np.float64]":
        import numpy as np

        group = self.groups[group_index]
        if weather := group.weather_data:
            return weather.temperature_c(weather.offset_s(self.start) + self._late_s + time_s)
        return np.full(len(time_s), group.ambient_c)

    def outdoors(self, group_index: int, time_s: "NDArray[Any]") -> Outdoors:
        group, ambient_c = self.groups[group_index], self.ambient_c(group_index, time_s)
        if (weather := group.weather_data) and group.uses("solar_aperture_m2"):
            zero_s = weather.offset_s(self.start) + self._late_s
            return Outdoors(ambient_c, weather.sun_w_per_m2(zero_s + time_s))
        return Outdoors(ambient_c, 0 * ambient_c)

    def draw_offset_s(self, group_index: int) -> int:
        schedule = self.groups[group_index].draw_data
        return schedule.offset_s(self.start) + self._late_s if schedule else 0

    def unix_s(self, group_index: int) -> int:
        """Time 0. With no `start`, it is a Monday's midnight. A group with no zone takes it for UTC."""
        zero = (self.clock or Clock.parse("00:00")).zero
        return unix_s(zero, (self.groups[group_index].time_zone and self.time_zone) or "UTC") + self._late_s

    @property
    def steps(self) -> int:
        return self.duration_s // self.step_s

    @property
    def devices(self) -> int:
        return sum(group.devices for group in self.groups)

    def replace(self, *, devices: int | None = None, **keys: Any) -> Self:
        """A checked copy of the scenario, with some keys changed.

        Args:
            devices: how many devices the copy has in all. Every group is scaled alike.
            **keys: top-level keys, spelled as in the file: `duration="6h"`, `seed=2`, `command=[...]`.
        """
        own = {field.alias or name: getattr(self, name) for name, field in type(self).model_fields.items()}
        changed = own | {"duration": f"{self.duration_s}s", "step": f"{self.step_s}s"} | keys
        scenario = self.checked(changed, "scenario")
        if devices is None:
            return scenario
        if isinstance(devices, bool) or not isinstance(devices, numbers.Real) or devices % 1 != 0:
            raise InputError(f"devices: must be a whole number, found {devices!r}")
        if devices < len(scenario.groups):
            raise InputError(
                f"devices: must be at least {len(scenario.groups)}, one a group; found {devices}"
            )
        return scenario.replace(fleet=scenario.with_devices(int(devices)).groups)

    def spell_time(self, time_s: int) -> str:
        """By the clock, if the scenario has one."""
        return clock.spell(time_s) if (clock := self.clock) else format_duration(time_s)

    def part(self, from_s: int, duration_s: int) -> Self:
        """For measuring: the same fleet and weather, with time 0 at `from_s`. It has no checks."""
        outages = (each.model_copy(update={"at_s": each.at_s - from_s}) for each in self.outages)
        inside = tuple(each for each in outages if 0 <= each.at_s < duration_s)
        part = self.model_copy(update={"duration_s": duration_s, "outages": inside})
        part._late_s += from_s
        return part

    def with_devices(self, devices: int) -> Self:
        """Every group scaled alike, with no checks."""
        pairs = zip(self.groups, _apportion(devices, [group.devices for group in self.groups]), strict=True)
        groups = tuple(group.model_copy(update={"devices": count}) for group, count in pairs)
        return self.model_copy(update={"groups": groups})


def _apportion(total: int, weights: list[int]) -> list[int]:
    counts = [max(1, total * weight // sum(weights)) for weight in weights]
    while surplus := sum(counts) - total:
        counts[counts.index(max(counts))] -= 1 if surplus > 0 else surplus
    return counts


class Plan(Table):
    """Commands on a schedule, without a fleet."""

    version: Count = FORMAT_VERSION
    start: Start | None = None  # the clock at time 0, if it is by the clock
    goal: Goal | None = None
    commands: tuple[Command, ...] = Field((), alias="command", max_length=MAX_COMMANDS)
    model: Model | None = Field(None, repr=False)

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        return version if version == PLAN_VERSION else check_version(version, f"1 and {PLAN_VERSION}")

    @property
    def clock(self) -> Clock | None:
        return None if self.start is None else Clock.parse(self.start)

    @property
    def anchor_s(self) -> int:
        """The moment that keeps its hour if the clocks change: its goal's first, or its first command's."""
        points = zip(self.goal.time_s, self.goal.change_kw, strict=True) if self.goal else ()
        first_s = min((command.at_s for command in self.commands), default=0)
        return round(next((time_s for time_s, change_kw in points if change_kw), first_s))

    def moved(self, by_s: int) -> Self:
        """With time 0 that much earlier, so that every time is greater and keeps its time of day."""
        commands = []
        for number, command in enumerate(self.commands, 1):
            if command.at_s + by_s < 0:
                early = format_duration(-command.at_s - by_s)
                raise InputError(f"[[command]] {number} would come {early} before time 0")
            commands.append(command.moved(by_s))
        goal = self.goal and self.goal.model_copy(
            update={"time_s": tuple(time_s + by_s for time_s in self.goal.time_s)}
        )
        start = clock.as_start(-by_s) if by_s and (clock := self.clock) else self.start
        return self.model_copy(update={"start": start, "goal": goal, "commands": tuple(commands)})
