"""Scattering: one run or rest of a private length, which leaves a device at a random point of its cycle.

The device turns at a mark drawn evenly across its band. That alone delays it by an even share of one cycle,
whatever the house. Timers forbid the shortest of those cycles, so it then stays on past the mark for the
same share of what they take away. docs/explanation/protocols.md has the measurements behind the
fractions here.
"""

from safepulse_device import luck
from safepulse_device.band import edge_uc
from safepulse_device.compat import Ints, const
from safepulse_device.state import (
    HALF_BAND_UC,
    LAST_OFF_S,
    LAST_ON_S,
    LOCKED_UNTIL_S,
    MARK_UC,
    MIN_OFF_S,
    MIN_ON_S,
    OPTED_OUT,
    OVERSHOOT_UC,
    RELAY,
    TIMER_FROM_S,
    TIMER_LENGTH_S,
    WILL_SCATTER,
)

_LONGEST_LEG_S = const(7_200)  # times the longest timer, still a small integer
# A wider band is a water tank's. Its draws scatter it already, and a short run would cost hot water.
_WIDEST_HALF_BAND_UC = const(2_000_000)


def min_time_s(state: Ints, relay: int) -> int:
    return state[MIN_OFF_S + relay]  # or MIN_ON_S


def timers_s(state: Ints) -> int:
    """The shortest cycle that the equipment allows."""
    return state[MIN_ON_S] + state[MIN_OFF_S]


def cycle_s(state: Ints) -> int:
    """The length of the device's last ordinary cycle, or 0 if it has not seen a whole one."""
    return state[LAST_OFF_S] + state[LAST_ON_S] if state[LAST_OFF_S] and state[LAST_ON_S] else 0


def ask(state: Ints) -> None:
    """Scatter at the next switch that is outside a protocol."""
    if state[HALF_BAND_UC] <= _WIDEST_HALF_BAND_UC and not state[OPTED_OUT]:
        state[WILL_SCATTER] = 1


def after_boot(state: Ints) -> None:
    """An outage has put the street in step, and the device has forgotten its own cycle."""
    luck.seed(state)
    ask(state)
    state[LAST_OFF_S] = state[LAST_ON_S] = state[OVERSHOOT_UC] = 0


def time_leg(state: Ints, now_s: int) -> None:
    """Before an ordinary switch: note the length of the run or rest that it ends."""
    switched_s = state[LOCKED_UNTIL_S] - min_time_s(state, state[RELAY])
    state[LAST_OFF_S + state[RELAY]] = min(now_s - switched_s, _LONGEST_LEG_S)


def extra_hold_s(state: Ints) -> int:
    """For SP-3's devices that wait at their edge. Those that were switched end the pulse on time."""
    return luck.part_of(timers_s(state) * 5 // 4, luck.draw(state))


def plan_leg(state: Ints, now_s: int, drift: int) -> None:
    """Before a switch: set the mark, the earliest time to count from, and the stay, for the leg after it.

    `drift` is that of the leg that is ending.
    """
    share, band_uc, relay = luck.draw(state), 2 * state[HALF_BAND_UC], 1 - state[RELAY]
    timer_s, other_timer_s = min_time_s(state, relay), min_time_s(state, 1 - relay)
    leg_s, other_leg_s = state[LAST_OFF_S + relay], state[LAST_OFF_S + 1 - relay]
    across_uc, earliest_s, forbidden_s = luck.part_of(band_uc, share), timer_s, timers_s(state)
    if forbidden_s and leg_s and other_leg_s:
        # Light air crosses most of the band early, so the clock spreads the turns where the mark cannot.
        earliest_s += luck.part_of(max(leg_s - timer_s, 0), share)
        shortest_s = timer_s + max(other_timer_s, other_leg_s * timer_s // leg_s)
        forbidden_s = min(shortest_s, 4 * forbidden_s)
        if relay:  # on a mild day, a little more running buys a long rest
            forbidden_s = forbidden_s * leg_s // (leg_s + max(other_leg_s - other_timer_s, 0) // 2)
    elif forbidden_s:
        across_uc += band_uc * 3 // 10
        forbidden_s = forbidden_s * 11 // 20
    state[MARK_UC] = edge_uc(state, drift) - drift * across_uc
    state[TIMER_FROM_S] = now_s + earliest_s
    state[TIMER_LENGTH_S] = luck.part_of(forbidden_s, share)
