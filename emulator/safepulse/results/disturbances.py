"""The moments at which a fleet was really pushed, so that a planned swing is not taken for an oscillation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from safepulse.scenario.command import Command
from safepulse.scenario.faults import Outage

Outcome = dict[str, int]

# SP-1 has no width. A cancel acts on its first off period, which most houses have finished by then.
_SP1_CANCELLABLE_S = 30 * 60
# Pushes that together move fewer devices than this share of a recent one must not hide that one's ringing.
_SLIGHT_SHARE = 0.02
_RECENT_S = 3 * 3600


@dataclass(frozen=True)
class Disturbance:
    at_s: int
    until_s: int  # when the fleet is let go
    sign: int  # 1 for more power, -1 for less, 0 for a cancel that only shortens a pulse
    size: float  # the devices moved, or an outage's share of them
    is_return: bool = False  # of a shifted band, by itself, at the end of its hold


def sign_of(command: Command) -> int:
    return 1 if command.direction == "up" else -1


def of_commands(commands: Sequence[Command], outcomes: Sequence[Outcome]) -> list[Disturbance]:
    """In order of time, as `commands` must be."""
    return list(_without_slight(sorted(_pushes(commands, outcomes), key=lambda push: push.at_s)))


def of_outages(outages: Sequence[Outage]) -> list[Disturbance]:
    """One for each of `outages`, which must be in order of time."""
    found, until_s = [], 0
    for outage in outages:
        until_s = max(until_s, outage.at_s + outage.duration_s)
        found.append(Disturbance(outage.at_s, until_s, -1, outage.share))
    return found


def _pushes(commands: Sequence[Command], outcomes: Sequence[Outcome]) -> Iterator[Disturbance]:
    pulse_ends_s: dict[tuple[float, float], int] = {}  # both by cohort
    returns: dict[tuple[float, float], Disturbance] = {}
    for command, outcome in zip(commands, outcomes, strict=True):
        at_s, (low, high), obeyed = command.at_s, command.cohort, outcome.get("obeyed", 0)
        if not obeyed:
            continue
        if command.protocol == "cancel":
            # Every device obeys a cancel, so only what was running tells whether it did anything.
            pulse_ends_s = {cohort: end_s for cohort, end_s in pulse_ends_s.items() if end_s > at_s}
            if any(first < high and low < last for first, last in pulse_ends_s):
                yield Disturbance(at_s, at_s, 0, obeyed)
        else:
            yield Disturbance(at_s, at_s + (command.width_s or 0), sign_of(command), obeyed)
            if not command.hold_s:
                pulse_ends_s[low, high] = at_s + (command.width_s or _SP1_CANCELLABLE_S)
                continue
        # A cancel brings a return forward, and a newer shift puts it off, in the devices that obey.
        obeying_share = obeyed / (sum(outcome.values()) - outcome.get("not-addressed", 0))
        for (first, last), due in list(returns.items()):
            if due.at_s <= at_s:
                yield returns.pop((first, last))
            elif (overlap := min(high, last) - max(low, first)) > 0:
                moved = due.size * obeying_share * overlap / (last - first)
                returns[first, last] = replace(due, size=due.size - moved)
                if not command.hold_s:
                    yield Disturbance(at_s, at_s, due.sign, moved)
        if command.hold_s:
            if (low, high) in returns:
                yield returns[low, high]
            end_s = at_s + command.hold_s
            returns[low, high] = Disturbance(end_s, end_s, -sign_of(command), obeyed, is_return=True)
    yield from returns.values()


def _without_slight(pushes: Sequence[Disturbance]) -> Iterator[Disturbance]:
    largest, passed_over = None, 0.0
    for push in pushes:
        if push.size < 1:
            continue
        if largest is None or push.size >= largest.size or push.at_s - largest.at_s >= _RECENT_S:
            largest = push
        passed_over += push.size
        if passed_over >= _SLIGHT_SHARE * largest.size:
            passed_over = 0
            yield push
