"""The linear programme: a share of the fleet for each offer, so that the responses add up to the target.

Besides the limits on power, it keeps a stock of cohorts at each level. An offer takes from one stock when
it starts, and adds to another when the cohort is ready again. In the end every stock but home's is empty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from safepulse.planning.cohorts import NEVER_S, Roster
from safepulse.planning.limits import Limits
from safepulse.planning.moves import HOME, Offers
from safepulse.results.metrics import Floats
from safepulse_device.errors import SafepulseError

_ADDED_A_ROUND = 200
_MOST_ROUNDS = 40
_THINNING_ROUNDS = 6
_LEAST_SHARE = 2e-4
# In units of the target's height, as mean error
_BROADCAST_COST = 2e-5
SWITCH_COST = 0.003


@dataclass(frozen=True)
class Solution:
    chosen: NDArray[np.intp]
    shares: Floats
    cost: float
    give: float  # the value of the limits' free variable
    # By duality, a limit's price times its size is how much of the cost it is answerable for.
    limit_prices: Floats
    fleet_price: float
    cap_price: float


class Programme:
    def __init__(self, offers: Offers, limits: Limits, roster: Roster, other_kw: Floats) -> None:
        """`other_kw` is the change in each interval that comes whatever is chosen."""
        self._limits, self._costs = limits, SWITCH_COST * offers.cost
        if limits.costs is not None:
            self._costs = self._costs + offers.effects_kw @ (limits.costs / limits.height_kw)
        self._effects = offers.effects_kw[:, limits.interval] / np.float32(limits.height_kw)
        self._sizes = np.linalg.norm(self._effects, axis=1) + 1e-9
        self._flows, carries, least, self._supply = _stocks(offers, roster, limits.most_ending)
        self._starts = offers.start_s * (offers.source.max() + 1) + offers.source
        self._chosen = np.zeros(0, np.intp)
        self._solver: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._solver.setOptionValue("output_flag", False)
        self._solver.setOptionValue("presolve", "off")

        count = len(limits.interval)
        low = np.concatenate([limits.low_kw / limits.height_kw, least])
        high = np.concatenate([limits.high_kw / limits.height_kw, self._supply])
        self._solver.addRows(len(low), low, high, 0, np.zeros(len(low), np.int32), [], [])
        # The variables: the free one, each limit's breach either way, and what each stock carries on.
        unit = sparse.eye_array(count)
        breaches: Any = [sparse.csc_array(limits.give[:, None]), unit, -unit]
        blocks: Any = [sparse.hstack(breaches), carries]
        costs = np.concatenate([[limits.give_cost], limits.weight, limits.weight, np.zeros(carries.shape[1])])
        self._add(sparse.block_diag(blocks), costs)
        self._first_offer, self._stock_rows = len(costs), slice(count, None)
        # Holds that are running need a way home from the start, or there would be no solution to improve.
        is_end = np.isin(offers.start_s, roster.hold_until_s[roster.level != HOME]) & ~offers.is_broadcast
        self._offer(np.flatnonzero(is_end))
        self.allow_for(other_kw)

    def _add(self, columns: Any, costs: Floats) -> None:
        matrix, count = sparse.csc_array(columns), len(costs)
        bounds = (np.zeros(count), np.full(count, np.inf))
        self._solver.addCols(
            count, costs, *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def _offer(self, offers: NDArray[np.intp]) -> None:
        effects = self._effects[offers].T.astype(np.float64)
        blocks: Any = [sparse.csc_array(effects * (np.abs(effects) > 1e-6)), self._flows[:, offers]]
        self._add(sparse.vstack(blocks), self._costs[offers])
        self._chosen = np.concatenate([self._chosen, offers])

    def _run(self, is_primal: bool = True) -> Solution:
        self._solver.setOptionValue("simplex_strategy", 4 if is_primal else 1)
        self._solver.run()
        if self._solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._solver.clearSolver()  # a warm start can end in rounding trouble that a cold one avoids
            self._solver.setOptionValue("simplex_strategy", 1)
            self._solver.run()
        if (status := self._solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SafepulseError(f"the planner's solver failed: {self._solver.modelStatusToString(status)}")
        found = self._solver.getSolution()
        values, self._prices = np.array(found.col_value), np.array(found.row_dual)
        self._shares, paid = values[self._first_offer :], -self._prices[self._stock_rows] * self._supply
        used = self._shares >= _LEAST_SHARE / 10
        limit_prices = np.abs(self._prices[: len(self._limits.interval)])
        return Solution(
            self._chosen[used],
            self._shares[used],
            self._solver.getObjectiveValue(),
            values[0],
            limit_prices,
            paid[:-1].sum(),
            paid[-1],
        )

    def cheapest(self, on_round: Callable[[float], None] = lambda share: None) -> Solution:
        """Column generation: there are some ten thousand offers, and a plan uses a hundred."""
        solution, costs = self._run(), [np.inf] * 3
        for number in range(_MOST_ROUNDS):
            prices = self._prices[: len(self._limits.interval)].astype(np.float32)
            reduced = self._costs - self._effects @ prices - self._flows.T @ self._prices[self._stock_rows]
            reduced[self._chosen] = 0
            order = np.argsort(reduced / self._sizes)
            # The best at each time and level, or they would all be near copies of one.
            best = order[np.sort(np.unique(self._starts[order], return_index=True)[1])]
            best = best[reduced[best] < -1e-6]
            best = best[:: -(-len(best) // _ADDED_A_ROUND) or 1]
            costs.append(solution.cost)
            if not len(best) or (number > 5 and costs[-4] - costs[-1] < 2e-4):
                break
            self._offer(best)
            solution = self._run()
            on_round(1 - 0.85**number)
        return solution

    def thin(self, rounds: int = _THINNING_ROUNDS) -> Solution:
        """Charge for each broadcast. A fixed charge is not linear, so it is spread over the last share."""
        columns = self._first_offer + np.arange(len(self._chosen), dtype=np.int32)
        for _ in range(rounds):
            charges = _BROADCAST_COST / (self._shares + _LEAST_SHARE)
            self._solver.changeColsCost(len(columns), columns, self._costs[self._chosen] + charges)
            solution = self._run()
        return solution

    def allow_for(self, other_kw: Floats) -> Solution:
        """Solve again, with this change in each interval besides the offers' own."""
        limits = self._limits
        low, high = (
            (kw - other_kw[limits.interval]) / limits.height_kw for kw in (limits.low_kw, limits.high_kw)
        )
        self._solver.changeRowsBounds(len(low), np.arange(len(low), dtype=np.int32), low, high)
        return self._run(is_primal=False)


