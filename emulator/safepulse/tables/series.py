"""Regulation signals and records of power."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from safepulse.tables import numbers
from safepulse.tables.grid import Grid, read_grid
from safepulse.tables.intervals import from_beginnings, usual_length_s, with_clock_hours
from safepulse.tables.long import one_series
from safepulse.tables.numbers import ENERGY_UNITS, PERCENT, POWER_UNITS, Floats
from safepulse.tables.samples import Samples, collect
from safepulse.tables.source import Source
from safepulse.tables.switching import Switching as Switching
from safepulse.tables.switching import read_switching as read_switching
from safepulse.tables.timeline import Timeline, check_is_local, evenly_spaced, read_timeline

POWER_HEADING = r"(power|load|demand)( [kmg]?w)?|[kmg]w"
_ENERGY_HEADING = r"(energy|usage|consumption|load)( [kmg]?wh)?|[kmg]wh"
NOT_POWER = r"\b(price|cost|tariff|lb?mp|eur|usd|gbp|reactive|[km]?varh?)\b"
_MISSING_CODES = (-999, -999.9, -9999, -9999.9, -99999, -999999)
_RUNNING_TOTAL = r"(.* )?(cumulative|register|lifetime|running total)( .*)?"
LONG_GAP_ROWS = 10
_LARGEST_SIGNAL = 1.5  # real ones stray a little past 1


@dataclass(frozen=True)
class Series:
    time_s: Floats  # elapsed times keep their own zero; dates count from the first row
    values: Floats
    unit: str
    note: str


def to_series(grid: Grid, samples: Samples, unit: str, gaps: list[int]) -> Series:
    if gaps:
        grid.refuse(
            f"{samples.describe_gap(gaps[0])}; fill the gap, or keep one side of it",
            int(samples.line.rows[gaps[0]]),
        )
    return Series(samples.line.elapsed_s, samples.values, unit, samples.note)


def long_gaps(samples: Samples) -> list[int]:
    return samples.long_gaps(LONG_GAP_ROWS * samples.line.spacing_s)


def read_power_unit(grid: Grid, line: Timeline, column: int, others: Mapping[str, str]) -> str:
    """A unit of power, of energy in each row, or one of `others`."""
    units = {**POWER_UNITS, **ENERGY_UNITS, **others}
    is_ours = grid.headings[column] in ("power_kw", "delta_kw")  # as in power.csv, which leaves no doubt
    unit = numbers.read_unit(grid, column, units) or numbers.ask_for_unit(grid, column, units)
    grid.warn_of_unused([*line.columns, column], [] if is_ours else numbers.columns_in(grid, units))
    return unit


def read_target(source: Source) -> Series:
    """Where release 1.0 had it."""
    from safepulse.tables import target

    return target.read_target(source)


def read_power(source: Source) -> Series:
    grid, samples = read_power_samples(source)
    return to_series(grid, samples, "kW", long_gaps(samples))


def read_power_samples(source: Source, is_by_clock: bool = False) -> tuple[Grid, Samples]:
    """In kW, with whatever gaps the table has. `is_by_clock` is for rows that are placed by local dates."""
    grid, columns = with_clock_hours(read_grid(source))
    grid, column = one_series(grid, columns, "power", [POWER_HEADING, _ENERGY_HEADING], NOT_POWER)
    line = from_beginnings(grid, read_timeline(grid, columns, dates_matter=is_by_clock))
    if is_by_clock:
        check_is_local(grid, columns)
    unit = read_power_unit(grid, line, column, {})
    values = numbers.read_numbers(grid, column)
    is_code = np.isin(values, _MISSING_CODES)
    if is_code.any() and not (values[~is_code] < 0).any():  # a feeder that exports may really read so
        grid.warnings.append(f"{values[is_code][0]:g} is taken for a missing value")
        values[is_code] = np.nan
    samples = collect(grid, line, column, values * numbers.kw_in(unit), unit)
    if unit in ENERGY_UNITS.values():
        rises_kwh = np.diff(samples.values)
        # A few rows may rise by chance, but hardly by such tiny shares of themselves.
        is_telling = len(rises_kwh) >= 24 or (
            len(rises_kwh) > 2 and rises_kwh.max() < samples.values[0] / 2000
        )
        only_rises = is_telling and rises_kwh.min() >= 0 and np.mean(rises_kwh > 0) > 0.5
        if only_rises or column in grid.matching(_RUNNING_TOTAL):
            grid.refuse(f"{grid.name(column)} looks like a meter's running total; give each row's own energy")
        length_s = usual_length_s(grid, line)
        samples = replace(samples, values=samples.values * 3600 / length_s)
        samples = samples.noting(f"each row is the energy of {length_s:g} s")
    return grid, samples


def read_signal(source: Source, interval_s: int = 2) -> Series:
    grid, columns = with_clock_hours(read_grid(source))
    grid, column = one_series(grid, columns, "signal", [r".*(signal|reg).*"], can_add=False)
    line = read_timeline(grid, columns) if columns or source.interval else evenly_spaced(grid, interval_s)
    grid.warn_of_unused([*columns, column])
    unit = numbers.read_unit(grid, column, PERCENT) or ""
    values = numbers.read_numbers(grid, column) / (100 if unit else 1)
    mend = "a signal runs from -1 to 1; scale it, or set `unit` to %"
    numbers.check_range(grid, column, values, -_LARGEST_SIGNAL, _LARGEST_SIGNAL, mend)
    samples = collect(grid, line, column, values, unit)
    return to_series(grid, samples, "", long_gaps(samples))
