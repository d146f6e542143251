"""The kernel's part that decides when a broadcast reaches a device, and whether the device has power.

What the device then does with it is decided by the board's own agenda and controller.
"""

import math
from typing import Any

from safepulse.fleet import lanes
from safepulse.fleet.layout import DELAY_QUANTILES, NEVER_STEP, NUMBER, SENT_S, Record, Table
from safepulse.fleet.noise import DELAY, LOSS, OFFLINE, OUTAGE, chance
from safepulse_device import agenda, controller
from safepulse_device import command as cmd
from safepulse_device.controller import MISSED, WAITING
from safepulse_device.state import FIRMWARE


def own_arrival_s(shared: Record, key: int, row: int, broadcasts: Table) -> int:
    """NEVER_STEP for a frame that never comes."""
    number = row if shared["is_numbered_by_sending"] else int(broadcasts[row, NUMBER])
    if chance(key, OFFLINE, 0) < shared["offline"] or chance(key, LOSS, number) < shared["loss"]:
        return NEVER_STEP
    delay_s = shared["delays_s"][int(chance(key, DELAY, number) * DELAY_QUANTILES)]
    return int(math.ceil(broadcasts[row, SENT_S] + delay_s))  # noqa: RUF046


def find_next_broadcast(block: Record, lane: int, shared: Record, broadcasts: Table, outcomes: Table) -> None:
    """Skip those for other cohorts: the controller would ignore them, at the price of a wake-up each.

    A device gets its frames in order, as over one MQTT connection: a slow one holds up the next.
    """
    position = int(block["position"][lane])
    for row in range(block["next_broadcast"][lane], len(broadcasts)):
        if cmd.addresses(lanes.row(broadcasts, row), position):
            own_s = own_arrival_s(shared, int(block["chance_key"][lane]), row, broadcasts)
            arrival_s = max(own_s, int(block["arrival_s"][lane]))
            if arrival_s <= broadcasts[row, agenda.EXPIRES_S]:
                block["next_broadcast"][lane], block["arrival_s"][lane] = row, arrival_s
                return
            outcomes[broadcasts[row, NUMBER], MISSED] += 1
    block["next_broadcast"][lane] = len(broadcasts)


def next_arrival_s(block: Record, lane: int, broadcasts: Table) -> int:
    return int(block["arrival_s"][lane]) if block["next_broadcast"][lane] < len(broadcasts) else NEVER_STEP


def _settle(broadcasts: Table, row: int, outcome: int, outcomes: Table) -> None:
    outcomes[broadcasts[row, NUMBER], WAITING] -= 1
    outcomes[broadcasts[row, NUMBER], outcome] += 1


def lose_waiting(block: Record, lane: int, broadcasts: Table, outcomes: Table) -> None:
    """A board keeps its agenda in memory. Firmware 2 gets back from the broker what is still to start."""
    if lanes.row(block["state"], lane)[FIRMWARE] >= 2:
        return
    waiting = lanes.row(block["agenda"], lane)
    for slot in range(waiting[agenda.WAITING]):
        _settle(broadcasts, waiting[slot], MISSED, outcomes)
    waiting[agenda.WAITING] = 0


def _started_in_the_dark(block: Record, lane: int, shared: Record, broadcasts: Table, row: int) -> bool:
    """In a long step, the power can be back by the time that the agenda is shown such a start."""
    if shared["step_s"] == 1 or shared["outages"] == 0 or lanes.row(block["state"], lane)[FIRMWARE] < 2:
        return False
    arrival_s = own_arrival_s(shared, int(block["chance_key"][lane]), row, broadcasts)
    return not power_supply(block, lane, shared, max(arrival_s, int(broadcasts[row, agenda.START_S])))[0]


def take_frames(
    block: Record, lane: int, shared: Record, now_s: int, has_power: bool, broadcasts: Table, outcomes: Table
) -> None:
    """Hear what has arrived, and obey what is due.

    A board looks many times a second, so the agenda is shown each frame's own time, however long the step.
    While firmware 2 is without power, its agenda stands for the frames that the broker keeps for it.
    """
    state, waiting = lanes.row(block["state"], lane), lanes.row(block["agenda"], lane)
    entries: Any = broadcasts
    clock_s = min(next_arrival_s(block, lane, broadcasts), now_s)
    while True:
        row, arrival_s = agenda.take_next(waiting, entries, clock_s), next_arrival_s(block, lane, broadcasts)
        if row != agenda.NO_ROW:
            if waiting[agenda.FATE] == agenda.DUE:
                waiting[agenda.FATE] = MISSED
                if has_power and not _started_in_the_dark(block, lane, shared, broadcasts, row):
                    waiting[agenda.FATE] = controller.obey(state, now_s, lanes.row(broadcasts, row), True)
        elif clock_s < min(arrival_s, now_s):
            clock_s = min(arrival_s, now_s)
        elif arrival_s <= now_s:
            row = int(block["next_broadcast"][lane])
            block["next_broadcast"][lane] = row + 1
            find_next_broadcast(block, lane, shared, broadcasts, outcomes)
            outcomes[broadcasts[row, NUMBER], WAITING] += 1
            is_heard = has_power and power_supply(block, lane, shared, arrival_s)[0]
            if not is_heard and state[FIRMWARE] >= 2:
                lead_s = broadcasts[row, agenda.START_S] - broadcasts[row, SENT_S]
                is_heard = agenda.is_kept(lanes.row(broadcasts, row), lead_s)
            if is_heard:
                row = agenda.hear(waiting, entries, row, state)
            else:
                waiting[agenda.FATE] = MISSED
        else:
            break
        if row != agenda.NO_ROW:
            _settle(broadcasts, row, waiting[agenda.FATE], outcomes)
    if waiting[agenda.WAITING]:
        first = waiting[agenda.first_slot(waiting, entries)]
        arrival_s = min(arrival_s, int(broadcasts[first, agenda.START_S]))
    block["frame_s"][lane] = arrival_s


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
