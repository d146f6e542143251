"""Corrects a plan by the feeder's meter, with the cohorts that the plan leaves free.

The model predicts what the plan and each correction will do, so only the meter's departure from that is
fed back, and a late reading causes no second correction. Every few seconds a small least-squares problem
chooses moves for the next hour and a half, and those that start now are sent.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from safepulse.dispatch.observer import STEERING, Observer
from safepulse.planning.cohorts import as_cohort, runs
from safepulse.planning.limits import CEILING_AFTER_S, usable_rebound_kw
from safepulse.planning.moves import HOME, Curve, Menu
from safepulse.planning.redraft import Situation
from safepulse.planning.steps import asked_at
from safepulse.planning.timeline import AFTER_LAST_RETURN_S, RETURN_WITHIN_S
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.goal import Step
from safepulse_device.command import DIRECTION_NAMES, MAX_HOLD_S, POSITIONS

_BIN_S, _EVERY_S, _REFRESH_S = 10, 10, 600
_AHEAD_S = np.cumsum([0] + [20] * 6 + [60] * 13 + [180] * 10 + [450] * 6)
_STARTS_S = np.array([0, 60, 120, 240, 420, 660, 960, 1440, 2100, 3000, 4200])
_SOON_S, _LATER_S, _LATER_SHARE = (
    240,
    2400,
    0.3,
)  # later errors must count, or a lasting one is met with pulses
# Against the mean square error, this leaves alone about one percent of the target's height.
_USE_COST = 0.007
_SHIFT_COST = 2  # times that: a shift keeps its cohort for hours
_LEAST_CHANGE = 0.002  # of the target's height: less is not worth a broadcast
_MOST_CHANGE = 0.04  # for one width of pulse
_FEWEST_WIDTHS = 5
_GOLDEN = 0.618  # steps through the widths so that any few in a row are far apart
_CALMING_S = 600
_UNREST = 1.0
_MOST_PRICES, _SPENT_AT_ONCE = 8, 0.3
_BLUR = 0.5
_RIDGE = 0.0003
_COARSE_BINS = 30
_OFF_MARK, _OFF_MARK_S, _LATELY_S = 0.03, 240, 60  # a share of what is asked, and for how long
_LAST_RESERVE = 0.15  # of the fleet


def _levers(menu: Menu, ways: Sequence[str]) -> list[list[int]]:
    """The numbers of moves. For each direction: short SP-3s, long ones, and the largest shift.

    While they last, these do the same in any house. A lever's widths take turns, because pulses that ended
    together would echo, and a loop that answered that echo with more of them would ring.
    """
    levers = []
    for way in ways:
        offered = {
            number: move.command
            for number, move in enumerate(menu.moves)
            if move.command
            and move.command.direction == way
            and move.source == HOME
            and move.destination != menu.prepared
        }
        pulses = [number for number, command in offered.items() if command.width_s and not command.scatter]
        levers += [pulses[:_FEWEST_WIDTHS], pulses[_FEWEST_WIDTHS:]]
        levers.append([number for number, command in offered.items() if command.shift_c][-1:])
    return [lever for lever in levers if lever]


class Steering:
    def __init__(
        self, now: Situation, steps: Sequence[Step], rebound_kw: float, is_wrong: bool = False
    ) -> None:
        """`is_wrong` if the plan is known to be off already, as when one of its commands was lost."""
        self._model = model = now.model
        self._has_ceiling = any(step.kind == "ceiling" for step in steps)
        self._has_change = any(step.kind != "ceiling" for step in steps)
        self._over_s = int(steps[-1].until_s) + CEILING_AFTER_S * self._has_ceiling
        end_s = min(model.baseline.bounds_s[-1], self._over_s + RETURN_WITHIN_S + AFTER_LAST_RETURN_S)
        self._bounds_s = np.arange(0, end_s + _AHEAD_S[-1], _BIN_S)
        self._middles_s = self._bounds_s[:-1] + _BIN_S / 2
        baseline_s = model.baseline.bounds_s
        self._baseline_kw = np.interp(
            self._middles_s, (baseline_s[1:] + baseline_s[:-1]) / 2, model.baseline.power_kw
        )
        self._asked = asked = asked_at(steps, self._middles_s, self._baseline_kw, model.chance_kw, np.inf)
        self._height_kw = max(np.abs(asked.change_kw).max(), 0.1 * asked.ceiling_kw.max(), 1)
        self._limit_kw, self._roster = usable_rebound_kw(rebound_kw, model.chance_kw), now.roster
        self._predicted_kw = model.replay(now.own, self._bounds_s) + now.others_kw(self._bounds_s)
        self._low_kw, self._high_kw = self._wanted_kw(steps[0])
        starts_s = (command.at_s for command in now.own if command.protocol != "cancel")
        self.from_s = min([round(steps[0].from_s) - 300 * (steps[0].kind == "ceiling"), *starts_s])
        self._observer = Observer(
            self._height_kw, model.chance_kw, self.from_s, self._has_ceiling, len(model.menus) - 1
        )
        self._weights = np.sqrt(
            np.diff(
                -(1 - _LATER_SHARE) * np.exp(-_AHEAD_S / _SOON_S)
                - _LATER_SHARE * np.exp(-_AHEAD_S / _LATER_S)
            )
        )
        self._levers, self._turn = _levers(model.menu, DIRECTION_NAMES[: 1 + self._has_change]), len(now.own)
        self._effects, self._effects_at_s = np.zeros((0, 0)), -_REFRESH_S
        self._now_s, self._decided_s = now.from_s, now.from_s - _EVERY_S
        self._is_wrong = is_wrong or self._has_ceiling  # the meter has shown more error than chance explains
        self._pushed_kw = np.zeros(2)  # lately, down and up
        self.short_kw = 0.0  # how much less than it is asked, lately
        self._off_mark_s = 0
        self.error_kw: float | None = None

    def _wanted_kw(self, first: Step) -> tuple[Floats, Floats]:
        """The least and the most change, in each bin."""
        asked, time_s, planned_kw = self._asked, self._middles_s, self._predicted_kw[0].copy()
        # What the plan does inside a minute is left to it. Each minute's mean should be the one asked for.
        minutes = ((time_s - first.from_s) // 60).astype(int).clip(-1) + 1
        missed_kw = np.bincount(minutes, (asked.change_kw - planned_kw) * asked.is_change)
        planned_kw += (missed_kw / np.bincount(minutes, asked.is_change).clip(1))[minutes] * asked.is_change
        is_tracked = asked.is_change | (time_s < first.from_s) & (first.kind != "ceiling")
        limit_kw, has_ceiling = self._limit_kw if self._has_change else np.inf, np.isfinite(asked.most_kw)
        return (
            np.select([is_tracked, has_ceiling], [planned_kw, -np.inf], np.minimum(-limit_kw, planned_kw)),
            np.select(
                [is_tracked, has_ceiling], [planned_kw, asked.most_kw], np.maximum(limit_kw, planned_kw)
            ),
        )

    @property
    def is_helpless(self) -> bool:
        """The fleet has been off its mark for minutes, and too few cohorts are free to correct that."""
        return self._off_mark_s >= _OFF_MARK_S and self._free_share() < _LAST_RESERVE

    def _free_share(self) -> float:
        return float(self._roster.rested_shares(np.array([self._now_s]))[0])

    def lesson(self) -> tuple[Floats, Curve] | None:
        """What the meter has taught: weights for the model and its rivals, and a power to add."""
        if not self._is_wrong or self.error_kw is None:
            return None
        ahead, mix = slice(self._now_s // _BIN_S, None), self._observer.mix * self._observer.gain
        is_whole, shapes_kw = np.isfinite(self._asked.most_kw[ahead]), np.zeros((len(mix), 1))
        more_kw = self._observer.errors_kw(self._middles_s[ahead], shapes_kw, is_whole)
        return mix, Curve(self._bounds_s[ahead], more_kw)

    def _expected_kw(self, bins: slice) -> Floats:
        is_whole = np.isfinite(self._asked.most_kw[bins])
        errors_kw = self._observer.errors_kw(self._middles_s[bins], self._shapes_kw(bins), is_whole)
        return np.asarray(self._predicted_kw[0, bins] + errors_kw)

    @property
    def state(self) -> str:
        """STEERING, or why the plan goes on uncorrected."""
        return self._observer.state(self._now_s)

    def _shapes_kw(self, bins: slice) -> Floats:
        predicted_kw = self._predicted_kw[:, bins]
        return np.vstack([self._asked.change_kw[bins], predicted_kw[1:] - predicted_kw[0]])

    def read(self, at_s: float, power_kw: float) -> None:
        """A reading of the meter, and the time that it stands for."""
        first = int(np.clip(at_s // _BIN_S, 0, len(self._middles_s) - 1))
        shapes_kw = self._shapes_kw(slice(first, first + 1))[:, 0]
        blur_kw = _BLUR * float(np.ptp(self._predicted_kw[0, max(first - 2, 0) : first + 3]))
        self._observer.read(
            at_s, power_kw, self._baseline_kw[first], self._predicted_kw[0, first], shapes_kw, blur_kw
        )
        self._observer.lateness_s = max(self._now_s - at_s, 0)

    def decide(self, now_s: int) -> list[Command]:
        """The corrections that start now."""
        self._now_s, bins = now_s, (now_s + _AHEAD_S) // _BIN_S
        if now_s < max(self.from_s, self._decided_s + _EVERY_S) or bins[-1] >= len(self._middles_s):
            return []
        self._pushed_kw *= np.exp((self._decided_s - now_s) / _CALMING_S)
        elapsed_s, self._decided_s, self.error_kw = now_s - self._decided_s, now_s, None
        if self.state != STEERING:
            self._off_mark_s = 0
            return []
        ahead = slice(bins[0], bins[-1])
        change_kw = self._expected_kw(ahead)
        errors_kw = change_kw - np.clip(change_kw, self._low_kw[ahead], self._high_kw[ahead])
        self.error_kw, asked_kw = float(errors_kw[0]), self._asked.change_kw[bins[0]]
        short_kw = self.error_kw * (1 if self._asked.is_ceiling[bins[0]] else -np.sign(asked_kw))
        self.short_kw += (short_kw - self.short_kw) * min(elapsed_s / _LATELY_S, 1)
        is_off_mark = asked_kw and abs(self.short_kw) > max(_OFF_MARK * abs(asked_kw), self._model.chance_kw)
        self._off_mark_s = self._off_mark_s + min(elapsed_s, _LATELY_S) if is_off_mark else 0
        # Until the meter shows more than chance would, a correction could only add to the error.
        self._is_wrong |= self._observer.has_seen_an_error
        if not self._is_wrong:
            return []
        errors_kw = np.add.reduceat(errors_kw, bins[:-1] - bins[0]) / np.diff(bins)
        commands = []
        for lever, share in zip(self._levers, self._shares(now_s, errors_kw), strict=True):
            heights = share * self._baseline_kw[bins[0]] / self._height_kw
            parts = min(len(lever), math.ceil(heights / _MOST_CHANGE)) if heights >= _LEAST_CHANGE else 0
            for _ in range(parts):
                self._turn += 1
                commands += self._start(
                    lever[int(self._turn * _GOLDEN % 1 * len(lever))], now_s, share / parts
                )
        return commands

    def _shares(self, now_s: int, errors_kw: Floats) -> Floats:
        """Of the fleet, for each lever now. Later starts are there so that these need not do their work."""
        if now_s >= self._effects_at_s + _REFRESH_S:
            times_s = (now_s + _STARTS_S, now_s + _AHEAD_S)
            effects_kw = [
                np.mean([self._model.effects_kw(n, *times_s) for n in lever], axis=0)
                for lever in self._levers
            ]
            self._effects, self._effects_at_s = (
                np.concatenate(effects_kw, axis=1) * self._weights / self._height_kw,
                now_s,
            )
        mix = self._observer.mix.clip(
            0
        )  # a fit may go beyond its rivals, but a lever must keep its direction
        effects = np.tensordot(mix / mix.sum(), self._effects, 1)
        free = self._free_share()
        # Pushing both ways in turn is how a loop begins to ring. It makes every move dearer, until it stops.
        unrest = 1 + (self._pushed_kw.min() / (_UNREST * self._height_kw)) ** 2
        cost = (
            _USE_COST
            * self._baseline_kw[now_s // _BIN_S]
            / self._height_kw
            * unrest
            * max(1, 0.1 / (free + 0.01))
        )
        is_shift = [self._model.menu.moves[lever[0]].destination != HOME for lever in self._levers]
        costs = np.repeat(cost * np.where(is_shift, _SHIFT_COST, 1), len(_STARTS_S))
        # Least squares with a linear cost, as plain non-negative least squares. The ridge spreads the work.
        square = effects @ effects.T
        lower = cholesky(
            square + (_RIDGE * square.diagonal().max() + 1e-12) * np.eye(len(square)), lower=True
        )
        gains = -effects @ (errors_kw * self._weights / self._height_kw)
        # A pulse's rebound needs cohorts too, so the price rises until the whole answer fits in the reserve.
        for _ in range(_MOST_PRICES):
            shares, _ = nnls(
                lower.T, solve_triangular(lower, gains - costs / 2, lower=True), maxiter=30 * len(square)
            )
            if shares.sum() <= _SPENT_AT_ONCE * free:
                break
            costs = 2 * costs
        return np.asarray(shares[:: len(_STARTS_S)])

    def _start(self, number: int, now_s: int, share: float) -> list[Command]:
        move = self._model.menu.moves[number]
        assert move.command
        rested_s = now_s + int(np.interp(now_s, move.anchors_s, move.ready_s))
        taken = self._roster.take(
            now_s, round(share * POSITIONS), rested_s, is_pulse=move.destination == HOME
        )
        if not len(taken):
            return []
        share, keys = len(taken) / POSITIONS, move.command.to_dict() | {"at": f"{now_s}s"}
        effects_kw = share * self._model.effects_kw(number, np.array([now_s]), self._bounds_s)[:, 0]
        self._predicted_kw += effects_kw
        self._pushed_kw[int(move.command.direction == "up")] += np.abs(effects_kw[0]).max()
        if move.destination != HOME:
            return_s, rested_s = self._plan_return(move.destination, share, now_s, rested_s)
            self._roster.rested_s[taken], keys["hold"] = rested_s, f"{return_s - now_s}s"
        keys["rested"] = f"{rested_s}s"
        return [Command.model_validate(keys | {"cohort": as_cohort(ends)}) for ends in runs(taken)]

    def _plan_return(self, level: int, share: float, now_s: int, ready_s: int) -> tuple[int, int]:
        """When a correcting shift's hold ends, and is rested: the first time with room for its rebound."""
        menu, bounds_s = self._model.menu, self._bounds_s[::_COARSE_BINS]
        number, back = next(
            (n, move) for n, move in enumerate(menu.moves) if move.source == level and not move.command
        )
        latest_s = now_s + MAX_HOLD_S
        first_s = min(max(ready_s, self._over_s), latest_s)
        times_s = np.arange(first_s, min(latest_s, max(first_s, bounds_s[-1] - 7200)) + 1, 600)
        before_kw = (
            self._predicted_kw[0, : (len(bounds_s) - 1) * _COARSE_BINS].reshape(-1, _COARSE_BINS).mean(axis=1)
        )
        after_kw = before_kw + share * menu.effects_kw(back, times_s, bounds_s)
        excess_kw = np.abs(after_kw) - np.maximum(np.abs(before_kw), 0.8 * self._limit_kw)
        return_s = int(times_s[excess_kw.clip(0).max(axis=1).argmin()])
        self._predicted_kw += (
            share * self._model.effects_kw(number, np.array([return_s]), self._bounds_s)[:, 0]
        )
        return return_s, return_s + int(np.interp(return_s, back.anchors_s, back.ready_s))
