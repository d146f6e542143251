"""One home's log: indoor and outdoor temperature, with what the equipment did or what it drew."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import intervals, numbers
from safepulse.tables.grid import Grid
from safepulse.tables.layouts import read_grid
from safepulse.tables.layouts.homes import HOME_ASSISTANT
from safepulse.tables.log_states import read_running
from safepulse.tables.long import find_names_column, one_series
from safepulse.tables.numbers import ENERGY_UNITS, POWER_OR_ENERGY, TEMPERATURE_UNITS, Floats
from safepulse.tables.power import (
    LONGEST_SILENCE_S,
    MOST_STEPS,
    POWER_HEADING,
    read_power_unit,
)
from safepulse.tables.samples import step_means
from safepulse.tables.source import Source
from safepulse.tables.stamps import is_in_utc
from safepulse.tables.timeline import Timeline, read_timeline
from safepulse.tables.weather import read_weather
from safepulse.units import format_duration
from safepulse_device.errors import InputError

_POWER = rf".*\b(power|energy|{'|'.join(POWER_OR_ENERGY)})\b.*"
_OUTDOOR = r".*\b(out ?door|outside|exterior|external|t ?out|temp\w* out|out temp|oat\b|dry ?bulb).*"
_INDOOR = (  # the likeliest first
    r".*\b(current temp|t ctrl).*",
    r".*\b(in ?door|inside|interior|t ?in\b|temp\w* in( [cf])?$|in temp).*",
    r".*\b(thermostat|room|zone)\b.*temp.*",
    r".*temp.*",
)
_NO_TEMPERATURE = r".*(humid|\brh\b|\bset|target|wind|dew|feels|offset|unit\b|%).*"
_RAN = {"cool": "cooling", "heat": "heating", "backup": "backup heat", "on": "running"}
_RANGES_C = {"indoor": (-10, 50), "outdoor": (-90, 65)}
_SHORTEST_STEP_S, _UNEVEN_STEP_S = 60, 300
_LONGEST_OUTDOOR_GAP_S = 3 * 3600


@dataclass(frozen=True)
class Log:
    """At even steps, with NaN in the gaps. A temperature is at a step's start, and the rest are its means."""

    name: str
    clock_s: Floats
    step_s: int
    indoor_c: Floats
    outdoor_c: Floats
    # The share of each step, by "cool", "heat" and "backup", or by "on" if the log does not say which
    running: dict[str, Floats]
    power_kw: Floats | None
    note: str = ""

    def only(self, wanted: NDArray[np.bool_]) -> "Log":
        """With gaps in place of the other steps."""

        def kept(values: Floats) -> Floats:
            return np.where(wanted, values, np.nan)

        return replace(
            self,
            indoor_c=kept(self.indoor_c),
            outdoor_c=kept(self.outdoor_c),
            running={name: kept(share) for name, share in self.running.items()},
            power_kw=None if self.power_kw is None else kept(self.power_kw),
        )


def _grid(source: Source) -> tuple[Grid, list[int]]:
    """The table and its columns of times. In Home Assistant's, each entity and attribute becomes a column."""
    if (grid := read_grid(source)).layout == HOME_ASSISTANT:
        (entities, ids), columns = grid.cells(1).distinct(), {grid.headings[0]: grid.cells(0)}
        cells = {c: grid.cells(c).respelled(lambda cell: cell or "unavailable") for c in (2, 3, 4)}
        for at, entity in enumerate(entities):
            for column in (3, 4) if entity.startswith("climate.") else (2,):
                name = entity + f" {grid.headings[column]}" * (column > 2)
                columns[name] = replace(cells[column], sizes=cells[column].sizes * (ids == at))
        grid = grid.with_only(columns, names_column=None, usual="(?!)")
    return intervals.with_clock_hours(grid)


def _is_even(grid: Grid, line: Timeline) -> bool:
    """As opposed to a log with a row for each change, however regularly the changes come."""
    if grid.layout == HOME_ASSISTANT:
        return False
    gaps_s = np.diff(np.unique(line.time_s))
    return bool(np.mean(np.abs(gaps_s - line.spacing_s) <= 0.1 * line.spacing_s) > 0.8)


def _readings(grid: Grid, line: Timeline, column: int, values: Floats) -> tuple[Floats, Floats, float]:
    """Times and values, and how long a value may stand. Among changes, an empty cell is no change."""
    if _is_even(grid, line):
        return line.time_s, values[line.rows], 1.5 * line.spacing_s
    is_filled = grid.cells(column).sizes[line.rows] > 0
    return line.time_s[is_filled], values[line.rows][is_filled], LONGEST_SILENCE_S


