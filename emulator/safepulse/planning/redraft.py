"""Plans from the middle: from where the fleet is now, to the steps that lie ahead, and home again.

With no step ahead that is a wind-down. Simply stopping would uncover the rebounds that a plan's later
commands were to hide. It takes a second or two, because it sums measured responses and runs no fleet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.planning import easing, offsets
from safepulse.planning.cohorts import NEVER_S, Roster
from safepulse.planning.forecast import CEILING_WITHIN
from safepulse.planning.limits import (
    FIRM,
    OTHER,
    REBOUND,
    TRACKING,
    Bounds,
    Limits,
    Wishes,
    chance_margin_kw,
    usable_rebound_kw,
)
from safepulse.planning.model import FleetModel
from safepulse.planning.moves import HOME, Menu, Offers, offers_of
from safepulse.planning.programme import SWITCH_COST, Programme
from safepulse.planning.schedule import schedule
from safepulse.planning.steps import Asked, asked_at, direction
from safepulse.planning.timeline import AFTER_LAST_RETURN_S, LEAD_IN_S, RETURN_WITHIN_S, Timeline, Times
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.goal import Step
from safepulse_device.command import MAX_HOLD_S
from safepulse_device.controller import DAY_S

# So much of the steps is planned by the minute. What lies beyond must be drafted again in time.
FINE_S, QUICK_FINE_S = 2 * 3600, 1800
_SETTLING_S, _EDGE_S, _STARTS_S = 1800, 900, 6 * 3600
_FADING_S = 1200  # a change that is past the limit already has this long to come inside it
_TURNING_S = 120  # the fleet needs this long to change its depth, so that is not held against a step
_MET_WITHIN = 0.02  # of a commitment's height, RMS. The sum of responses has an error of its own
_UNTRIED_SHARE = 0.7  # of the limit, for a draft that will not be tried on a fleet
_LINGERING_COST = 0.002  # for each interval in which a shed outlasts its step
_SHALLOWER_COST = 0.8  # below the cost of the same error here and there, so that a shortfall is level
_IDLE_START_COST = 2  # in switches, for a command between steps
_PRICED_HOUR_COST = 0.03  # for an hour of the baseline at a price step of 1: ten switches in each home
_PRICED_RESERVE = 0.4  # of the fleet, which prices leave to any event that comes later
_LEAST_SHIFTED = 0.9  # of the fleet, for an offset to count as met


@dataclass(frozen=True)
class Situation:
    """What a draft starts from, in its plan's time."""

    model: FleetModel
    own: Sequence[Command]  # what the plan has sent. The draft may end their holds
    roster: Roster  # after every frame, whoever sent it
    # Between some bounds: what other plans change, and what this one does beyond its model
    others_kw: Callable[[Times], Floats]
    more_kw: Callable[[Times], Floats]
    from_s: int
    minute_s: int = 60  # a minute in whole steps of the model
    mix: Sequence[float] = (1,)  # the weights of the model and its rivals
    fine_s: int = FINE_S


@dataclass(frozen=True)
class Shortfall:
    at_s: int  # the worst moment
    missing_kw: float = 0
    missing_share: float = 0  # of the fleet, for an offset


@dataclass(frozen=True)
class Draft:
    commands: list[Command]
    line: Timeline
    change_kw: Floats  # what is expected in each interval
    height_kw: float
    shortfalls: dict[str, Shortfall]  # by the owner of the steps that it misses


