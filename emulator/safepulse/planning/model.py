"""What a plan records of its fleet, and what any list of commands should do to that fleet."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from safepulse.planning.cohorts import NEVER_S, Roster, slice_of
from safepulse.planning.moves import HOME, Curve, Menu, Move
from safepulse.planning.timeline import Times
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan
from safepulse.scenario.responses import Model, StoredMenu
from safepulse_device.command import POSITIONS

# The stored curves are fine where a response changes fast: until the longest pulse has ended.
_AFTER_S = np.cumsum([0] + [20] * 6 + [30] * 50 + [60] * 18 + [300] * 15 + [900] * 24)
_STORED_EVERY_S = 900
_STORED_UNITS = 10_000  # in the highest baseline

Made = dict[int, list[tuple[int, int]]]  # by a move's number: each start, and how many positions took it


@dataclass(frozen=True)
class FleetModel:
    menus: list[Menu]  # as measured on the scenario, and for a steered plan on each of its rivals
    baseline: Curve
    chance_kw: float  # the deviation of the fleet's power, left alone
    cap: int
    tracked_until_s: (
        int  # until then the plan follows its goal; later it only keeps within the rebound's limit
    )

    @property
    def menu(self) -> Menu:
        return self.menus[0]

    def stored(self, zero_s: int) -> Model:
        """`zero_s` is the time of the goal's first point."""
        time_s = np.arange(0, self.baseline.bounds_s[-1] + 1, _STORED_EVERY_S)
        unit_kw = float(f"{(self.baseline.power_kw.max() or 1) / _STORED_UNITS:.2g}")

        def whole(curve: Curve, bounds_s: Times) -> list[int]:
            return [round(mean_kw / unit_kw) for mean_kw in curve.means_kw(bounds_s).tolist()]

        def moves(menu: Menu) -> list[dict[str, object]]:
            return [
                {
                    "command": move.command,
                    "source": move.source,
                    "destination": move.destination,
                    "wear": round(move.wear, 2),
                    "at_s": (move.anchors_s - zero_s).tolist(),
                    "ready_s": move.ready_s.round().tolist(),
                    "home_s": move.home_s.round().tolist(),
                    "change": [
                        whole(curve, _AFTER_S[curve.bounds_s[-1] >= _AFTER_S]) for curve in move.curves
                    ],
                }
                for move in menu.moves
            ]

        return Model.model_validate(
            {
                "unit_kw": unit_kw,
                "chance_kw": round(self.chance_kw, 3),
                "events_per_day": self.cap,
                "tracked_until_s": self.tracked_until_s - zero_s,
                "prepared": self.menu.prepared,
                "time_s": (time_s - zero_s).tolist(),
                "baseline": whole(self.baseline, time_s),
                "after_s": _AFTER_S.tolist(),
                "menu": [{"held": [whole(c, time_s) for c in m.held], "move": moves(m)} for m in self.menus],
            }
        )

    @classmethod
    def of(cls, plan: Plan) -> Self | None:
        if not (plan.model and plan.goal and plan.goal.rebound_kw):
            return None
        model, zero_s = plan.model, round(plan.goal.time_s[0])
        time_s, after_s = np.array(model.time_s) + zero_s, np.array(model.after_s)

        def curve(bounds_s: Times, units: Iterable[int]) -> Curve:
            power_kw = np.array(units, float) * model.unit_kw
            return Curve(bounds_s[: len(power_kw) + 1], power_kw)

        def menu(stored: StoredMenu) -> Menu:
            moves = [
                Move(
                    move.command,
                    move.source,
                    move.destination,
                    move.wear,
                    np.array(move.at_s) + zero_s,
                    np.array(move.ready_s, float),
                    np.array(move.home_s, float),
                    [curve(after_s, units) for units in move.change],
                )
                for move in stored.moves
            ]
            return Menu(moves, [curve(time_s, units) for units in stored.held], model.prepared)

        menus, baseline = [menu(stored) for stored in model.menus], curve(time_s, model.baseline)
        return cls(menus, baseline, model.chance_kw, model.events_per_day, model.tracked_until_s + zero_s)

    def effects_kw(self, number: int, starts_s: Times, bounds_s: Times) -> Floats:
        """[menu, start, interval], of the move with this number."""
        return np.array([menu.effects_kw(menu.moves[number], starts_s, bounds_s) for menu in self.menus])

    def replay(self, commands: Iterable[Command], bounds_s: Times) -> Floats:
        """The change of power that some commands make, [menu, interval]."""
        return self.change_kw(self.moves_made(commands)[0], bounds_s)

    def moves_made(self, commands: Iterable[Command], until_s: int = NEVER_S) -> tuple[Made, Roster]:
        """The moves that some commands are, and the roster at `until_s`. Holds that end later stay on.

        A command that is not on the menu, as one added by hand, keeps its cohort busy and changes nothing.
        """
        commands = sorted(commands, key=lambda command: command.at_s)
        roster, made = Roster(self.cap).after(commands), defaultdict[int, list[tuple[int, int]]](list)
        numbers = {(move.source, _kind(move.command)): n for n, move in enumerate(self.menu.moves)}

        def end_holds(now_s: int) -> None:
            ending = np.flatnonzero((roster.level != HOME) & (roster.hold_until_s <= now_s))
            levels = len(self.menu.held)
            pairs = np.unique(roster.hold_until_s[ending] * levels + roster.level[ending], return_counts=True)
            for pair, count in zip(*(each.tolist() for each in pairs), strict=True):
                if (number := numbers.get((pair % levels, None))) is not None:
                    made[number].append((pair // levels, count))
            roster.level[ending] = HOME

        for command in commands:
            end_holds(command.at_s - 1)
            cohort = slice(*slice_of(command))
            levels = roster.level[cohort].copy()
            if command.protocol == "cancel":
                roster.hold_until_s[cohort] = np.minimum(roster.hold_until_s[cohort], command.at_s)
            for level in np.unique(levels).tolist():
                if (number := numbers.get((level, _kind(command)))) is not None:
                    made[number].append((command.at_s, int((levels == level).sum())))
                    move = self.menu.moves[number]
                    roster.level[cohort][levels == level] = move.destination
                    settled_s = command.at_s + np.interp(command.at_s, move.anchors_s, move.ready_s)
                    roster.settled_s[cohort][levels == level] = settled_s
                    roster.hold_until_s[cohort][levels == level] = command.at_s + (command.hold_s or 0)
        end_holds(until_s)
        return made, roster

    def change_kw(self, made: Made, bounds_s: Times) -> Floats:
        change_kw = np.zeros((len(self.menus), len(bounds_s) - 1))
        for number, uses in made.items():
            starts_s, counts = np.array(uses).T
            change_kw += counts / POSITIONS @ self.effects_kw(number, starts_s, bounds_s)
        return change_kw


def _kind(command: Command | None) -> tuple[object, ...] | None:
    if command is None:
        return None
    return command.protocol, command.direction, command.width_s, command.shift_c, command.scatter