def _sampled(time_s: Floats, values: Floats, longest_s: float, at_s: Floats) -> Floats:
    time_s, values = time_s[np.isfinite(values)], values[np.isfinite(values)]
    before, after = np.searchsorted(time_s, at_s, "right") - 1, np.searchsorted(time_s, at_s)
    gaps_s = np.append(time_s, np.inf)[after] - np.append(time_s, -np.inf)[before]
    return np.where(gaps_s <= longest_s, np.interp(at_s, time_s, values), np.nan)


def _temperature_column(grid: Grid, side: str, name: str | None, taken: list[int]) -> int:
    if name:
        return grid.named(name, f"{side}_column")
    others = {*taken, *grid.matching(_NO_TEMPERATURE), *grid.matching(_POWER)}
    fitting = [
        [c for c in grid.matching(p) if c not in others]
        for p in (_INDOOR if side == "indoor" else [_OUTDOOR])
    ]
    found = next(filter(None, (list(filter(grid.has_data, some)) for some in fitting)), [])
    if len(found) > 1:
        grid.refuse(f"the {side} temperature could be {grid.listed(found)}; name one with `{side}_column`")
    if found:
        return found[0]
    elsewhere = "give the weather of those days with `weather`"
    if side == "outdoor" and (empty := [c for c in fitting[0] if not grid.cells(c).sizes.any()]):
        grid.refuse(f"{grid.name(empty[0])} is empty; {elsewhere}")
    mend = f"name it with `{side}_column`" + f", or {elsewhere}" * (side == "outdoor")
    return grid.refuse(f"has no {side} temperature among {grid.listed(range(len(grid.headings)))}; {mend}")


def _temperatures_c(grid: Grid, columns: dict[str, int]) -> tuple[dict[str, Floats], list[str]]:
    """No room is as warm as 50 °C or as cold as 50 °F for long, so indoor values show their own unit."""
    grid = grid.asking(unit=None)
    found, notes, unit = {}, [], ""
    for side, column in columns.items():
        values = numbers.read_amounts(grid, column)
        if not np.isfinite(values).any():
            grid.refuse(f"has no values in {grid.name(column)}")
        unit = unit or ("°C", "°F", "K")[int(np.searchsorted([45, 200], np.nanmedian(values)))]
        unit = numbers.read_unit(grid, column, TEMPERATURE_UNITS) or unit
        found[side] = numbers.to_celsius(values, unit)
        mend = (
            f"no {side} temperature is that in {unit}; empty the cell, or put the right unit in the heading"
        )
        numbers.check_range(grid, column, found[side], *_RANGES_C[side], mend)
        notes.append(f"{side} {grid.name(column)} in {unit}")
    return found, notes


def _power_kw(grid: Grid, line: Timeline, column: int, edges_s: Floats) -> tuple[Floats, str]:
    unit = read_power_unit(grid, column, {})
    values = numbers.read_amounts(grid, column) * numbers.kw_in(unit)
    if not (is_known := np.isfinite(values[line.rows])).any():
        grid.refuse(f"has no values in {grid.name(column)}")
    if unit in ENERGY_UNITS.values():
        if (
            np.mean(np.diff(values[line.rows][is_known], prepend=0) < 0) < 0.005
        ):  # it may start again each month
            grid.refuse(f"{grid.name(column)} looks like a meter's running total; give each row's own energy")
        line = intervals.own_rows(line, values)
        values[line.rows] *= 3600 / intervals.row_lengths_s(grid, line, column)
    means_kw = step_means(*_readings(grid, line, column, values), edges_s)
    return means_kw, f"power {grid.name(column)} in {unit}"


@contextmanager
def _asking_for(**options: str) -> Iterator[None]:
    """A second file's questions name its own options."""
    try:
        yield
    except InputError as error:
        raise InputError(
            re.sub(f"`({'|'.join(options)})`", lambda key: f"`{options[key[1]]}`", str(error))
        ) from None


def _meter_kw(meter: Source, log_line: Timeline, edges_s: Floats) -> tuple[Floats, str, bool]:
    """And its note, and whether its times are UTC."""
    grid, times = _grid(meter)
    grid, column = one_series(grid, times, "equipment's power", [POWER_HEADING, _POWER])
    line = intervals.from_beginnings(grid, read_timeline(grid, times, dates_matter=True))
    first_s = max(line.clock_s[0], log_line.clock_s[0])
    if first_s >= min(line.clock_s[-1], log_line.clock_s[-1]):
        grid.refuse(
            f"runs {line.span}, but the log {log_line.span}; give the meter's file for the log's days"
        )
    # Each file counts daylight saving from its own first row.
    own_s, wanted_s = ((e.time_s - e.clock_s)[np.argmax(e.clock_s >= first_s)] for e in (line, log_line))
    power_kw, note = _power_kw(grid, replace(line, time_s=line.time_s + wanted_s - own_s), column, edges_s)
    return power_kw, grid.note(note), is_in_utc(grid, times)


