"""Outdoor temperature and sun: a known layout, or any table of time and temperature."""

import calendar
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import numbers
from safepulse.tables.dates import DAY_S, NO_YEAR, as_date
from safepulse.tables.grid import IN_UTC, Grid, words
from safepulse.tables.intervals import with_clock_hours
from safepulse.tables.layouts import read_grid
from safepulse.tables.long import one_series
from safepulse.tables.numbers import TEMPERATURE_UNITS, Floats
from safepulse.tables.samples import Samples, collect, locate_s
from safepulse.tables.source import Source
from safepulse.tables.stamps import check_is_local
from safepulse.tables.sun import read_sun
from safepulse.tables.timeline import read_timeline
from safepulse_device.errors import InputError

_HEADINGS = (
    r".*dry ?bulb.*",
    r".*(outdoor|outside|ambient|air temp).*",
    r".*temp.*|t(air|out|2m|mp[cf])?( .*)?",
)
_OUTDOORS = r"outdoor|outside|ambient|exterior|external"
_OTHER_QUANTITIES = (
    r"dew|wet|apparent|feels|soil|ground|indoor|inside|source|uncert|flag|humid|wind|rain|press|water|coil"
    r"|discharge|suction|refrigerant|compressor|radiat|irradia|\b(ghi|dni|dhi)\b"
    rf"|set ?point|^(?!.*({_OUTDOORS})).*\b(inlet|outlet|mains|tank|room|zone|supply|return|attic|basement"
    r"|bedroom|kitchen|garage|interior|internal|cell|module|panel|surface|sea|pool|boiler|fridge|freezer|cpu"
    r"|battery|set|thermostat)\b"
)
# A heading of these words alone cannot be the temperature of something else.
_PLAIN_WORDS = (
    r"temp\w*|t(air|out|amb|2m|avg|mp[cf]?)?|air|out|oat|db|\d+m?|m|deg(rees?)?|in|mean|avg|average|hourly"
    r"|value|state|observed|forecast|weather|luft\w*|" + "|".join(TEMPERATURE_UNITS)
)
_INDOOR_SIGNS = r"(.* )?(pir|motion|occupancy|co2|set ?point|thermostat|hvac)( .*)?"
_MISSING_CODES = (99.9, 999, 999.9, 9999, 9999.9, -99, -99.9, -999, -9900, -9999)
_COLDEST_C, _HOTTEST_C = -90, 65
_LONG_GAP_S = 6 * 3600  # a straight line across more would miss a day's peak
_YEAR_S = 365 * DAY_S
_SPELL_S = 7 * DAY_S


