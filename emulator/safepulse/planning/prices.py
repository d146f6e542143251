"""Prices in a scenario's own time, and the bill for a change of power."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safepulse.planning.easing import usual_price
from safepulse.planning.moves import Curve
from safepulse.planning.timeline import Times
from safepulse.results.metrics import Floats
from safepulse.scenario.clock import Clock
from safepulse.scenario.model import Scenario
from safepulse.tables.dates import DAY_S, as_date
from safepulse.tables.prices import PriceTable, read_prices
from safepulse.tables.source import Source
from safepulse_device.errors import InputError

_LEAST_S = 3600
_DAYS = (
    3  # of a daily tariff: the one under way at time 0, the plan's, and the one in which its energy returns
)


@dataclass(frozen=True)
class Prices:
    bounds_s: Floats
    values: Floats  # for a kWh, between each bound and the next
    span_s: tuple[int, int]  # the part that a plan is for
    currency: str | None  # None if the table has no unit
    note: str

    @cached_property
    def by_minute(self) -> Floats:
        """During the span."""
        return Curve(self.bounds_s, self.values).means_kw(np.arange(self.span_s[0], self.span_s[1] + 1, 60))

    @property
    def is_flat(self) -> bool:
        return bool(np.ptp(self.by_minute) <= 1e-6 * np.abs(self.by_minute).max())

    @property
    def usual(self) -> float:
        return usual_price(self.by_minute)

    @property
    def afterwards(self) -> float:
        """For energy that comes back after the table's end. A cheap last row must not make it free."""
        return max(float(self.values[-1]), self.usual)

    def means(self, bounds_s: Times) -> Floats:
        ends_s = np.append(self.bounds_s, max(self.bounds_s[-1], bounds_s[-1]) + 1)
        return Curve(ends_s, np.append(self.values, self.afterwards)).means_kw(bounds_s)

    def cost(self, power_kw: Floats, bounds_s: Times) -> float:
        return float(self.means(bounds_s) @ (power_kw * np.diff(bounds_s))) / 3600


@dataclass(frozen=True)
class Bill:
    """What a plan for prices should save, and what it asks of the homes."""

    prices: Prices
    ceiling_kw: float
    left_alone: float = 0  # over the prices' span
    saving: float = 0  # less `late_cost`
    late_kwh: float = 0  # comes back after the span
    late_cost: float = 0
    ahead_c_h: float = 0  # for the mean home: how far its band is moved to store energy, times how long
    eased_c_h: float = 0  # the same, to draw less
    furthest_c: float = 0

    @property
    def share(self) -> float | None:
        return self.saving / self.left_alone if self.left_alone > 0 else None


def placed(table: PriceTable, clock: Clock | None) -> tuple[Floats, Floats]:
    """The bounds and the prices, against time 0. Raises ValueError."""
    shown_s = round(table.clock_s[0])
    if table.time_kind == "elapsed" or (not clock and table.time_kind != "times of day"):
        return table.bounds_s, table.prices
    if not clock:
        raise ValueError(
            "has times of day, but the scenario does not say when it begins; "
            'add a `start` at its top, as in start = "07-15 09:00"'
        )
    if table.time_kind != "times of day" and clock.has_date:
        row = _row_near_time_0(table, clock)
        shown_s = round(table.clock_s[row])
        row_s = clock.midnight_s(as_date(shown_s), table.time_kind == "dates") + shown_s % DAY_S
        return table.bounds_s - table.bounds_s[row] + clock.elapsed_s(row_s), table.prices
    first_s = clock.next_s(shown_s % DAY_S)
    if table.is_daily:
        starts_s = (table.bounds_s[:-1] + DAY_S * np.arange(-1, _DAYS - 1)[:, None]).ravel()
        shown = clock.shown_s(first_s) + np.append(starts_s, (_DAYS - 1) * DAY_S)
        return np.array([clock.elapsed_s(round(each)) for each in shown], float), np.tile(table.prices, _DAYS)
    is_under_way = first_s and first_s - DAY_S + table.bounds_s[-1] > 0
    return table.bounds_s + first_s - DAY_S * bool(is_under_way), table.prices


def _row_near_time_0(table: PriceTable, clock: Clock) -> int:
    """A long record is placed by this row, as daylight saving or a 29 February may lie before it."""
    form = "%Y-%m-%d" if clock.has_year and table.time_kind == "dates" else "%m-%d"
    days = table.clock_s[: len(table.prices)] // DAY_S
    same = [day for day in np.unique(days) if f"{as_date(day * DAY_S):{form}}" == f"{clock.zero:{form}}"]
    if len(same) > 1:
        raise ValueError(f"has {clock.zero:%m-%d} in more than one year; put the year first in `start`")
    return int(np.flatnonzero(days == same[0])[-1]) if same else 0


def prices_for(scenario: Scenario, source: Source) -> Prices:
    table, spell = read_prices(source), scenario.spell_time
    try:
        bounds_s, values = placed(table, scenario.clock)
    except ValueError as error:
        raise InputError(f"{source.file}: {error}") from None
    whole_s = int(np.lcm(60, scenario.step_s))
    from_s = -(-max(round(bounds_s[0]), 0) // whole_s) * whole_s
    until_s = min(round(bounds_s[-1]), scenario.duration_s, from_s + DAY_S) // whole_s * whole_s
    if until_s - from_s < _LEAST_S:
        early = "ends before the run begins" if bounds_s[-1] <= 0 else "covers less than an hour of the run"
        raise InputError(
            f"{source.file}: {early} ({scenario.start or '0s'} to {spell(scenario.duration_s)}); "
            "give prices for that time, or change the scenario's `start` or `duration`"
        )
    remark = f"; the plan is for {spell(from_s)} to {spell(until_s)}"
    if table.time_kind.startswith("dates") and not (scenario.clock and scenario.clock.has_date):
        remark += "; the scenario has no date, so the table's dates are not used"
    reading, mark, warnings = table.note.partition("; warning: ")
    return Prices(bounds_s, values, (from_s, until_s), table.currency, reading + remark + mark + warnings)
