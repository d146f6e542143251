"""A house's heat balance, from its temperatures and the heat that its equipment moved.

R and the gain come from the balance of whole days, over which sun, cooking and stored heat even out. The
capacitances come from how the air answers each start and stop. A thermostat reacts to the same draughts that
disturb its log, which would bias a fit of simulated temperatures; so that fit is of a Kalman filter's
predictions, one step ahead.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.ndimage import maximum_filter1d
from scipy.optimize import least_squares, nnls
from scipy.signal import lfilter, ss2tf

from safepulse.fleet.houses import Houses, exact_step
from safepulse.results.metrics import Floats
from safepulse.tables.log import Log
from safepulse_device.errors import InputError

_DAY_S = 86_400
_LEAST_WINDOWS = 6  # a short log is cut into this many, in place of days
_LEAST_COVER = 0.9
_LEAST_WEATHER_C = 0.5  # the deviation among windows that it takes to tell R from the gain
_SETTLING_S = 2 * 3600  # after a gap
_LONGEST_DELAY_S = 900
_LEAST_KW_PER_C = 1e-4
_SLOW_LAGS_H = (24, 48, 96, 192)
_LEAST_EVIDENCE = 3  # log-likelihood over the days: two needless parameters reach it one time in twenty
_TWO_NODE_ERROR = 0.98  # of one node's: what a second node must reach to be worth having
# Logarithms of: the air's R·C in hours, and its disturbance against the sensor's noise; then the mass's
# capacitance against the air's, its lag in hours, and its disturbance. Each row is least, first guess, most.
_RANGES = np.log([[0.02, 3, 500], [1e-3, 1, 1e4], [0.02, 4, 90], [0.05, 1, 24], [1e-6, 1e-2, 1e2]])


def matrices(house: Houses, is_two_node: bool, step_s: int) -> tuple[Floats, Floats]:
    """The emulator's step: next = first @ (air, mass) + second · the temperature that the air heads for."""
    step = exact_step(house, is_two_node, step_s)
    if step.mass_from_drive is None:
        return np.array([step.keep]), step.leak
    moves = np.array([step.keep, step.air_from_mass, step.mass_from_air, step.mass_keep])
    return moves.reshape(2, 2), np.append(step.leak, step.leak * step.mass_from_drive)


