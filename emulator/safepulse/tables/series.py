"""Regulation signals and records of power or of switching."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.scenario.source import Source
from safepulse.tables import numbers
from safepulse.tables.grid import Grid, read_grid
from safepulse.tables.numbers import KW_IN, PERCENT, POWER_UNITS, Floats
from safepulse.tables.samples import Samples, collect
from safepulse.tables.timeline import Timeline, find_time_columns, read_timeline

LONG_GAP_ROWS = 10
_LARGEST_SIGNAL = 1.5  # real ones stray a little past 1


@dataclass(frozen=True)
class Series:
    time_s: Floats  # elapsed times keep their own zero; dates count from the first row
    values: Floats
    unit: str
    note: str


@dataclass(frozen=True)
class Switching:
    devices: dict[str, tuple[Floats, NDArray[np.bool_]]]
    on_kw: dict[str, float] | None  # where the states were powers
    note: str


def _elapsed_s(line: Timeline) -> Floats:
    return line.time_s - line.time_s[0] if line.is_dated else line.time_s


def to_series(grid: Grid, samples: Samples, unit: str, gaps: list[int]) -> Series:
    if gaps:
        grid.refuse(
            f"{samples.describe_gap(gaps[0])}; fill the gap, or keep one side of it",
            int(samples.line.rows[gaps[0]]),
        )
    return Series(_elapsed_s(samples.line), samples.values, unit, samples.note)


def long_gaps(samples: Samples) -> list[int]:
    return samples.long_gaps(LONG_GAP_ROWS * samples.line.spacing_s)


def read_kw(
    grid: Grid, line: Timeline, what: str, heading: str, units: dict[str, str], allow_steps: bool
) -> tuple[Samples, str]:
    column = grid.choose(what, [heading], line.columns)
    unit = numbers.read_unit(grid, column, units) or numbers.ask_for_unit(grid, column, units)
    values = numbers.read_numbers(grid, column) * KW_IN.get(unit, 1)
    return collect(grid, line, column, values, unit, allow_steps), "%" if unit == "%" else "kW"


def read_target(source: Source) -> Series:
    """Where release 1.0 had it."""
    from safepulse.tables import target

    return target.read_target(source)


def read_power(source: Source) -> Series:
    grid = read_grid(source)
    line = read_timeline(grid, find_time_columns(grid))
    samples, unit = read_kw(grid, line, "power", r"(power|load|demand)( [kmg]?w)?", POWER_UNITS, False)
    return to_series(grid, samples, unit, long_gaps(samples))


def read_signal(source: Source, interval_s: int = 2) -> Series:
    grid = read_grid(source)
    if columns := find_time_columns(grid):
        line = read_timeline(grid, columns)
    else:
        time_s = interval_s * np.arange(len(grid.rows), dtype=np.float64)
        line = Timeline([], np.arange(len(time_s)), time_s, time_s, False)
    column = grid.choose("signal", [r".*(signal|reg).*"], columns)
    unit = numbers.read_unit(grid, column, PERCENT) or ""
    values = numbers.read_numbers(grid, column) / (100 if unit else 1)
    mend = "a signal runs from -1 to 1; scale it, or set `unit` to %"
    numbers.check_range(grid, column, values, -_LARGEST_SIGNAL, _LARGEST_SIGNAL, mend)
    samples = collect(grid, line, column, values, unit)
    return to_series(grid, samples, "", long_gaps(samples))


def _records(grid: Grid, line: Timeline) -> tuple[dict[str, tuple[Floats, Floats]], int, str]:
    """Each device's times and values, a column that holds such values, and the layout in words."""
    time_s = _elapsed_s(line)
    names = grid.matching(r"(device|home|house|unit|thermostat|volunteer|meter)( (id|name|no))?|id|name")
    if not names:
        columns = [c for c in range(len(grid.headings)) if c not in line.columns and grid.has_data(c)]
        if not columns:
            grid.refuse("has no columns of on/off states")
        wide = {
            f"{grid.headings[c]} ({c + 1})": numbers.read_numbers(grid, c, True)[line.rows] for c in columns
        }
        return {name: (time_s, values) for name, values in wide.items()}, columns[0], "one a column"
    column = grid.choose("on/off state", [r".*(state|status|relay|on|power).*"], [*line.columns, names[0]])
    values = numbers.read_numbers(grid, column, True)[line.rows]
    devices, owners, counts = np.unique(np.array(grid.cells(names[0]))[line.rows], False, True, True)
    groups = np.split(np.argsort(owners, kind="stable"), np.cumsum(counts)[:-1])
    records = {str(name): (time_s[own], values[own]) for name, own in zip(devices, groups, strict=True)}
    return records, column, f"named in {grid.name(names[0])}, with states in {grid.name(column)}"


def read_switching(source: Source) -> Switching:
    grid = read_grid(source)
    is_long = any(re.fullmatch(r"(?i)device.{0,5}|id|name", heading) for heading in grid.headings)
    line = read_timeline(grid, find_time_columns(grid), in_runs=is_long)
    records, column, layout = _records(grid, line)
    records = {
        name: (t[np.isfinite(v)], v[np.isfinite(v)])
        for name, (t, v) in records.items()
        if np.isfinite(v).any()
    }
    are_states = all(np.isin(values, (0, 1)).all() for _, values in records.values())
    # Against the fleet's usual peak, so that a device that only ever draws standby power counts as off.
    threshold = 0.5 if are_states else 0.2 * np.median([values.max() for _, values in records.values()])
    devices = {name: (time_s, values > threshold) for name, (time_s, values) in records.items()}
    note = f"{source.file.name}: {len(devices):,} devices, {layout}, from {line.spell(0)} to {line.spell(-1)}"
    if are_states:
        return Switching(devices, None, note)
    unit = numbers.read_unit(grid, column, POWER_UNITS) or numbers.ask_for_unit(grid, column, POWER_UNITS)
    on_kw = {
        name: float(records[name][1][on].mean() * KW_IN[unit])
        for name, (_, on) in devices.items()
        if on.any()
    }
    return Switching(devices, on_kw, f"{note}; on above {threshold:g} {unit}")
