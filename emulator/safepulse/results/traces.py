"""Chosen homes through a run. They are emulated again, with the same houses, noise and lost frames."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import noise
from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse.results.frames import data_frame
from safepulse.results.metrics import Floats
from safepulse.scenario.command import MICRO
from safepulse.scenario.model import Scenario
from safepulse.units.keys import suggest
from safepulse_device import state
from safepulse_device.errors import InputError

_NEIGHBOURS = 2048  # homes this near are run together: those between cost less than a look at another shard
_MOST_VALUES = 10**8
_QUANTITIES = ("temperature_c", "relay", "low_edge_c", "high_edge_c")


@dataclass(frozen=True, eq=False)
class Traces:
    """What `Result.traces` returns: chosen homes through time.

    The temperature, the relay and the two edges each have a row for each time and a column for each home.

    Attributes:
        devices: the homes' numbers, as they were asked for.
        time_s: the times, in seconds from time 0.
        temperature_c: each home's temperature, in °C.
        relay: whether its equipment ran in the step that ended then.
        low_edge_c: the lower edge of its thermostat's band, with any shift, in °C.
        high_edge_c: the upper edge, in °C.
    """

    devices: NDArray[np.int64]
    time_s: NDArray[np.int64] = field(repr=False)
    temperature_c: Floats = field(repr=False)
    relay: NDArray[np.bool_] = field(repr=False)
    low_edge_c: Floats = field(repr=False)
    high_edge_c: Floats = field(repr=False)
    # The rest is internal.
    position: NDArray[np.int32] = field(repr=False)  # among the cohorts
    scenario: Scenario = field(repr=False)

    def to_pandas(self) -> Any:
        """A DataFrame whose columns are (quantity, device), indexed as in `Result.to_pandas`."""
        columns = {
            (name, device): values
            for name in _QUANTITIES
            for device, values in zip(self.devices.tolist(), getattr(self, name).T, strict=True)
        }
        return data_frame(self.scenario, self.time_s, columns).rename_axis(columns=["quantity", "device"])


def trace_homes(scenario: Scenario, devices: int | Iterable[int], group: str | None, steps: range) -> Traces:
    """Devices count from 0 in `group`, or with none through all the groups in order."""
    firsts = np.cumsum([0, *(each.devices for each in scenario.groups)])
    chosen, first = _chosen(scenario, devices, group)
    if len(chosen) * len(steps) > _MOST_VALUES:
        raise InputError(
            f"traces: {len(chosen):,} homes at {len(steps):,} times are more than {_MOST_VALUES:,} values; "
            "choose fewer homes, or a longer `every`"
        )
    groups = np.searchsorted(firsts, first + chosen, "right") - 1
    own = first + chosen - firsts[groups]
    stretches = own // _NEIGHBOURS
    seen, position = np.empty((len(_QUANTITIES), len(steps), len(chosen))), np.empty(len(chosen), np.int32)
    broadcasts = broadcast_table(scenario.commands)
    for index, stretch in set(zip(groups.tolist(), stretches.tolist(), strict=True)):
        columns = np.flatnonzero((groups == index) & (stretches == stretch))
        start = int(own[columns].min()) // noise.SHARERS * noise.SHARERS
        homes = own[columns] - start
        shard = Shard(scenario, Span(index, start, int(homes.max()) + 1))
        position[columns] = shard.state(state.POSITION)[homes]
        half_uc = shard.state(state.HALF_BAND_UC)[homes]
        for row, step in enumerate(steps):
            shard.advance_to(step, broadcasts)
            setpoint_uc = shard.state(state.SETPOINT_UC)[homes]
            seen[:, row, columns] = (
                shard.temperature_c()[homes],
                shard.state(state.RELAY)[homes],
                (setpoint_uc - half_uc + shard.state(state.LOW_SHIFT_UC)[homes]) / MICRO,
                (setpoint_uc + half_uc + shard.state(state.HIGH_SHIFT_UC)[homes]) / MICRO,
            )
    time_s = np.array(steps, np.int64) * scenario.step_s
    return Traces(chosen, time_s, seen[0], seen[1] != 0, seen[2], seen[3], position, scenario)


def _chosen(
    scenario: Scenario, devices: int | Iterable[int], group: str | None
) -> tuple[NDArray[np.int64], int]:
    """The numbers, and the place in the whole fleet that they count from."""
    names, counts = scenario.group_names, [each.devices for each in scenario.groups]
    if group is not None and group not in names:
        raise InputError(f"traces: there is no group {group!r}; {suggest(group, names)}")
    first, count = (
        (0, sum(counts)) if group is None else (sum(counts[: names.index(group)]), counts[names.index(group)])
    )
    listed: list[Any] = list(devices) if isinstance(devices, Iterable) else [devices]
    for device in listed or ["none"]:
        if (
            isinstance(device, bool)
            or not isinstance(device, numbers.Integral)
            or not 0 <= int(device) < count
        ):
            raise InputError(f"traces: devices are whole numbers from 0 to {count - 1:,}; found {device}")
    return np.array(listed, np.int64), first
