"""Outdoor temperature: EPW, TMY3, NSRDB, or any table of time and temperature."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.scenario.source import Source
from safepulse.tables import numbers
from safepulse.tables.dates import DAY_S, NO_YEAR, as_date
from safepulse.tables.grid import Grid, read_grid, words
from safepulse.tables.numbers import TEMPERATURE_UNITS, Floats
from safepulse.tables.samples import Samples, collect, locate_s
from safepulse.tables.timeline import find_time_columns, read_timeline
from safepulse_device.errors import InputError

_HEADINGS = (r".*dry ?bulb.*", r".*(outdoor|outside|ambient|air temp).*", r".*temp.*|t(air|out|2m)?( .*)?")
_OTHER_QUANTITIES = (
    r"dew|wet|apparent|feels|soil|ground|indoor|inside|source|uncert|flag|humid|wind|rain|press"
)
_MISSING_CODES = (99.9, 999, 999.9, 9999, 9999.9, -99, -99.9, -999, -9900, -9999)
_COLDEST_C, _HOTTEST_C = -90, 65
_LONG_GAP_S = 6 * 3600  # a straight line across more would miss a day's peak
_YEAR_S = 365 * DAY_S


@dataclass(frozen=True)
class Weather:
    file: Path
    samples: Samples

    @property
    def note(self) -> str:
        return self.samples.note

    @property
    def _wraps(self) -> bool:
        line = self.samples.line
        return line.is_typical and float(np.ptp(line.time_s)) + 2 * line.spacing_s >= _YEAR_S

    def _span(self) -> str:
        return f"{self.file} runs from {self.samples.line.spell(0)} to {self.samples.line.spell(-1)}"

    def offset_s(self, start: str | None) -> float:
        """Where time 0 of the run is, in the times that `temperature_c` takes."""
        line = self.samples.line
        if start is None:
            return float(line.time_s[0] // DAY_S * DAY_S if self._wraps else line.time_s[0])
        if (found_s := locate_s(line, start)) is None:
            raise InputError(f"start: {start!r} is not in the weather; {self._span()}")
        return found_s

    def year(self, start: str) -> int:
        """The one whose calendar the run follows. A typical year has no 29 February."""
        line = self.samples.line
        return as_date(self.offset_s(start)).year if line.is_dated and not line.is_typical else NO_YEAR

    def temperature_c(self, time_s: NDArray[Any]) -> Floats:
        """A typical year comes round again. Any other file is held level beyond its ends."""
        times_s, values_c = self.samples.line.time_s, self.samples.values
        if self._wraps:
            time_s = times_s[0] + (time_s - times_s[0]) % _YEAR_S
            times_s, values_c = np.append(times_s, times_s[0] + _YEAR_S), np.append(values_c, values_c[0])
        found_c: Floats = np.interp(time_s, times_s, values_c)
        return found_c

    def check_covers(self, offset_s: float, duration_s: int) -> None:
        line = self.samples.line
        if not self._wraps and offset_s + duration_s > line.time_s[-1] + line.spacing_s:
            raise InputError(f"the run ends after the weather does; {self._span()}")
        for entry in self.samples.long_gaps(max(_LONG_GAP_S, 1.5 * line.spacing_s)):
            if line.time_s[entry] < offset_s + duration_s and line.time_s[entry + 1] > offset_s:
                raise InputError(
                    f"{self.file}: {self.samples.describe_gap(entry)}; fill the gap, or move `start`"
                )


def _unit_from_elsewhere(grid: Grid, values: Floats) -> str | None:
    """From NSRDB's two lines above the headings, or from values that only one unit can explain."""
    for names, units in zip(grid.titles, grid.titles[1:], strict=False):
        for name, unit in zip(names, units, strict=False):
            if words(name) == "temperature units":
                return numbers.unit_in(unit, TEMPERATURE_UNITS)
    middle = np.nanmedian(values) if np.isfinite(values).any() else 0
    return "K" if middle > 200 else "°F" if middle > _HOTTEST_C else None


def read_weather(source: Source) -> Weather:
    grid = read_grid(source)
    line = read_timeline(grid, find_time_columns(grid), dates_matter=True)
    column = grid.choose("outdoor temperature", _HEADINGS, line.columns, _OTHER_QUANTITIES)
    values, unit = numbers.read_numbers(grid, column), numbers.read_unit(grid, column, TEMPERATURE_UNITS)
    is_real = (values == 99.9) & (unit != "°C")  # a hot day in Fahrenheit
    values[np.isin(values, _MISSING_CODES) & ~is_real] = np.nan
    unit = unit or _unit_from_elsewhere(grid, values) or numbers.ask_for_unit(grid, column, TEMPERATURE_UNITS)
    values_c = numbers.to_celsius(values, unit)
    numbers.check_range(
        grid, column, values_c, _COLDEST_C, _HOTTEST_C, f"no weather is that in {unit}; check `unit`"
    )
    return Weather(source.file, collect(grid, line, column, values_c, unit))
