"""A record of power, or of each row's energy."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from safepulse.tables import intervals, numbers
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid
from safepulse.tables.layouts import read_grid
from safepulse.tables.long import one_series
from safepulse.tables.numbers import ENERGY_UNITS, POWER_OR_ENERGY, Floats
from safepulse.tables.samples import Samples, collect, step_means
from safepulse.tables.source import Source
from safepulse.tables.stamps import check_is_local
from safepulse.tables.timeline import Timeline, read_timeline

POWER_HEADING = r"(power|load|demand)( [kmg]?w)?|[kmg]w"
_ENERGY_HEADING = r"(energy|usage|consumption|load)( [kmg]?wh)?|[kmg]wh"
NOT_POWER = r"\b(price|cost|tariff|lb?mp|eur|usd|gbp|reactive|[km]?varh?)\b"
_MISSING_CODES = (-999, -999.9, -9999, -9999.9, -99999, -999999)
_STEPS_S = (1, 2, 5, 10, 15, 30, 60)
LONGEST_SILENCE_S = DAY_S  # of a log that has a row only when something changes
MOST_STEPS = 2_000_000


def is_of_changes(grid: Grid, line: Timeline) -> bool:
    is_headed = {*line.columns} & {*grid.matching(r"(.* )?(changed|last updated)( .*)?")}
    return bool(is_headed and line.spacing_s and np.ptp(np.diff(line.time_s)) > 0.2 * line.spacing_s)


def read_power_unit(grid: Grid, column: int, others: Mapping[str, str]) -> str:
    """A unit of power, of energy in each row, or one of `others`."""
    units = {**POWER_OR_ENERGY, **others}
    return numbers.read_unit(grid, column, units) or numbers.ask_for_unit(grid, column, units)


def warn_of_other_powers(grid: Grid, line: Timeline, column: int, others: Mapping[str, str]) -> None:
    is_ours = grid.headings[column] in ("power_kw", "delta_kw")  # as in power.csv, which leaves no doubt
    alike = [] if is_ours else numbers.columns_in(grid, {**POWER_OR_ENERGY, **others})
    grid.warn_of_unused([*line.columns, column], alike)


def read_power_samples(source: Source, is_by_clock: bool = False) -> tuple[Grid, Samples]:
    """In kW, with whatever gaps the table has. `is_by_clock` is for even rows, placed by local dates."""
    grid, columns = intervals.with_clock_hours(read_grid(source))
    grid, column = one_series(grid, columns, "power", [POWER_HEADING, _ENERGY_HEADING], NOT_POWER)
    line = read_timeline(grid, columns, dates_matter=is_by_clock)
    if is_by_clock:
        check_is_local(grid, columns)
    unit, values = read_power_unit(grid, column, {}), numbers.read_amounts(grid, column)
    is_code, is_energy = np.isin(values, _MISSING_CODES), unit in ENERGY_UNITS.values()
    if is_code.any() and not (values[~is_code] < 0).any():  # a feeder that exports may really read so
        grid.warnings.append(f"{values[is_code][0]:g} is taken for a missing value")
        values[is_code] = np.nan
    values *= numbers.kw_in(unit)
    line = intervals.from_beginnings(grid, intervals.own_rows(line, values) if is_energy else line)
    holds, lengths_s = is_of_changes(grid, line) and not is_energy, np.zeros(len(values))
    if is_energy and line.spacing_s and np.isfinite(values).sum() > 1:
        intervals.check_is_no_total(grid, column, values[line.rows][np.isfinite(values)[line.rows]], "energy")
        lengths_s[line.rows] = intervals.row_lengths_s(grid, line, column, may_change=not is_by_clock)
    warn_of_other_powers(grid, line, column, {})
    samples = collect(grid, line, column, values, unit, allow_steps=holds)
    if is_energy:
        lengths_s = lengths_s[samples.line.rows]
        steps = [f"{step_s:g} s" for step_s in lengths_s[np.append(True, np.diff(lengths_s) != 0)][:4]]
        samples = replace(samples, values=samples.values * 3600 / lengths_s, lengths_s=lengths_s[:-1])
        samples = samples.noting(f"each row is the energy of {', then '.join(steps)}")
    return grid, _held(grid, line, values, samples) if holds else samples


def _held(grid: Grid, line: Timeline, values: Floats, samples: Samples) -> Samples:
    """A log of changes, as the even readings of a meter. A sensor may be silent while its hub restarts."""
    span_s = float(np.ptp(line.time_s))
    if span_s > MOST_STEPS * _STEPS_S[-1]:
        grid.refuse(f"runs {line.span}, which is too long; check those times")
    fitting_s = [step_s for step_s in _STEPS_S if span_s <= MOST_STEPS * step_s]
    step_s = max(step_s for step_s in fitting_s if step_s <= max(line.spacing_s, fitting_s[0]))
    edges_s = line.time_s[0] + step_s * np.arange(span_s // step_s + 2)
    means = step_means(line.time_s, values[line.rows], LONGEST_SILENCE_S, edges_s)
    time_s, latest = edges_s[:-1], np.searchsorted(line.time_s, edges_s[:-1], "right") - 1
    clock_s = time_s + (line.clock_s - line.time_s)[latest]
    even = replace(line, rows=line.rows[latest], clock_s=clock_s, time_s=time_s).keep(np.isfinite(means))
    if len(even.rows) < 2:
        return samples
    held = Samples(even, means[np.isfinite(means)], samples.note, _STEPS_S[-1])
    return held.noting(f"a value holds until it changes, and is averaged over each {step_s} s")
