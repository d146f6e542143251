"""What an event delivered: the load that the meter's other days say there would have been, less the load."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from safepulse.estimation import similar_days
from safepulse.estimation.metered import Metered
from safepulse.tables.dates import DAY_S, as_date, spell
from safepulse.tables.numbers import Floats
from safepulse_device.errors import InputError

HOUR_S = 3600
PREPARE_S, AFTER_S = HOUR_S, 3 * HOUR_S
LEAST_DAYS = 7
_LEAST_OF_ITS_KIND, _MOST_DAYS, _FURTHEST_DAYS = 2, 60, 90
_SLOT_S = 900
_LEAST_KNOWN = 0.75  # of a period's slots
_EARLIER_S = HOUR_S * np.array([-6.0, -3, -1, 0])  # from when the fleet began to prepare
_EARLIER_WEATHER_S = HOUR_S * np.array([-14.0, -7, -3, 0])  # from the event; walls remember the night

Span = tuple[float, float]
Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Range:
    """An estimate, and the ends of its 90% range."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Delivery:
    from_s: float  # the part of the event that whole rows fill, on the meter's clock
    until_s: float
    delivered_kw: Range  # the mean reduction
    rebound_kw: Range | None  # the mean rise afterwards, if the meter shows that time
    ten_in_ten_kw: float | None  # the mean reduction by that rule, if it has its days
    days: tuple[date, ...]  # that the baseline is made from
    known_share: float  # of the event, that has readings
    edges_s: Floats  # of the slots below, which run from before the event to the rebound's end
    metered_kw: Floats
    baseline_kw: Floats
    ten_in_ten_baseline_kw: Floats


def _edges_s(from_s: float, until_s: float, step_s: float) -> Floats:
    return np.linspace(from_s, until_s, max(1, round((until_s - from_s) / max(step_s, _SLOT_S))) + 1)


def _filled(rows_kw: Floats) -> Floats:
    """With straight lines across the gaps in each row."""
    filled_kw, slots = rows_kw.copy(), np.arange(rows_kw.shape[1])
    for row_kw, is_known in zip(filled_kw, np.isfinite(rows_kw), strict=True):
        if is_known.any():
            row_kw[:] = np.interp(slots, slots[is_known], row_kw[is_known])
    return filled_kw


def _is_mostly_known(rows_kw: Floats) -> Flags:
    is_known: Flags = np.isfinite(rows_kw).mean(axis=-1) >= _LEAST_KNOWN
    return is_known


class _Days:
    """The event's day, which is row 0, and the days around it, nearest first."""

    def __init__(self, meter: Metered, event: Span, ready_s: float, quiet_kw: Floats, busy: set[int]) -> None:
        self._meter, self._quiet_kw, self._from_s = meter, quiet_kw, event[0]
        self.offsets = np.array(sorted(range(-_FURTHEST_DAYS, _FURTHEST_DAYS + 1), key=abs), float)
        self.numbers = event[0] // DAY_S + self.offsets
        self.is_weekend = (self.numbers - 1) % 7 >= 5
        self.is_ordinary = ~np.isin(self.numbers, list(busy))
        self._earlier_kw = self.quiet_kw(ready_s + _EARLIER_S)

    def quiet_kw(self, edges_s: Floats) -> Floats:
        return self._meter.means(self._quiet_kw, edges_s, self.offsets)

    def _outdoor_c(self, edges_s: Floats) -> Floats:
        if (outdoor_c := self._meter.outdoor_c) is None:
            return np.zeros((len(self.offsets), 0))
        spans_s = (self._from_s + _EARLIER_WEATHER_S, edges_s[[0, -1]])
        return np.hstack([self._meter.means(outdoor_c, each_s, self.offsets) for each_s in spans_s])

    def compare(self, edges_s: Floats, metered_kw: Floats) -> tuple[Range, Floats]:
        """The mean of the baseline less the meter over these slots, and each day's weight (NaN if unused)."""
        rows_kw, outdoor_c = self.quiet_kw(edges_s), self._outdoor_c(edges_s)
        if outdoor_c.size and np.isnan(outdoor_c[0, -1]):
            raise InputError(f"the weather has no temperature at {spell(edges_s[0])}; give one that has")
        # What the event's day does not show is not asked of the others.
        features = [each[:, np.isfinite(each[0])] for each in (self._earlier_kw, outdoor_c)]
        is_whole = _is_mostly_known(rows_kw) & np.isfinite(np.hstack(features)).all(axis=1)
        used = np.flatnonzero(self.is_ordinary & is_whole)[:_MOST_DAYS]
        self._check_enough(used, "readings and weather" if outdoor_c.size else "readings")
        rows, is_read = np.append(0, used), np.isfinite(metered_kw)
        guesses = similar_days.covariances(
            self.offsets[rows], self.is_weekend[rows].astype(float), *(each[rows] for each in features)
        )
        known_kw, weights = _filled(rows_kw[used])[:, is_read].mean(axis=1), np.full(len(rows_kw), np.nan)
        weights[used], reach_kw = similar_days.weigh(guesses, known_kw)
        value_kw = float(weights[used] @ known_kw - metered_kw[is_read].mean())
        return Range(value_kw, value_kw - reach_kw, value_kw + reach_kw), weights

    def _check_enough(self, used: NDArray[np.intp], what: str) -> None:
        if len(used) < LEAST_DAYS:
            raise InputError(
                f"too few days: the baseline needs {LEAST_DAYS} with no event and with {what} "
                f"around the event's hours, and has {len(used)}"
            )
        if (alike := np.count_nonzero(self.is_weekend[used] == self.is_weekend[0])) < _LEAST_OF_ITS_KIND:
            kind = "days of a weekend" if self.is_weekend[0] else "weekdays"
            raise InputError(
                f"too few days: the baseline needs {_LEAST_OF_ITS_KIND} other {kind}, and has {alike}"
            )

    def baseline_kw(self, edges_s: Floats, weights: Floats) -> Floats:
        is_used = np.nan_to_num(weights) != 0
        found_kw: Floats = weights[is_used] @ _filled(self.quiet_kw(edges_s)[is_used])
        return found_kw

    def ten_in_ten_weights(self, edges_s: Floats) -> Floats | None:
        """The last ten weekdays within 45 days (at least five), or four days of weekends.

        They are scaled to meet the first three of the four hours before the event, by 20% at most.
        """
        morning_kw = self.quiet_kw(self._from_s - HOUR_S * np.array([4.0, 1]))[:, 0]
        is_like = self.is_ordinary & (self.is_weekend == self.is_weekend[0]) & np.isfinite(morning_kw)
        is_like &= (self.offsets < 0) & (self.offsets >= -45) & _is_mostly_known(self.quiet_kw(edges_s))
        least, most = (4, 4) if self.is_weekend[0] else (5, 10)
        if len(used := np.flatnonzero(is_like)[:most]) < least or np.isnan(morning_kw[0]):
            return None
        usual_kw, weights = morning_kw[used].mean(), np.zeros(len(morning_kw))
        ratio = morning_kw[0] / usual_kw if usual_kw > 0 else 1
        weights[used] = np.clip(ratio, 0.8, 1.2) / len(used)
        return weights