@dataclass(frozen=True)
class Weather:
    file: Path
    samples: Samples
    sun: Samples | None = None

    @property
    def note(self) -> str:
        return (self.samples.noting(self.sun.note) if self.sun else self.samples).note

    @property
    def is_whole_year(self) -> bool:
        """About a year or more, with no gap that could hide a heat wave or a cold spell."""
        time_s = self.samples.line.time_s
        return float(np.ptp(time_s)) >= _YEAR_S - _SPELL_S and not self.samples.long_gaps(_SPELL_S)

    @property
    def is_in_utc(self) -> bool:
        return IN_UTC in self.samples.note

    @cached_property
    def clock_changes(self) -> list[tuple[float, int]]:
        """When its clock jumps for daylight saving, and by how many seconds."""
        line = self.samples.line
        jumps_s = np.rint(np.diff(line.clock_s - line.time_s))
        return [(float(line.time_s[entry + 1]), int(jumps_s[entry])) for entry in np.flatnonzero(jumps_s)]

    @property
    def _year_s(self) -> int:
        return _YEAR_S + DAY_S * calendar.isleap(as_date(self.samples.line.clock_s[0]).year)

    @property
    def _wraps(self) -> bool:
        line = self.samples.line
        return line.is_typical and float(np.ptp(line.time_s)) + 2 * line.spacing_s >= self._year_s

    def _span(self) -> str:
        return f"{self.file} runs {self.samples.line.span}"

    def offset_s(self, start: str | None) -> float:
        """Where time 0 of the run is, in the times that `temperature_c` takes."""
        line = self.samples.line
        if start is None:
            return float(line.time_s[0] // DAY_S * DAY_S if self._wraps else line.time_s[0])
        if (found_s := locate_s(line, start)) is None:
            raise InputError(f"start: {start!r} is not in the weather; {self._span()}")
        return found_s

    def year(self, start: str) -> int:
        """The one whose calendar the run follows. In a year that stands for any, only a leap day counts."""
        line = self.samples.line
        year = as_date(self.offset_s(start)).year if line.is_dated else NO_YEAR
        return NO_YEAR if line.is_typical and not calendar.isleap(year) else year

    def _at(self, samples: Samples, time_s: NDArray[Any]) -> Floats:
        """A typical year comes round again. Any other file is held level beyond its ends."""
        times_s, values = samples.line.time_s, samples.values
        if self._wraps:
            time_s = times_s[0] + (time_s - times_s[0]) % self._year_s
            times_s, values = np.append(times_s, times_s[0] + self._year_s), np.append(values, values[0])
        found: Floats = np.interp(time_s, times_s, values)
        return found

    def temperature_c(self, time_s: NDArray[Any]) -> Floats:
        return self._at(self.samples, time_s)

    def measured_c(self, clock_s: Floats) -> Floats:
        """At dates and times of another record, and NaN where the file does not have them."""
        line = self.samples.line
        if not line.has_year:
            raise InputError(
                f"{self.file}: is a typical year, or has no dates with a year; "
                "give the weather that was measured on the record's days"
            )
        order = np.argsort(line.clock_s, kind="stable")
        known_s = line.clock_s[order]
        gaps_s = np.diff(known_s, prepend=-np.inf, append=np.inf)[np.searchsorted(known_s, clock_s)]
        is_near = np.abs(clock_s - clock_s.clip(known_s[0], known_s[-1])) <= min(line.spacing_s, 3600)
        is_known = np.where(np.isinf(gaps_s), is_near, gaps_s <= _LONG_GAP_S)
        return np.where(is_known, np.interp(clock_s, known_s, self.samples.values[order]), np.nan)

    def sun_w_per_m2(self, time_s: NDArray[Any]) -> Floats:
        """Global horizontal irradiance."""
        if self.sun is None:
            raise ValueError("the weather was read without its sun; pass with_sun=True to read_weather")
        return self._at(self.sun, time_s)

    def check_covers(self, offset_s: float, duration_s: int) -> None:
        line, end_s = self.samples.line, offset_s + duration_s
        if not self._wraps and end_s > line.time_s[-1] + line.spacing_s:
            raise InputError(f"the run ends after the weather does; {self._span()}")
        longest_s = max(_LONG_GAP_S, 1.5 * line.spacing_s)
        for samples in filter(None, (self.samples, self.sun)):
            for entry in samples.long_gaps(longest_s):
                if samples.line.time_s[entry] < end_s and samples.line.time_s[entry + 1] > offset_s:
                    raise InputError(
                        f"{self.file}: {'its sun ' * (samples is self.sun)}{samples.describe_gap(entry)}; "
                        "fill the gap, or move `start`"
                    )
        if self.sun:
            first_s, last_s = self.sun.line.time_s[[0, -1]]
            if max(first_s - offset_s, min(end_s, line.time_s[-1]) - last_s) > longest_s:
                raise InputError(
                    f"{self.file}: has sun only {self.sun.line.span}; "
                    "fill the empty cells, with 0 at night, or move `start`"
                )


def _check_is_outdoors(grid: Grid, column: int, times: list[int]) -> None:
    heading = words(grid.headings[column])
    is_plain = all(re.fullmatch(_PLAIN_WORDS, word) for word in heading.split())
    if grid.source.column or re.search(f"{_OUTDOORS}|dry ?bulb", heading):
        return
    named = grid.matching(rf"({_OUTDOORS}) (air )?temp.*")
    if named and "weather" not in heading and not any(map(grid.has_data, named)):
        grid.refuse(
            f"{grid.name(named[0])} is empty; if {grid.name(column)} is outdoors too, name it with `column`"
        )
    if grid.layout:
        return
    if is_plain:
        if signs := grid.matching(_INDOOR_SIGNS):
            grid.warnings.append(
                f"beside {grid.listed(signs)}, {grid.name(column)} may be a room's temperature"
            )
        return
    if any(grid.has_data(other) for other in range(len(grid.headings)) if other not in (column, *times)):
        listed = grid.listed(range(len(grid.headings)))
        grid.refuse(f"none of {listed} is plainly the outdoor temperature; if one is, name it with `column`")
    grid.warnings.append(f"{grid.name(column)} is taken for the outdoor temperature, as the only column")


def _unit_from_values(values: Floats) -> str | None:
    """Where only one unit can explain them."""
    middle = np.nanmedian(values) if np.isfinite(values).any() else 0
    return "K" if middle > 200 else "°F" if middle > _HOTTEST_C else None


def read_weather(source: Source, with_sun: bool = False) -> Weather:
    """The sun is read only on request, so that a file with a faulty one, or none, gives temperatures."""
    grid, columns = with_clock_hours(read_grid(source))
    grid, column = one_series(
        grid, columns, "outdoor temperature", _HEADINGS, _OTHER_QUANTITIES, can_add=False
    )
    line = read_timeline(grid, columns, dates_matter=True)
    check_is_local(grid, columns)
    _check_is_outdoors(grid, column, columns)
    values, unit = numbers.read_amounts(grid, column), numbers.read_unit(grid, column, TEMPERATURE_UNITS)
    grid.warn_of_unused([*columns, column], grid.matching(rf".*({_OUTDOORS}).* temp.*"))
    is_real = (values == 99.9) & (unit != "°C")  # a hot day in Fahrenheit
    values[np.isin(numbers.read_numbers(grid, column), _MISSING_CODES) & ~is_real] = np.nan
    unit = unit or _unit_from_values(values) or numbers.ask_for_unit(grid, column, TEMPERATURE_UNITS)
    values_c = numbers.to_celsius(values, unit)
    numbers.check_range(
        grid, column, values_c, _COLDEST_C, _HOTTEST_C, f"no weather is that in {unit}; check `unit`"
    )
    sun = read_sun(grid, line) if with_sun else None
    return Weather(source.file, collect(grid, line, column, values_c, unit), sun)