def bridged(values: Floats) -> Floats:
    """With straight lines across the gaps."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def felt_after(log: Log, added_kw: Floats) -> int:
    """How many steps later the indoor reading feels a start or a stop.

    Coils and sensors take minutes, and some logs have the temperature at a row's end, which gives -1.
    """
    bends_c, moves_kw = np.nan_to_num(np.diff(log.indoor_c, 2)), np.nan_to_num(np.diff(added_kw)[:-1])
    delays = range(-(log.step_s <= _LONGEST_DELAY_S), 1 + _LONGEST_DELAY_S // log.step_s)
    return max(delays, key=lambda steps: bends_c @ np.roll(moves_kw, steps))


def _early_kw(added_kw: Floats, running: Floats) -> Floats:
    """A step that ran in part had its heat early or late. This is how early, in steps, times that heat."""
    way = np.trunc(1.5 * (np.roll(running, 1) - np.roll(running, -1)).clip(-1, 1))
    return np.asarray(np.nan_to_num(way * added_kw * (1 - running.clip(0, 1)) / 2))


def _air_c(moves: Floats, inputs: list[tuple[Floats, Floats]]) -> Floats:
    """The first state of a linear system that starts at zero. An input is its weights and its values."""
    air = np.eye(len(moves))[:1]
    total = np.zeros(len(inputs[0][1]))
    for weights, values in inputs:
        top, bottom = ss2tf(moves, weights[:, None], air, np.zeros((1, 1)))
        total += lfilter(np.ravel(top), bottom, values)
    return total


def _heading_c(house: Houses, log: Log, added_kw: Floats) -> Floats:
    heading_c = log.outdoor_c + house.gain_c + house.resistance_c_per_kw * added_kw
    return np.where(np.isfinite(heading_c), heading_c, bridged(log.indoor_c))


def _above_mass_c(log: Log, lag_h: float) -> Floats:
    """How much warmer the air is than a mass that follows it with this lag. Gaps are passed over."""
    is_known, keep = np.isfinite(log.indoor_c), np.exp(-log.step_s / 3600 / lag_h)
    above_c = log.indoor_c - np.nanmean(log.indoor_c)
    above_c[is_known] -= lfilter([0, 1 - keep], [1, -keep], above_c[is_known])
    return above_c


def _stored_kw(house: Houses, is_two_node: bool, log: Log, with_mass: bool = True) -> Floats:
    air_kwh_per_c = house.capacitance_kwh_per_c * (house.air_share if is_two_node else 1)
    stored_kw = air_kwh_per_c * np.diff(log.indoor_c, append=np.nan) * 3600 / log.step_s
    if is_two_node and with_mass:
        lag_h = (house.capacitance_kwh_per_c - air_kwh_per_c) / house.mass_coupling_kw_per_c
        stored_kw += house.mass_coupling_kw_per_c * _above_mass_c(log, lag_h.item())
    return stored_kw


@dataclass(frozen=True)
class _Balance:
    kw_per_c: float
    gain_kw: float
    has_gain: bool  # whether the weather varied enough to tell it from R
    error_kw: float
    days: float
    slow_mass: tuple[float, float] | None  # its coupling in kW/°C, and its lag in hours

    def of(self, house: Houses) -> Houses:
        return replace(
            house, resistance_c_per_kw=np.array([1 / self.kw_per_c]), gain_kw=np.array([self.gain_kw])
        )


def _fit_balance(
    log: Log, added_kw: Floats, stored_kw: Floats | float, lag_h: float | None = None
) -> _Balance:
    """`lag_h` is that of a slow mass, whose coupling is then fitted too."""
    from_mass_c = -_above_mass_c(log, lag_h) if lag_h else np.zeros(len(added_kw))
    columns = np.column_stack(
        [log.outdoor_c - log.indoor_c, from_mass_c, stored_kw - added_kw, added_kw != 0]
    )
    is_known = np.isfinite(columns.sum(axis=1))
    width = max(1, min(_DAY_S // log.step_s, int(is_known.sum()) // _LEAST_WINDOWS))
    sums = np.cumsum(np.column_stack([np.where(is_known[:, None], columns, 0), is_known]), axis=0)
    sums = sums[width:] - sums[:-width]
    sums = sums[(sums[:, 4] >= _LEAST_COVER * width) & (sums[:, 3] > 0)]  # a house at rest only floats
    if len(sums) < width:
        raise InputError("has too many gaps; a fit needs a few unbroken days on which the equipment runs")
    warmer_c, from_mass_c, inflow_kw = sums[:, :3].T / sums[:, 4]
    has_gain = bool(warmer_c.std() > _LEAST_WEATHER_C)
    found, error_kw = nnls(np.column_stack([warmer_c, np.full(len(sums), has_gain), from_mass_c]), inflow_kw)
    slow_mass = (found[2], lag_h) if lag_h else None
    days = len(sums) * log.step_s / _DAY_S
    return _Balance(found[0], found[1], has_gain, error_kw / np.sqrt(len(sums)), days, slow_mass)


def _best_balance(log: Log, added_kw: Floats, stored_kw: Floats, lag_h: float | None = None) -> _Balance:
    """Equipment that never starts or stops shows little of the stored heat, and a poor figure does harm."""
    tried = (_fit_balance(log, added_kw, share * stored_kw, lag_h) for share in (1, 0))
    return min(tried, key=lambda balance: balance.error_kw)


def _checked(balance: _Balance) -> _Balance:
    if not balance.kw_per_c > _LEAST_KW_PER_C:
        raise InputError(
            "the equipment's work does not follow the outdoor temperature; "
            "check `mode` and `outdoor_column`, or give a longer log"
        )
    return balance


def _with_slow_mass(plain: _Balance, log: Log, added_kw: Floats, in_air_kw: Floats) -> _Balance:
    """A slab or a neighbour's wall takes days to follow the air, and shows only when the set point moves."""
    lags_h = [lag_h for lag_h in _SLOW_LAGS_H if 3 * lag_h <= 24 * plain.days]
    tried = [_best_balance(log, added_kw, in_air_kw, lag_h) for lag_h in lags_h]
    tried = [
        one for one in tried if one.kw_per_c > _LEAST_KW_PER_C and one.slow_mass and one.slow_mass[0] > 0
    ]
    best = min(tried, key=lambda balance: balance.error_kw, default=plain)
    return best if best.error_kw < plain.error_kw * np.exp(-_LEAST_EVIDENCE / plain.days) else plain