def _stocks(offers: Offers, roster: Roster, most_ending: float | None) -> tuple[Any, Any, Floats, Floats]:
    """The offers' and the carries' columns, and the least and the most of each row.

    After the stocks' rows come the holds that are already running out, the pulses that end together,
    and last the cap on uses.
    """
    takes, gives = np.zeros(len(offers.cost), np.int64), np.full(len(offers.cost), -1)
    carries, supply, sums, most = [], np.zeros(0), [], []
    for level in range(int(max(offers.source.max(), offers.destination.max())) + 1):
        leaving, arriving = offers.source == level, offers.destination == level
        times_s = np.append(np.unique(offers.start_s[leaving]), NEVER_S - 1)
        takes[leaving] = len(supply) + np.searchsorted(times_s, offers.start_s[leaving])
        gives[arriving] = len(supply) + np.searchsorted(times_s, offers.ready_s[arriving])
        # Only home's stock carries on past the last row.
        shape = (len(times_s), len(times_s) - (level != HOME))
        carries.append(sparse.eye_array(*shape) - sparse.eye_array(*shape, k=-1))
        there = roster.rested_shares(times_s)
        if level != HOME:
            settled_s = np.minimum(roster.settled_s, roster.hold_until_s)[roster.level == level]
            there = np.searchsorted(np.sort(settled_s), times_s, "right") / len(roster.level)
        supply = np.concatenate([supply, np.diff(there, prepend=0)])
        ends_s = roster.hold_until_s[roster.level == level] if level != HOME else np.zeros(0)
        for end_s in np.unique(ends_s):
            sums.append(-1.0 * (leaving & (offers.start_s <= end_s)))
            most.append(-np.sum(ends_s <= end_s) / len(roster.level))
    for end in np.unique(offers.pulse_end[offers.pulse_end != 0]) if most_ending else ():
        sums.append(1.0 * (offers.pulse_end == end))
        most.append(most_ending or 0)
    every = np.arange(len(takes))
    signs: Floats = np.repeat([1.0, -1.0], len(takes))
    moved = sparse.csc_array(
        (signs, (np.append(takes, gives), np.tile(every, 2))), shape=(len(supply), len(takes))
    )
    blocks: Any = [moved, sparse.csc_array(np.array([*sums, offers.is_broadcast], float))]
    carried: Any = sparse.block_diag([*carries, np.zeros((len(sums) + 1, 0))])
    least = np.append(supply, np.full(len(sums) + 1, -np.inf))
    return (
        sparse.csc_array(sparse.vstack(blocks)),
        carried,
        least,
        np.concatenate([supply, most, [roster.uses_left]]),
    )
