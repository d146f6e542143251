"""The kernel's part that decides when a broadcast reaches a device, and whether the device has power."""

import math

from safepulse.fleet import lanes
from safepulse.fleet.layout import (
    DELAY_QUANTILES,
    EXPIRES_S,
    MISSED,
    NEVER_STEP,
    SENT_S,
    START_S,
    Record,
    Table,
)
from safepulse.fleet.noise import DELAY, LOSS, OFFLINE, OUTAGE, chance
from safepulse_device import command as cmd
from safepulse_device.state import POSITION


def _arrival_s(shared: Record, key: int, number: int, broadcasts: Table) -> float:
    """Infinity for a frame that never comes, or comes after its expiry."""
    if chance(key, OFFLINE, 0) < shared["offline"] or chance(key, LOSS, number) < shared["loss"]:
        return math.inf
    delay_s = shared["delays_s"][int(chance(key, DELAY, number) * DELAY_QUANTILES)]
    arrival_s = float(max(broadcasts[number, SENT_S] + delay_s, float(broadcasts[number, START_S])))
    return arrival_s if arrival_s <= broadcasts[number, EXPIRES_S] else math.inf


def find_next_broadcast(block: Record, lane: int, shared: Record, broadcasts: Table, outcomes: Table) -> None:
    """Skip those for other cohorts: the controller would ignore them, at the price of a wake-up each.

    A device gets its frames in order, as over one MQTT connection: a slow one holds up the next.
    """
    position = lanes.row(block["state"], lane)[POSITION]
    block["arrival_step"][lane] = NEVER_STEP
    for number in range(block["next_broadcast"][lane], len(broadcasts)):
        if cmd.addresses(lanes.row(broadcasts, number), position):
            arrival_s = _arrival_s(shared, int(block["chance_key"][lane]), number, broadcasts)
            if arrival_s < math.inf:
                block["next_broadcast"][lane] = number
                block["arrival_step"][lane] = math.ceil(arrival_s / shared["step_s"])
                return
            outcomes[number, MISSED] += 1
    block["next_broadcast"][lane] = len(broadcasts)


def power_supply(block: Record, lane: int, shared: Record, now_s: int) -> tuple[bool, int]:
    """Whether the device has power, and until when that holds at least."""
    until_s = NEVER_STEP
    for number in range(shared["outages"]):
        from_s, back_s = int(shared["outage_from_s"][number]), int(shared["outage_until_s"][number])
        if (
            now_s < back_s
            and chance(int(block["chance_key"][lane]), OUTAGE, number) < shared["outage_share"][number]
        ):
            if from_s <= now_s:
                return False, back_s
            until_s = min(until_s, from_s)
    return True, until_s
