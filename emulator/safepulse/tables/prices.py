"""A table of the price of energy, whose times may be elapsed, times of day or dates."""

import re
from dataclasses import dataclass, replace

import numpy as np

from safepulse.tables import numbers
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid
from safepulse.tables.intervals import lengths_before_s, with_clock_hours
from safepulse.tables.layouts import read_grid
from safepulse.tables.long import one_series
from safepulse.tables.numbers import ENERGY_UNITS, Floats
from safepulse.tables.samples import Samples, collect
from safepulse.tables.source import Source
from safepulse.tables.stamps import check_is_local
from safepulse.tables.target import (
    TimeKind,
    from_ends,
    kind_of_times,
    respelled,
    with_ends_of_ranges,
    with_plain_times,
)
from safepulse.tables.timeline import read_timeline

# Headings, as `grid.words` gives them
_HEADINGS = (
    r"(.* )?lb?mp( .*)?",
    r"(.* )?(prices?|tariff|rate|preis|prix|precio)( .*)?",
    r"(.* )?cost( .*)?",
)
_NOT_A_PRICE = r"\b(congestion|loss(es)?|load|demand|volume|temp(erature)?)\b|^[kmg]w$"
_SIGNS = "[$€£¥¢]"
_WITH_SIGN = re.compile(rf"([-−(]?) ?({_SIGNS}) ?([-−]?[\d.,]+\)?)")
_CURRENCY = re.compile(
    r"(?<![a-z])(cents?|ct|pence|[cp](?= ?/)|øre|öre|"
    rf"usd|eur|gbp|cad|aud|nzd|chf|dkk|nok|sek|pln|jpy)(?![a-z])|{_SIGNS}",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class PriceTable:
    bounds_s: Floats  # one more than the prices. Elapsed times keep their own zero; others count from 0
    prices: Floats  # for a kWh, if the table names its unit
    currency: str | None  # None if it names no unit of energy, and "" if only that
    time_kind: TimeKind
    clock_s: Floats  # each row's date and time, or time of day, as the file's clock shows it
    is_daily: bool  # times of day that come round again
    note: str


def read_prices(source: Source) -> PriceTable:
    grid, signs = _without_signs(with_plain_times(read_grid(source)))
    grid, columns = with_clock_hours(grid)
    grid, column = one_series(grid, columns, "price", _HEADINGS, _NOT_A_PRICE, can_add=False)
    grid, has_ranges = with_ends_of_ranges(grid, columns)
    line = read_timeline(grid, columns, in_order=True)
    check_is_local(grid, columns)
    unit = numbers.read_unit(grid, column, ENERGY_UNITS)
    grid.warn_of_unused([*line.columns, column])
    values = numbers.read_numbers(grid, column, keep_flagged=True) / numbers.kw_in(unit or "")
    samples = collect(grid, line, column, np.nan_to_num(values), "")
    samples = replace(samples, values=values[samples.line.rows])
    if len(empty := np.flatnonzero(np.isnan(samples.values[:-1]))):  # an empty last row only marks the end
        entry = int(empty[0])
        span = f"{samples.line.spell(entry)} to {samples.line.spell(entry + 1)}"
        grid.refuse(f"has no price from {span}; give every time its price", int(samples.line.rows[entry]))
    kind = kind_of_times(grid, samples.line)
    has_end = bool(np.isnan(samples.values[-1]))
    samples, bounds_s = _bounded(grid, samples, may_end_rows=kind != "elapsed" and not has_ranges)
    span_s = bounds_s[-1] - bounds_s[0] if has_end else bounds_s[-2] - bounds_s[0]
    is_daily = kind == "times of day" and bool(span_s == DAY_S if has_end else span_s <= DAY_S)
    prices = samples.values[: len(bounds_s) - 1]
    if is_daily:
        is_inside = bounds_s[:-1] < bounds_s[0] + DAY_S  # a row at 24:00 is the next day's first
        bounds_s, prices = np.append(bounds_s[:-1][is_inside], bounds_s[0] + DAY_S), prices[is_inside]
    named = _CURRENCY.search(f"{source.unit or ''} {grid.headings[column]} {grid.cells(column)[0]} {signs}")
    currency = (named[0] if named else "") if unit else None
    reading = f"prices are for a {unit}" if unit else "it names no unit, so a saving is only a percentage"
    note = samples.noting(reading + "; they repeat every day" * is_daily).note
    bounds_s = bounds_s - bounds_s[0] * (kind != "elapsed")
    return PriceTable(bounds_s, prices, currency, kind, samples.line.clock_s, is_daily, note)


def _without_signs(grid: Grid) -> tuple[Grid, str]:
    """The table with "$0.30" as "0.30", and the currency's sign that its cells had."""
    shapes = (cell for c in range(len(grid.headings)) for cell in grid.cells(c).distinct(by_shape=True)[0])
    signs = {found[2] for cell in shapes if (found := _WITH_SIGN.fullmatch(cell))}
    if len(signs) > 1:
        grid.refuse(f"has prices in {' and '.join(sorted(signs))}; keep to one currency")
    return respelled(grid, lambda cell: _WITH_SIGN.sub(r"\1\3", cell), _SIGNS) if signs else grid, "".join(
        signs
    )


def _bounded(grid: Grid, samples: Samples, may_end_rows: bool) -> tuple[Samples, Floats]:
    """With each row at its beginning, and the bounds of the rows that have a price."""
    if np.isnan(samples.values[-1]) and not (
        may_end_rows and lengths_before_s(grid, samples.line) is not None
    ):
        return samples, samples.line.time_s
    line, gaps_s = samples.line, np.diff(samples.line.time_s)
    lengths_s = lengths_before_s(grid, line) if may_end_rows else None
    # A few rows may mark where a tariff changes, however far apart. A regular table may not break off.
    is_regular = len(gaps_s) > 10 and np.mean(gaps_s == line.spacing_s) > 0.8
    missing = gaps_s > (lengths_s[1:] if lengths_s is not None else line.spacing_s if is_regular else np.inf)
    if missing.any() or np.isnan(samples.values[-1]):
        entry = int(missing.argmax()) if missing.any() else len(gaps_s) - 1
        grid.refuse(f"{samples.describe_gap(entry)}; give every time its price", int(line.rows[entry]))
    if lengths_s is not None:
        samples = from_ends(samples, lengths_s)
    last_s = gaps_s[-1] if lengths_s is None else lengths_s[-1]
    return samples, np.append(samples.line.time_s, samples.line.time_s[-1] + last_s)
