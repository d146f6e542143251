"""What the dashboard shows of a sample of the live fleet's homes."""

from typing import Any

import numpy as np

from safepulse.fleet import watch
from safepulse.running.stepping import Fleet
from safepulse.units import format_duration
from safepulse_device import controller, state
from safepulse_device.command import SP3

_ASKED_IF_BUSY = 1000  # devices of each group


def spell_now(fleet: Fleet) -> str:
    """With the time of day, by which its schedules and weather go."""
    clock = fleet.scenario.clock
    return format_duration(fleet.time_s) + (f" ({clock.spell(fleet.time_s)})" if clock else "")


def ready_share(fleet: Fleet) -> float:
    """Of a sample: those that have power and would take a command."""
    shares = []
    for shard in (shard for shard in fleet.shards if shard.span.first == 0):
        rows = np.column_stack([shard.state(field)[:_ASKED_IF_BUSY] for field in range(state.FIELDS)])
        is_ready = [
            controller.readiness(row, fleet.time_s, SP3) == controller.OBEYED for row in rows.tolist()
        ]
        shares.append(np.mean(shard.has_power()[:_ASKED_IF_BUSY] & is_ready))
    return float(np.average(shares, weights=[group.devices for group in fleet.scenario.groups]))


def distribution(fleet: Fleet) -> dict[str, Any]:
    """Of a sample of the first group, as percentages."""
    shard = fleet.shards[0]
    edges_c = watch.bin_edges_c(shard.group)
    off, on = (100 * watch.count_by_relay(shard, watch.offsets_c(shard), edges_c) / shard.span.count).round(2)
    middles_c = ((edges_c[1:] + edges_c[:-1]) / 2).round(3)
    return {
        "c": middles_c.tolist(),
        "off": off.tolist(),
        "on": on.tolist(),
        "band_c": shard.group.deadband_c,
    }