def _without(meter: Metered, spans: Sequence[Span]) -> Floats:
    power_kw = meter.power_kw.copy()
    for from_s, until_s in spans:
        power_kw[(meter.clock_s + meter.step_s > from_s) & (meter.clock_s < until_s)] = np.nan
    return power_kw


def estimate_delivery(
    meter: Metered,
    event: Span,
    other_events: Sequence[Span] = (),
    other_days: Sequence[date] = (),
    prepare_s: float = PREPARE_S,
    after_s: float = AFTER_S,
) -> Delivery:
    """Times are on the meter's clock. An event disturbs the load from `prepare_s` before to `after_s` after.

    Raises InputError, with the reason, if the meter cannot show it.
    """
    if not 0 < event[1] - event[0] <= DAY_S:
        raise InputError("an event must end after it begins, and last a day at most")
    step_s, (from_s, until_s) = meter.step_s, meter.whole_rows(*event)
    if until_s <= from_s:
        raise InputError(f"the event holds no whole row of the meter, whose rows last {step_s / 60:g} min")
    busy = {
        day for a_s, b_s in (event, *other_events) for day in range(int(a_s // DAY_S), math.ceil(b_s / DAY_S))
    }
    own_days = range(int(event[0] // DAY_S), math.ceil(event[1] / DAY_S))
    named = {day.toordinal() for day in other_days}.difference(own_days)
    disturbed = [(a_s - prepare_s, b_s + after_s) for a_s, b_s in (event, *other_events)]
    quiet_kw = _without(meter, [*disturbed, *((day * DAY_S, (day + 1) * DAY_S) for day in named)])
    days, today = _Days(meter, event, event[0] - prepare_s, quiet_kw, busy | named), np.zeros(1)

    during_s = _edges_s(from_s, until_s, step_s)
    during_kw = meter.means(meter.power_kw, during_s, today)[0]
    if not _is_mostly_known(during_kw):
        raise InputError(
            f"the meter has readings for {np.isfinite(during_kw).mean():.0%} of the event, and needs "
            f"{_LEAST_KNOWN:.0%}; its rows run from {spell(meter.clock_s.min())} "
            f"to {spell(meter.clock_s.max())}"
        )
    delivered_kw, weights = days.compare(during_s, during_kw)

    over_s = until_s if until_s == event[1] else until_s + step_s
    later_s = _edges_s(over_s, over_s + max(after_s, step_s), step_s)
    later_kw = meter.means(_without(meter, other_events), later_s, today)[0]
    rebound_kw, later_weights = None, weights
    if _is_mostly_known(later_kw):
        try:
            fall_kw, later_weights = days.compare(later_s, later_kw)
            rebound_kw = Range(-fall_kw.value, -fall_kw.high, -fall_kw.low)
        except InputError:
            pass  # the reduction stands without it

    before_s = _edges_s(from_s - HOUR_S * math.ceil(prepare_s / HOUR_S + 4), from_s, step_s)
    edges_s = np.unique(np.concatenate([before_s, during_s, later_s]))
    rule_kw, rule_baseline_kw = None, np.full(len(edges_s) - 1, np.nan)
    if (rule := days.ten_in_ten_weights(during_s)) is not None:
        rule_kw = float(np.nanmean(days.baseline_kw(during_s, rule) - during_kw))
        rule_baseline_kw = days.baseline_kw(edges_s, rule)
    baselines_kw = (days.baseline_kw(edges_s, each) for each in (weights, later_weights))
    return Delivery(
        from_s,
        until_s,
        delivered_kw,
        rebound_kw,
        rule_kw,
        tuple(sorted(as_date(DAY_S * day) for day in days.numbers[np.isfinite(weights)])),
        float(np.isfinite(during_kw).mean()),
        edges_s,
        meter.means(meter.power_kw, edges_s, today)[0],
        np.where(edges_s[:-1] < until_s, *baselines_kw),
        rule_baseline_kw,
    )