def read_log(
    source: Source,
    meter: Source | None = None,
    indoor_column: str | None = None,
    outdoor_column: str | None = None,
    weather: Source | None = None,
) -> Log:
    """`source.column` names the running state or the power. `meter` and `weather` are on the same clock."""
    grid, times = _grid(source)
    names = grid.names_column if grid.layout else find_names_column(grid, times)
    if names is not None and len(homes := grid.cells(names).distinct()[0]) > 1:
        mend = "give each a file of its own, or in a zip choose one with `sheet`"
        grid.refuse(f"has {len(homes)} series in {grid.name(names)}, such as {homes[0][:40]!r}; {mend}")
    line = intervals.from_beginnings(grid, read_timeline(grid, times, dates_matter=bool(meter or weather)))
    if not line.spacing_s:
        grid.refuse("needs rows at two times or more")
    step_s = round(line.spacing_s * np.ceil(_SHORTEST_STEP_S / line.spacing_s))
    step_s = step_s if _is_even(grid, line) else _UNEVEN_STEP_S
    if np.ptp(line.time_s) > MOST_STEPS * step_s:
        grid.refuse(f"runs {line.span}, which is too long; check those times")
    edges_s = np.arange(line.time_s[0], line.time_s[-1] + step_s + 1, step_s)
    clock_s = (
        edges_s[:-1] + (line.clock_s - line.time_s)[np.searchsorted(line.time_s, edges_s[:-1], "right") - 1]
    )

    columns = {} if weather else {"outdoor": _temperature_column(grid, "outdoor", outdoor_column, times)}
    taken = [*times, *(columns.values() or grid.matching(_OUTDOOR))]
    columns = {"indoor": _temperature_column(grid, "indoor", indoor_column, taken)} | columns
    temperatures_c, notes = _temperatures_c(grid, columns)
    for side, column in columns.items():
        time_s, values_c, longest_s = _readings(grid, line, column, temperatures_c[side])
        longest_s = max(2 * longest_s, _LONGEST_OUTDOOR_GAP_S * (side == "outdoor"))
        temperatures_c[side] = _sampled(time_s, values_c, longest_s, edges_s[:-1])
    others: list[tuple[str, bool]] = []  # each other file's note, and whether its times are UTC
    if weather:
        with _asking_for(column="outdoor_column", unit="weather_unit"):
            outdoors = read_weather(weather)
        temperatures_c["outdoor"] = outdoors.measured_c(clock_s)
        others.append((outdoors.note, outdoors.is_in_utc))
        if np.isnan(temperatures_c["outdoor"]).all():
            grid.refuse(
                f"runs {line.span}, but the weather {outdoors.samples.line.span}; give the log's days"
            )

    free = [column for column in range(len(grid.headings)) if column not in (*times, *columns.values())]
    powers = [column for column in grid.matching(_POWER) if column in free and grid.has_data(column)]
    states = [column for column in free if column not in powers]
    if source.column:
        named = grid.named(source.column, "column")
        is_power = named in powers or numbers.unit_in(source.unit or "", POWER_OR_ENERGY)
        powers, states = ([named], [c for c in states if c != named]) if is_power else (powers, [named])
    running: dict[str, Floats] = {}
    for name, column, shares in read_running(grid, line, states):
        means = step_means(*_readings(grid, line, column, shares), edges_s)
        running[name] = np.fmax(running.get(name, means), means)  # a second stage runs with the first
        notes.append(f"running {grid.name(column)}")

    power_kw = None
    if meter:
        with _asking_for(column="meter_column", unit="meter_unit"):
            power_kw, note, is_utc = _meter_kw(meter, line, edges_s)
        others.append((note, is_utc))
    elif len(powers) > 1:
        grid.refuse(f"the equipment's power could be {grid.listed(powers)}; name one with `column`")
    elif powers:
        power_kw, note = _power_kw(grid, line, powers[0], edges_s)
        notes.append(note)
    elif not running:
        grid.refuse(
            f"has no running state or power among {grid.listed(range(len(grid.headings)))}; "
            "name it with `column` (and a power's `unit`), or give a file of the power with `meter`"
        )
    is_utc, every = is_in_utc(grid, times), f" of {format_duration(step_s)}" * (step_s == line.spacing_s)
    if any(other_is_utc != is_utc for _, other_is_utc in others):
        grid.warnings.append("only some of these files say that their times are UTC, and none is converted")
    note = f"{', '.join(dict.fromkeys(notes))}; {len(line.rows):,} rows{every} {line.span}{' UTC' * is_utc}"
    hours = {name: np.nansum(running[name]) * step_s / 3600 for name in _RAN if name in running}
    note += "; " * bool(hours) + ", ".join(
        f"{round(ran, 2):,g} h of {_RAN[name]}" for name, ran in hours.items()
    )
    note = "\n".join([grid.note(note), *(other for other, _ in others)])
    indoor_c, outdoor_c = temperatures_c.values()
    return Log(source.file.name, clock_s, step_s, indoor_c, outdoor_c, running, power_kw, note)