def _fit_storage(
    house: Houses,
    is_two_node: bool,
    log: Log,
    added_kw: Floats,
    running: Floats,
    slow_mass: tuple[float, float] | None = None,
) -> tuple[Houses, float]:
    """With the capacitances, and the error of its predictions."""
    is_gap = np.isnan(log.indoor_c + log.outdoor_c + added_kw)
    is_gap[0] = True
    # Far from any running, the windows may be open, and the season's sun is another.
    is_gap |= maximum_filter1d(np.nan_to_num(running), _DAY_S // log.step_s) == 0
    early_c = house.resistance_c_per_kw * _early_kw(added_kw, running) * (log.step_s <= _LONGEST_DELAY_S)
    is_scored = np.convolve(is_gap, np.ones(2 + _SETTLING_S // log.step_s))[: len(is_gap)] == 0
    if is_scored.sum() < 4 * len(_RANGES):
        raise InputError("has too many gaps; a fit needs stretches of several hours without one")
    indoor_c = bridged(log.indoor_c)
    indoor_c, heading_c = indoor_c - indoor_c[0], _heading_c(house, log, added_kw) - indoor_c[0]

    def with_storage(parameters: Floats) -> Houses:
        air_kwh_per_c = np.exp(parameters[0]) / house.resistance_c_per_kw
        if not is_two_node:
            return replace(house, capacitance_kwh_per_c=air_kwh_per_c)
        ratio, lag_h = np.exp(parameters[2:4])
        if slow_mass:
            ratio = min(slow_mass[0] * slow_mass[1] / air_kwh_per_c.item(), np.exp(_RANGES[2, 2]))
            lag_h = air_kwh_per_c.item() * ratio / slow_mass[0]
        return replace(
            house,
            capacitance_kwh_per_c=air_kwh_per_c * (1 + ratio),
            air_share=np.array([1 / (1 + ratio)]),
            mass_coupling_kw_per_c=air_kwh_per_c * ratio / lag_h,
        )

    def errors_c(parameters: Floats) -> Floats:
        moves, drive = matrices(with_storage(parameters), is_two_node, log.step_s)
        air = np.eye(len(moves))[:1]
        doubt = solve_discrete_are(moves.T, air.T, np.diag(np.exp(parameters[1::3])), np.eye(1))
        trust = moves @ doubt[:, 0] / (doubt[0, 0] + 1)
        still = np.eye(len(moves))
        spreading = 2 * np.linalg.solve(moves + still, (moves - still) @ drive)  # of heat, in one more step
        inputs = [(drive, heading_c), (spreading, early_c), (trust, indoor_c)]
        expected_c = _air_c(moves - np.outer(trust, air), inputs)
        return np.asarray((indoor_c - expected_c)[is_scored])

    least, first, most = _RANGES[: 5 if is_two_node else 2].T
    found = least_squares(
        errors_c, first, bounds=(least, most), ftol=1e-5, diff_step=np.full(len(first), 1e-5), max_nfev=60
    )
    return with_storage(found.x), float(np.sqrt(found.cost))


def fit_envelope(
    house: Houses, is_two_node: bool | None, log: Log, added_kw: Floats, running: Floats
) -> tuple[Houses, bool, bool]:
    """The house, whether it has two nodes, and whether its gain is known. Cooling adds negative heat."""
    house = _checked(_fit_balance(log, added_kw, 0)).of(house)
    kinds = (False, True) if is_two_node is None else (is_two_node,)
    fits = {kind: _fit_storage(house, kind, log, added_kw, running) for kind in kinds}
    kind = min(fits, key=lambda kind: fits[kind][1] / (_TWO_NODE_ERROR if kind else 1))
    balance = _checked(_best_balance(log, added_kw, _stored_kw(fits[kind][0], kind, log)))
    balance = _with_slow_mass(balance, log, added_kw, _stored_kw(fits[kind][0], kind, log, with_mass=False))
    kind = kind or bool(balance.slow_mass)
    return (
        _fit_storage(balance.of(house), kind, log, added_kw, running, balance.slow_mass)[0],
        kind,
        balance.has_gain,
    )


def swing_c(house: Houses, is_two_node: bool, log: Log, added_kw: Floats, running: Floats) -> float | None:
    """How far the air moves in a usual run: the band with which this house cycles as the real one did.

    The log's own readings miss the turning points, which lie between its rows.
    """
    is_on = np.where(np.isfinite(added_kw + log.indoor_c), running > 0.5, np.nan)
    edges = np.flatnonzero(np.diff(is_on) != 0) + 1
    starts, ends = edges[:-1], edges[1:]
    is_run = (is_on[starts - 1] == 0) & (is_on[starts] == 1) & (is_on[ends] == 0)
    if is_run.sum() < 5 or np.median((ends - starts)[is_run]) < 2 or log.step_s > 900:
        return None
    # Whole steps of running, so that a run's ends are the model's turning points.
    whole_kw = np.where(running > 0.5, added_kw / running.clip(0.5), 0 * added_kw)
    moves, drive = matrices(house, is_two_node, log.step_s)
    air_c = _air_c(moves, [(drive, _heading_c(house, log, whole_kw) - bridged(log.indoor_c)[0])])
    return float(abs(np.mean((air_c[ends] - air_c[starts])[is_run])))
