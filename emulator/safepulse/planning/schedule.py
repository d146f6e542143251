"""From the shares that the programme chose to commands for particular cohorts."""

from collections import defaultdict

import numpy as np

from safepulse.planning.cohorts import NEVER_S, Positions, Roster, as_cohort, runs
from safepulse.planning.moves import HOME, Menu, Offers
from safepulse.planning.programme import Solution
from safepulse.scenario.command import Command
from safepulse_device.command import MAX_HOLD_S, POSITIONS

_BEFORE_THIS_PLAN = -1
_LEAST_POSITIONS = 8  # not worth a broadcast
_HOLD_OVERLAP_S = 300  # a hold outlasts the command that follows it, which may come late


def schedule(menu: Menu, offers: Offers, solution: Solution, roster: Roster) -> list[Command]:
    """A shift's cohort is cut up by when each part returns, as a frame carries its own hold."""
    roster = roster.after([])
    by_hold = np.argsort(roster.hold_until_s, kind="stable")
    away = [by_hold[roster.level[by_hold] == level] for level in range(len(menu.held))]  # first in first
    shifted_by = np.full(POSITIONS, _BEFORE_THIS_PLAN)
    # For each command, by its offer: the positions that it addresses, by the end of their hold and their rest
    parts: dict[int, dict[tuple[int, int], list[Positions]]] = defaultdict(lambda: defaultdict(list))
    order = np.argsort(offers.start_s[solution.chosen], kind="stable")
    chosen, shares = solution.chosen[order], solution.shares[order]
    last_from = {int(offers.source[offer]): offer for offer in chosen}
    # For each level that a second command leads on from, when the last such command is
    followed_s = {int(offers.source[o]): int(offers.start_s[o]) for o in chosen if offers.is_broadcast[o]}

    for offer, share in zip(chosen.tolist(), shares, strict=True):
        source, destination = int(offers.source[offer]), int(offers.destination[offer])
        start_s, ready_s, count = (
            int(offers.start_s[offer]),
            int(offers.ready_s[offer]),
            round(share * POSITIONS),
        )
        if source == HOME:
            uses_needed = 2 if destination != HOME and destination in followed_s else 1
            taken = roster.take(start_s, count, NEVER_S, uses_needed, is_pulse=destination == HOME)
        else:
            taken, away[source] = np.split(away[source], [POSITIONS if offer == last_from[source] else count])
            is_followed = offers.is_broadcast[offer]
            ends = (followed_s[source] + _HOLD_OVERLAP_S, 0) if is_followed else (start_s, ready_s)
            roster.uses[taken] += is_followed
            for earlier in np.unique(shifted_by[taken]).tolist():
                parts[earlier][ends].append(taken[shifted_by[taken] == earlier])
        if destination == HOME:
            roster.rested_s[taken] = ready_s
            if source == HOME:
                parts[offer][0, ready_s].append(taken)
        else:
            away[destination] = np.concatenate([away[destination], taken])
            shifted_by[taken] = offer

    commands = []
    # A hold that is already running can only be cut short, by a cancel.
    for (return_s, rested_s), pieces in parts.pop(_BEFORE_THIS_PLAN, {}).items():
        positions = np.concatenate(pieces)
        cancel = {"at": f"{return_s}s", "protocol": "cancel", "rested": f"{rested_s}s"}
        cohorts = runs(positions[(roster.hold_until_s[positions] > return_s) & bool(rested_s)])
        commands += [Command.model_validate(cancel | {"cohort": as_cohort(ends)}) for ends in cohorts]
    for offer, by_ends in parts.items():
        command, start_s = menu.moves[offers.move[offer]].command, int(offers.start_s[offer])
        assert command
        for (return_s, rested_s), pieces in by_ends.items():
            keys = command.to_dict() | {"at": f"{start_s}s", "rested": f"{rested_s or return_s}s"}
            if return_s:
                keys["hold"] = f"{np.clip(return_s - start_s, 1, MAX_HOLD_S)}s"
            cohorts = [ends for ends in runs(np.concatenate(pieces)) if ends[1] - ends[0] >= _LEAST_POSITIONS]
            commands += [Command.model_validate(keys | {"cohort": as_cohort(ends)}) for ends in cohorts]
    return sorted(commands, key=lambda command: (command.at_s, command.cohort))