def redraft(
    now: Situation, steps: Sequence[Step], wishes: Wishes, reserves: Sequence[float] = (0,), *, is_tried: bool
) -> Draft:
    """`steps` include those that are over. It keeps the first reserve with which it meets the others."""
    model, ahead = now.model, [step for step in steps if step.until_s > now.from_s]
    made, held = model.moves_made(now.own, now.from_s)
    everyone = now.roster.after([])
    everyone.level, everyone.hold_until_s = held.level, held.hold_until_s
    if ahead:  # the response to cutting a shift short is known only roughly, which does for a wind-down
        everyone.settled_s = held.settled_s
    everyone.rested_s[held.level != HOME] = NEVER_S
    line = _timeline(now, ahead, wishes.prepare_s, np.unique(held.hold_until_s[held.level != HOME]))
    other_kw = np.dot(now.mix, model.change_kw(made, line.bounds_s)[: len(now.mix)])
    other_kw += now.others_kw(line.bounds_s) + now.more_kw(line.bounds_s)
    limit_kw = usable_rebound_kw(wishes.rebound_limit_kw, model.chance_kw) * (
        1 if is_tried else _UNTRIED_SHARE
    )
    middles_s, baseline_kw = (
        (line.bounds_s[1:] + line.bounds_s[:-1]) / 2,
        model.baseline.means_kw(line.bounds_s),
    )
    asked = asked_at(steps, middles_s, baseline_kw, model.chance_kw, limit_kw)
    owners = _intervals_by_owner(steps, asked)
    limits = _limits(now, steps, asked, owners, line, wishes, other_kw, limit_kw)
    offers = offsets.rewarded(_offers(now, asked, line, wishes, everyone), model.menu, ahead)
    if asked.price.any():
        offers = _within_comfort(offers, model.menu, asked, line, baseline_kw)
    if any(step.kind == "offset" for step in ahead):
        reserves = (0,)
    elif asked.price.any():
        reserves = (_PRICED_RESERVE, *(share for share in reserves if share < _PRICED_RESERVE))
        # Shifted homes go last in turn, so each new draft would take them for the reserve and spend the rest.
        everyone.turn = (
            (everyone.turn + len(everyone.turn) * (everyone.rested_s <= now.from_s)).argsort().argsort()
        )
    is_judged = ~_is_turning(now, asked, line, limits.height_kw)
    for share in reserves:
        programme = Programme(offers, limits, roster := everyone.keeping_back(share), other_kw)
        programme.cheapest()
        solution = programme.thin()
        change_kw = other_kw + solution.shares @ offers.effects_kw[solution.chosen]
        shortfalls = {
            owner: shortfall
            for owner, where in owners.items()
            if (shortfall := _shortfall(asked, where[is_judged[where]], line, change_kw, baseline_kw))
        }
        for step in (step for step in ahead if step.kind == "offset"):
            shifted = offsets.shifted_share(offers, solution, model.menu, everyone, step, now.from_s)
            if shifted < _LEAST_SHIFTED:
                shortfalls[step.owner] = Shortfall(
                    int(max(step.from_s, now.from_s)), missing_share=1 - shifted
                )
        if not shortfalls:
            break
    return Draft(
        schedule(model.menu, offers, solution, roster), line, change_kw, limits.height_kw, shortfalls
    )


