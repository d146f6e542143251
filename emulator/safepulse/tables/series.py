"""Regulation signals and records of power. Release 1.0 had the readers of targets and volunteers here too."""

import numpy as np

from safepulse.tables import numbers
from safepulse.tables.intervals import with_clock_hours
from safepulse.tables.layouts import read_grid
from safepulse.tables.long import one_series
from safepulse.tables.power import is_of_changes, read_power_samples
from safepulse.tables.samples import Series as Series
from safepulse.tables.samples import collect
from safepulse.tables.source import Source
from safepulse.tables.switching import Switching as Switching
from safepulse.tables.switching import read_switching as read_switching
from safepulse.tables.target import read_target as read_target
from safepulse.tables.timeline import evenly_spaced, read_timeline

_LARGEST_SIGNAL = 1.5  # real ones stray a little past 1


def read_power(source: Source) -> Series:
    grid, samples = read_power_samples(source)
    may_hold = bool(np.diff(samples.values).all()) and not is_of_changes(grid, samples.line)
    mend = "; if a value holds until it changes, head the times 'changed'"
    return samples.as_series(grid, "kW", samples.long_gaps(), mend * may_hold)


def read_signal(source: Source, interval_s: int = 2) -> Series:
    grid, columns = with_clock_hours(read_grid(source))
    grid, column = one_series(grid, columns, "signal", [r".*(signal|reg).*"], can_add=False)
    line = read_timeline(grid, columns) if columns or source.interval else evenly_spaced(grid, interval_s)
    grid.warn_of_unused([*columns, column])
    unit = numbers.read_unit(grid, column, numbers.PERCENT) or ""
    values = numbers.read_numbers(grid, column) / (100 if unit else 1)
    mend = "a signal runs from -1 to 1; scale it, or set `unit` to %"
    numbers.check_range(grid, column, values, -_LARGEST_SIGNAL, _LARGEST_SIGNAL, mend)
    samples = collect(grid, line, column, values, unit)
    return samples.as_series(grid, "", samples.long_gaps())
