"""A whole fleet held in memory, advanced a little at a time."""

from collections.abc import Sequence
from datetime import timedelta
from importlib.metadata import version
from typing import Any, Self

import numpy as np
import psutil
from numpy.typing import NDArray

from safepulse.fleet import layout
from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.shard import SHARD_DEVICES, Shard, split
from safepulse.fleet.workers import Workers
from safepulse.results.metrics import Floats
from safepulse.running.airing import Airing
from safepulse.running.whole import name_outcomes, steady_baseline_kw
from safepulse.scenario.command import Command
from safepulse.scenario.model import MAX_COMMANDS, Scenario, lacks_firmware
from safepulse.units import duration_text, format_duration, parse_duration_s
from safepulse_device import state
from safepulse_device.errors import InputError, SafepulseError

_MOST_SHARD_DEVICES = 2**17
_DEVICE_STEPS_WORTH_THREADS = 3 * 10**6  # about a millisecond
_DEVICE_STEPS_A_PIECE = 10**9  # so that Ctrl-C is heard


class Fleet:
    """A scenario's fleet at time 0, to be commanded and advanced by your own program.

    The scenario's own commands are sent as their times come. However you divide the time into advances,
    the power is exactly that of `run(fleet.as_scenario())`. A fleet holds no thread between calls, so it
    needs no closing.

    Args:
        scenario: the fleet, its weather, its faults, and the `duration` to which it can be advanced.
        threads: how many threads share a long advance. The default is one for each core.
        baseline: whether to give `baseline_kw`. In weather, that doubles the work and the memory.

    Attributes:
        scenario: the scenario that the fleet was made from.
        group_power_kw: each group's power in kW in each step of the last advance, by the group's name.
    """

    def __init__(self, scenario: Scenario, threads: int | None = None, *, baseline: bool = False) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(
                f"Fleet takes a Scenario, not a {type(scenario).__name__}; make one with load_scenario"
            )
        has_twins = baseline and not scenario.is_steady
        _check_memory(scenario.devices, 1 + has_twins)
        self._scenario, self._step = scenario, 0
        self._airing, self._is_torn = Airing(scenario), False
        with Workers(threads) as workers:
            self._threads = workers.threads
            # Few large shards, as each call costs the same however little time it covers
            size = max(SHARD_DEVICES, min(scenario.devices // (2 * self._threads) + 1, _MOST_SHARD_DEVICES))
            spans = split([group.devices for group in scenario.groups], size)
            self.shards = workers.map(lambda span: Shard(scenario, span), spans)
            self._level_kw = steady_baseline_kw(scenario, workers) if baseline and not has_twins else 0.0
        # Where the baseline moves, a twin with the same noise goes along uncommanded.
        self._twins = [shard.fork() for shard in self.shards if has_twins]
        self._has_baseline, self._baseline_kw = baseline, np.zeros(0)
        self.group_power_kw: dict[str, Floats] = {name: np.zeros(0) for name in scenario.group_names}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """There is nothing to release."""

    def __repr__(self) -> str:
        now, end = format_duration(self.time_s), format_duration(self.scenario.duration_s)
        return f"<Fleet of {self.scenario.devices:,} devices at {now} of {end}>"

    def __setattr__(self, name: str, value: object) -> None:
        if isinstance(shown := getattr(type(self), name, None), property) and not shown.fset:
            raise AttributeError(f"a fleet's {name} can only be read; change a fleet with send and advance")
        super().__setattr__(name, value)

    @property
    def scenario(self) -> Scenario:
        return self._scenario

    @property
    def time_s(self) -> int:
        """The present time, in seconds from the scenario's time 0."""
        return self.step * self.scenario.step_s

    @property
    def baseline_kw(self) -> Floats:
        """What the fleet would have drawn with no commands, in kW, in each step of the last advance.

        It needs `baseline=True`. In a scenario with no weather, file of draws or outage, it is one level,
        which is found from a sample of the fleet.
        """
        if not self._has_baseline:
            raise InputError(
                "baseline_kw: was not asked for; make the fleet with Fleet(scenario, baseline=True)"
            )
        return self._baseline_kw

    @property
    def temperatures_c(self) -> Floats:
        """Each home's temperature now, in °C. Devices are numbered from 0, through the groups in order."""
        return _read_only([shard.temperature_c() for shard in self.shards])

    @property
    def relays(self) -> NDArray[np.bool_]:
        """Whether each home's equipment ran in the last step, in the order of `temperatures_c`."""
        return _read_only([shard.state(state.RELAY) != 0 for shard in self.shards])

    def send(self, **keys: Any) -> None:
        """Broadcast a command: `fleet.send(protocol="sp3", direction="down", width="3min")`.

        Args:
            **keys: the keys of a scenario's `[[command]]`. Without `at`, the command is sent now and starts
                after its `lead`, if it has one. `at` counts from time 0, as in a scenario, and the command is
                then sent `lead` before it. Durations are text such as "3min", or timedeltas.

        Raises:
            InputError: if a scenario would refuse it, or it would be sent in the past. Nothing is sent then.
        """
        scenario, now = self.scenario, format_duration(self.time_s)
        keys |= {key: duration_text(value) for key, value in keys.items() if isinstance(value, timedelta)}
        command = Command.checked({"at": now} | keys, "send")
        timed_by = "at" if "at" in keys else "lead"
        if timed_by == "lead":
            command = command.model_copy(update={"at_s": self.time_s + command.lead_s})
        at = format_duration(command.at_s)
        if command.at_s < self.time_s:
            raise InputError(
                f"send: at: {at} is in the past, as the fleet is at {now}; leave out `at` for now"
            )
        if command.sent_s < self.time_s:
            most = format_duration(command.at_s - self.time_s)
            raise InputError(
                f"send: lead: it would be sent in the past, as the fleet is at {now}; use {most} or less"
            )
        if command.sent_s >= scenario.duration_s:
            end = format_duration(scenario.duration_s)
            raise InputError(f"send: {at} is past the end of the run ({end}); lengthen the duration")
        if command.at_s % scenario.step_s:
            step = format_duration(scenario.step_s)
            raise InputError(
                f"send: {timed_by}: a start at {at} falls inside a step; use a multiple of {step}"
            )
        if command.firmware > scenario.newest_firmware:
            raise InputError(f"send: {lacks_firmware(command)}")
        if len(self.commands) >= MAX_COMMANDS:
            raise InputError(f"send: a run holds at most {MAX_COMMANDS:,} commands; start another fleet")
        self.add(command)

    def advance(self, duration: str | timedelta) -> Floats:
        """Move time on, and return the fleet's mean power in each of those steps, in kW.

        Args:
            duration: text such as "10min", or a timedelta. It must be a whole number of steps.

        Raises:
            InputError: if the advance would end inside a step, or after the scenario's end. The fleet then
                stays where it was.
        """
        scenario = self.scenario
        try:
            duration_s = parse_duration_s(duration_text(duration))
        except ValueError as error:
            raise InputError(f"advance: {error}") from None
        if duration_s % scenario.step_s:
            asked, step = format_duration(duration_s), format_duration(scenario.step_s)
            raise InputError(
                f"advance: {asked} ends inside a step; use a multiple of {step}, or another `step`"
            )
        if duration_s > (left_s := scenario.duration_s - self.time_s):
            raise InputError(
                f"advance: {format_duration(duration_s)} would pass the end of the run, of which "
                f"{format_duration(left_s)} is left; lengthen the scenario's duration"
            )
        power_w, self._baseline_kw = self.take_steps(duration_s // scenario.step_s)
        self.group_power_kw = dict(zip(self.group_power_kw, power_w / 1000, strict=True))
        power_kw: Floats = power_w.sum(axis=0) / 1000
        return power_kw

    def copy(self) -> Self:
        """A second fleet with the same homes and future noise, so that only commands make the two differ."""
        self._check_whole()
        _check_memory(self.scenario.devices, 1 + bool(self._twins))
        twin = object.__new__(type(self))
        twin._take_up(vars(self))
        return twin

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def __getstate__(self) -> tuple[tuple[str, int], dict[str, Any]]:
        self._check_whole()
        return _maker(), vars(self)

    def __setstate__(self, pickled: tuple[tuple[str, int], dict[str, Any]]) -> None:
        maker, attributes = pickled
        if maker != _maker():
            raise InputError(
                f"this fleet was pickled by safepulse {maker[0]}, whose homes lie differently in memory; "
                "load it there, and carry over its as_scenario()"
            )
        self._take_up(attributes)

    def _take_up(self, attributes: dict[str, Any]) -> None:
        """Another fleet's attributes, sharing nothing with it that changes."""
        vars(self).update(attributes)
        self.shards, self._twins = ([shard.fork() for shard in each] for each in (self.shards, self._twins))
        self._airing, self._baseline_kw = self._airing.copy(), self._baseline_kw.copy()
        self.group_power_kw = {name: power_kw.copy() for name, power_kw in self.group_power_kw.items()}

    def as_scenario(self) -> Scenario:
        """The scenario with every command sent so far. `run` repeats its power exactly, and adds metrics.

        Raises:
            InputError: if, on a channel with loss or a spread of delays, commands overtook each other in a
                way that only `numbered_by = "sending"` lets `run` repeat.
        """
        if self._airing.gave_up_start_order:
            if not self._airing.orders_agree:
                raise InputError(
                    "as_scenario: commands overtook each other on a faulty channel, so run would lose other "
                    'frames than this fleet did; make the fleet with numbered_by = "sending" in its [channel]'
                )
            return numbered_by_sending(self.scenario, self.commands)
        return self.scenario.replace(command=self.commands)

    # The rest is internal, for `live` and `rehearse`.

    @property
    def step(self) -> int:
        return self._step

    @property
    def commands(self) -> list[Command]:
        return self._airing.commands

    def add(self, command: Command) -> int:
        """Unchecked. Returns its place in `commands`."""
        return self._airing.add(command)

    def outcomes(self, place: int) -> dict[str, int]:
        if (number := self._airing.numbers.get(place)) is None:
            return {}
        return name_outcomes(np.sum([shard.outcomes[number] for shard in self.shards], axis=0))

    def take_steps(self, steps: int) -> tuple[NDArray[np.int64], Floats]:
        """Each group's watts, and the baseline's kilowatts, in each step."""
        self._check_whole()
        groups = len(self.scenario.groups)
        power_w = np.zeros((groups + 1, steps), np.int64)  # the last row is the twins'
        self._is_torn = True
        table = self._airing.air(self.time_s + steps * self.scenario.step_s) if steps else NO_BROADCASTS
        jobs = [(shard, table, shard.span.group_index) for shard in self.shards]
        jobs += [(twin, NO_BROADCASTS, groups) for twin in self._twins]
        most = max(1, min(_DEVICE_STEPS_A_PIECE // self.scenario.devices, 2**16))
        for first in range(0, steps, most):
            count = min(most, steps - first)
            for (_, _, row), part_w in zip(jobs, self._advance_each(jobs, count), strict=True):
                power_w[row, first : first + count] += part_w
        self._step += steps
        self._is_torn = False
        return power_w[:groups], power_w[groups] / 1000 + self._level_kw

    def _advance_each(
        self, jobs: list[tuple[Shard, layout.Table, int]], steps: int
    ) -> list[NDArray[np.int64]]:
        def advance(job: tuple[Shard, layout.Table, int]) -> NDArray[np.int64]:
            return job[0].advance(steps, job[1])[0]

        if min(self._threads, len(jobs)) == 1 or steps * self.scenario.devices < _DEVICE_STEPS_WORTH_THREADS:
            return list(map(advance, jobs))
        with Workers(self._threads) as workers:
            return workers.map(advance, jobs)

    def _check_whole(self) -> None:
        if self._is_torn:
            raise SafepulseError(
                "an advance was interrupted, and left this fleet's homes at different times; "
                "use a copy that was made before it, or a new Fleet"
            )


def numbered_by_sending(scenario: Scenario, commands: Sequence[Command]) -> Scenario:
    """With these commands, and a channel that lets any later one overtake them."""
    channel = scenario.channel.model_copy(update={"numbered_by": "sending"})
    return scenario.replace(command=commands, channel=channel)


def _maker() -> tuple[str, int]:
    """The kernel checks no bounds, so it must not be given another release's records."""
    return version("safepulse"), layout.block_dtype(1).itemsize


def _read_only(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """The homes' values are copied out, so a write to them would be lost."""
    values = np.concatenate(parts)
    values.flags.writeable = False
    return values


def _check_memory(devices: int, copies: int) -> None:
    needed_bytes = devices * copies * layout.block_dtype(1).itemsize
    if needed_bytes > (free_bytes := psutil.virtual_memory().available) * 0.8:
        raise InputError(
            f"a fleet of {devices:,} needs {needed_bytes / 1e9:.1f} GB of memory, and "
            f"{free_bytes / 1e9:.1f} GB is free; use fewer devices, or `run`, which needs little"
        )