def _timeline(now: Situation, ahead: Sequence[Step], prepare_s: int, hold_ends_s: Times) -> Timeline:
    """Minutes around the steps and just ahead, and five at a time elsewhere."""
    from_s, minute_s = now.from_s, now.minute_s
    first_s, last_s = (max(ahead[0].from_s, from_s), ahead[-1].until_s) if ahead else (from_s, from_s)
    last_return_s = min(last_s + RETURN_WITHIN_S, first_s - prepare_s - LEAD_IN_S + MAX_HOLD_S)
    end_s = max(last_return_s + AFTER_LAST_RETURN_S, hold_ends_s.max(initial=0) + 3600)
    minutes = np.arange((from_s + minute_s // 3) // minute_s + 1, int(end_s) // minute_s)
    time_s = np.append(from_s, minutes * minute_s)
    is_fifth, is_tenth = (np.append(True, minutes % count == 0) for count in (5, 10))
    is_near, is_edge = np.zeros((2, len(time_s)), bool)
    for step in ahead:
        is_near |= (time_s >= step.from_s - LEAD_IN_S) & (time_s <= step.until_s + _EDGE_S)
        is_edge |= np.minimum(abs(time_s - step.from_s), abs(time_s - step.until_s)) <= minute_s / 2
    is_fine = is_near & (time_s <= first_s + now.fine_s + _EDGE_S) | (time_s < from_s + _SETTLING_S) & bool(
        now.own
    )
    is_start = is_fine | is_edge | is_near & is_fifth
    is_start |= is_tenth & (time_s < last_s + _STARTS_S) & ((time_s > first_s) | bool(now.own))
    is_return = is_start | is_tenth & (time_s <= last_return_s)
    is_early = is_tenth & (time_s >= first_s - prepare_s) & (time_s < first_s - LEAD_IN_S)
    is_rough = (time_s > last_s + _EDGE_S) & (now.fine_s < FINE_S)
    bounds_s = time_s[is_start | np.where(is_rough, is_tenth, is_fifth)]
    tracked = slice(*np.searchsorted(bounds_s, [first_s, last_s]).tolist())
    starts_s, returns_s = (np.union1d(time_s[is_wanted], hold_ends_s) for is_wanted in (is_start, is_return))
    return Timeline(minute_s, bounds_s, tracked, tracked.stop, starts_s, time_s[is_early], returns_s)


def _intervals_by_owner(steps: Sequence[Step], asked: Asked) -> dict[str, NDArray[np.intp]]:
    is_power, owners = (
        asked.is_change | asked.is_ceiling,
        np.array([*(s.owner for s in steps), ""])[asked.step],
    )
    return {str(owner): np.flatnonzero(is_power & (owners == owner)) for owner in np.unique(owners[is_power])}


def _limits(
    now: Situation,
    steps: Sequence[Step],
    asked: Asked,
    owners: dict[str, NDArray[np.intp]],
    line: Timeline,
    wishes: Wishes,
    other_kw: Floats,
    limit_kw: float,
) -> Limits:
    model, lengths_s, from_s = now.model, np.diff(line.bounds_s), line.bounds_s[:-1]
    baseline_kw = model.baseline.means_kw(line.bounds_s)
    height_kw = max(np.abs(asked.change_kw).max(), limit_kw) if owners else 4 * limit_kw
    bounds = Bounds(asked.change_kw, height_kw)
    for where in owners.values():  # each weighs the same, however small it is
        own_kw = max(np.abs(asked.change_kw[where]).max(), height_kw / 20)
        weights = np.zeros(len(from_s))
        weights[where] = lengths_s[where] / lengths_s[where].sum() * height_kw / own_kw
        changes, ceilings = where[asked.is_change[where]], where[asked.is_ceiling[where]]
        wanted_kw = asked.change_kw[changes]
        bounds.track(changes, wanted_kw, own_kw, weights[changes], wanted_kw / height_kw)
        bounds.add(TRACKING, ceilings, -np.inf, asked.most_kw[ceilings], 10 * weights[ceilings], -1)
        bounds.add(OTHER, ceilings, -np.inf, asked.most_kw[ceilings].clip(0), 1)

    sign, is_free = direction(steps), asked.step < 0
    is_early = np.arange(len(from_s)) < line.tracked.start
    is_preparing = is_early & (from_s >= line.prepare_starts_s.min(initial=NEVER_S)) & (sign < 0)
    for side in (1, -1):
        free = np.flatnonzero(is_free & ~(is_preparing & (side > 0)))
        is_fading = (from_s[free] < now.from_s + _FADING_S) & (side * other_kw[0] > limit_kw)
        weights = np.where(is_fading | (side == sign), _LINGERING_COST, 1 if is_free.all() else FIRM)
        # Another plan's shed is not this one's to undo, or to fill with its rebound.
        others_kw = side * now.others_kw(line.bounds_s)[free]
        most_kw = (
            limit_kw + others_kw if side == sign else np.maximum(limit_kw + others_kw.clip(max=0), others_kw)
        )
        if side > 0:
            bounds.add(REBOUND, free, -np.inf, np.minimum(most_kw, asked.most_kw[free]), weights)
        else:
            bounds.add(REBOUND, free, -most_kw, np.inf, weights)
    early = np.flatnonzero(is_early)
    bounds.add(OTHER, early, 0 if sign < 0 else -np.inf, 0 if sign > 0 else np.inf, _LINGERING_COST / 10)
    is_priced = asked.price != 0
    if (
        len(model.baseline.power_kw) == 1
    ):  # a steady fleet is always at its peak, and the energy must come back
        bounds.add(REBOUND, np.flatnonzero(is_priced), -np.inf, limit_kw, FIRM)
    elif is_priced.any():
        if all(step.kind == "price" for step in steps):  # then no rebound has a right to a new peak either
            is_priced |= ~(is_preparing & bool(wishes.prepare_ceiling_kw))
        day_kw = float(model.baseline.means_kw(np.arange(0, DAY_S + 1, 900)).max())
        room_kw = day_kw - chance_margin_kw(model.chance_kw, day_kw) - baseline_kw[is_priced]
        bounds.add(REBOUND, np.flatnonzero(is_priced), -np.inf, room_kw.clip(0), FIRM)
    if is_preparing.any():
        peak_kw = float(baseline_kw[: line.tracked.stop + 1].max())
        bounds.prepare(np.flatnonzero(is_preparing), wishes, baseline_kw, peak_kw, model.chance_kw)
    steered_kw = baseline_kw[~is_free].mean() if wishes.is_steered and owners else None
    costs = _PRICED_HOUR_COST * asked.price * lengths_s / 3600 * height_kw / baseline_kw.mean()
    return replace(bounds.limits(_SHALLOWER_COST * max(len(owners), 1), steered_kw), costs=costs)


def _offers(now: Situation, asked: Asked, line: Timeline, wishes: Wishes, roster: Roster) -> Offers:
    model = now.model
    offers = offers_of(model.menu, line)
    if len(now.mix) > 1:
        weights = np.clip(
            now.mix, 0, None
        )  # a fit may go beyond its rivals, but a move must keep its direction
        menus = zip(weights * sum(now.mix) / weights.sum(), model.menus, strict=True)
        mixed_kw = sum(weight * offers_of(menu, line).effects_kw for weight, menu in menus if weight)
        offers = replace(offers, effects_kw=np.asarray(mixed_kw, np.float32))
    interval = np.searchsorted(line.bounds_s[1:-1], offers.start_s, "right")
    is_return = ~offers.is_broadcast & (offers.source != model.menu.prepared)
    # A cancel would withdraw a shift that has been sent and has yet to start.
    last_sent_s = max((command.at_s for command in now.own if command.hold_s), default=-1)
    is_wanted = (offers.source == HOME) | (offers.start_s > last_sent_s)
    is_wanted &= offers.home_s <= (wishes.home_by_s or np.inf)
    if (asked.step >= 0).any():
        is_idle = offers.is_broadcast & (asked.step[interval] < 0) & (interval >= line.tracked.start)
        offers = replace(offers, cost=offers.cost + _IDLE_START_COST * is_idle)
        if wishes.is_steered:  # the room under a ceiling that a return would fill may not be there
            offers = offers.doubting_pulses()
            is_wanted &= ~(is_return & np.isfinite(asked.most_kw[interval]))
    is_hold_end = np.isin(offers.start_s, roster.hold_until_s[roster.level != HOME])
    return offers.keep(is_wanted | is_hold_end & ~offers.is_broadcast)


def _within_comfort(offers: Offers, menu: Menu, asked: Asked, line: Timeline, baseline_kw: Floats) -> Offers:
    """For prices: staying eased costs what a step of 1 pays, unless another kind of step asks for it."""
    is_ours = (asked.step < 0) | (asked.price != 0)
    switches_per_kw = _PRICED_HOUR_COST * np.diff(line.bounds_s) / 3600 / baseline_kw.mean() / SWITCH_COST
    offers = easing.charged(offers, menu, line.bounds_s, switches_per_kw * is_ours)
    # Unlike a ramp, an SP-2 to the comfort limit leaves no room for the compressor's timers.
    deepest_c = max(map(menu.shift_c, range(len(menu.held))))
    overshoots = np.array(
        [
            bool(move.command and move.command.protocol == "sp2" and move.destination != menu.prepared)
            and menu.shift_c(move.destination) == deepest_c
            for move in menu.moves
        ]
    )
    in_steps = np.flatnonzero(asked.step >= 0)  # a move between steps serves the next
    served = in_steps[np.searchsorted(line.bounds_s[in_steps[:-1] + 1], offers.start_s, "right")]
    is_priced = asked.price[served] != 0
    return offers.keep(~(overshoots[offers.move] & is_priced))


def _is_turning(now: Situation, asked: Asked, line: Timeline, height_kw: float) -> NDArray[np.bool_]:
    from_s = line.bounds_s[:-1]
    is_jump = np.abs(np.diff(asked.change_kw, prepend=np.inf)) > 0.1 * height_kw
    since_s = from_s - np.maximum.accumulate(np.where(is_jump, from_s, now.from_s))
    return np.asarray(since_s < _TURNING_S)


def _shortfall(
    asked: Asked, where: NDArray[np.intp], line: Timeline, change_kw: Floats, baseline_kw: Floats
) -> Shortfall | None:
    if not len(where):
        return None
    over_kw = (baseline_kw + change_kw - asked.ceiling_kw)[where].clip(0) * asked.is_ceiling[where]
    off_kw = np.abs(change_kw - asked.change_kw)[where] * asked.is_change[where]
    error_kw = np.sqrt(np.average(off_kw**2, weights=np.diff(line.bounds_s)[where]))
    is_under = (over_kw <= CEILING_WITHIN * asked.ceiling_kw[where]).all()
    if is_under and error_kw <= _MET_WITHIN * np.abs(asked.change_kw[where]).max():
        return None
    worst = (over_kw + off_kw).argmax()
    return Shortfall(int(line.bounds_s[where[worst]]), float((over_kw + off_kw)[worst]))
