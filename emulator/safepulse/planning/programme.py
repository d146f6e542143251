"""The linear programme: shares for candidate commands, so that their responses add up to the target."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from safepulse.results.metrics import Floats
from safepulse_device.errors import SafepulseError

_ADDED_A_ROUND = 150
_MOST_ROUNDS = 25
_THINNING_ROUNDS = 6
_LEAST_SHARE = 2e-4
_BROADCAST_COST = 2e-5  # one broadcast is worth this much mean error, as a share of the target's height


@dataclass(frozen=True)
class Programme:
    """Powers are in units of the target's height."""

    effects: NDArray[np.float32]  # [candidate, interval]
    busy_slots: NDArray[np.int64]  # [candidate, (from, before)]
    costs: Floats  # [candidate], for the whole fleet
    target: Floats  # [interval]
    tolerance: Floats  # [interval]: error that is free
    weight: Floats  # [interval]: the cost of error beyond that


@dataclass(frozen=True)
class Solution:
    chosen: NDArray[np.intp]
    shares: Floats
    cost: float
    error_prices: Floats
    slot_prices: Floats


def _solve_among(problem: Programme, chosen: NDArray[np.intp], costs: Floats) -> Solution:
    intervals, slots = len(problem.target), int(problem.busy_slots.max())
    unit, slot = sparse.eye_array(intervals), np.arange(slots)[:, None]
    busy = (problem.busy_slots[chosen, 0] <= slot) & (slot < problem.busy_slots[chosen, 1])
    # A cohort is busiest when a command starts, so the other slots need no row.
    rows = np.unique(problem.busy_slots[chosen, 0])
    # The variables: shares, then each interval's free error, and its paid error either way.
    in_use: Any = [sparse.csr_array(busy[rows].astype(float)), sparse.csr_array((len(rows), 3 * intervals))]
    power: Any = [sparse.csr_array(problem.effects[chosen].T), unit, unit, -unit]
    bounds: Any = (
        [(0, None)] * len(chosen) + [(-t, t) for t in problem.tolerance] + [(0, None)] * 2 * intervals
    )
    matrices: dict[str, Any] = {"A_ub": sparse.hstack(in_use), "A_eq": sparse.hstack(power)}
    solved: Any = linprog(
        np.concatenate([costs, np.zeros(intervals), problem.weight, problem.weight]),
        b_ub=np.ones(len(rows)),
        b_eq=problem.target,
        bounds=bounds,
        options={"presolve": False},
        **matrices,
    )
    if not solved.success:
        raise SafepulseError(f"the planner's solver failed: {solved.message}")
    slot_prices = np.zeros(slots)
    slot_prices[rows] = solved.ineqlin.marginals
    return Solution(chosen, solved.x[: len(chosen)], solved.fun, solved.eqlin.marginals, slot_prices)


def _cheapest(problem: Programme) -> Solution:
    """Column generation: there are tens of thousands of candidates, and a plan uses a few dozen."""
    solution = _solve_among(problem, np.arange(1), problem.costs[:1])
    sizes = np.linalg.norm(problem.effects, axis=1) + 1e-9
    starts = problem.busy_slots[:, 0]
    for _ in range(_MOST_ROUNDS):
        paid = np.concatenate(([0], np.cumsum(solution.slot_prices)))
        crowding = paid[problem.busy_slots[:, 1]] - paid[starts]
        reduced = problem.costs - problem.effects @ solution.error_prices.astype(np.float32) - crowding
        order = np.argsort(reduced / sizes)
        # The best at each start time, or they would all be near copies of one.
        best = order[np.sort(np.unique(starts[order], return_index=True)[1])][:_ADDED_A_ROUND]
        kept = solution.chosen[np.argsort(reduced[solution.chosen])[: 3 * _ADDED_A_ROUND]]
        chosen = np.unique(
            np.concatenate([best[reduced[best] < -1e-7], kept, solution.chosen[solution.shares > 0]])
        )
        before, solution = solution.cost, _solve_among(problem, chosen, problem.costs[chosen])
        if before - solution.cost < 0.002 * before:
            break
    return solution


def _charge_for_broadcasts(problem: Programme, solution: Solution) -> Solution:
    """A fixed charge is not linear, so it is spread over each candidate's last share."""
    charges = _BROADCAST_COST / (solution.shares + _LEAST_SHARE)
    return _solve_among(problem, solution.chosen, problem.costs[solution.chosen] + charges)


def _without_unused(solution: Solution) -> Solution:
    used = solution.shares >= _LEAST_SHARE
    return replace(solution, chosen=solution.chosen[used], shares=solution.shares[used])


def solve(problem: Programme) -> Solution:
    solution = _cheapest(problem)
    for _ in range(_THINNING_ROUNDS):
        solution = _charge_for_broadcasts(problem, solution)
    return _without_unused(solution)


def adjust(problem: Programme, solution: Solution) -> Solution:
    """New shares for the same commands, after a small change of target."""
    return _without_unused(_charge_for_broadcasts(problem, solution))
