"""One home's log: indoor and outdoor temperature, with what the equipment did or what it drew."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import numbers
from safepulse.tables.cells import read_sheets
from safepulse.tables.grid import Grid, read_grid
from safepulse.tables.intervals import from_beginnings, usual_length_s, with_clock_hours
from safepulse.tables.layouts.plain import under
from safepulse.tables.log_states import read_running
from safepulse.tables.long import find_names_column, one_series
from safepulse.tables.numbers import ENERGY_UNITS, POWER_UNITS, TEMPERATURE_UNITS, Floats
from safepulse.tables.series import POWER_HEADING
from safepulse.tables.source import Source
from safepulse.tables.timeline import Timeline, read_timeline
from safepulse_device.errors import InputError

_UNITS = {**POWER_UNITS, **ENERGY_UNITS}
_HOME_ASSISTANT = "Home Assistant history"
_POWER = rf".*\b(power|energy|{'|'.join(_UNITS)})\b.*"
_OUTDOOR = r".*\b(out ?door|outside|exterior|external|t ?out|temp\w* out|out temp|oat\b|dry ?bulb).*"
_INDOOR = (  # the likeliest first
    r".*\b(current temp|t ctrl).*",
    r".*\b(in ?door|inside|interior|t ?in\b|temp\w* in( [cf])?$|in temp).*",
    r".*\b(thermostat|room|zone)\b.*temp.*",
    r".*temp.*",
)
_NO_TEMPERATURE = r".*(humid|\brh\b|\bset|target|wind|dew|feels|offset|unit\b|%).*"
_RANGES_C = {"indoor": (-10, 50), "outdoor": (-90, 65)}
_SHORTEST_STEP_S, _UNEVEN_STEP_S = 60, 300
_LONGEST_SILENCE_S = 24 * 3600  # of a log that has a row only when something changes
_LONGEST_OUTDOOR_GAP_S = 3 * 3600
_MOST_STEPS = 2_000_000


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
    """The table and its columns of times."""
    return with_clock_hours(_home_assistant(source) or read_grid(source))


def _home_assistant(source: Source) -> Grid | None:
    """Its history has a row for each change of each entity. Here, each entity and attribute is a column."""
    sheets, separator = read_sheets(source)
    sheet = Grid(source, separator, [], [], next(iter(sheets.values()), []))
    names = ("entity id", "state", "last (changed|updated)")
    if not (grid := under(sheet, *names)) or not grid.rows:
        return None
    entities, states, times = (grid.cells(grid.matching(name)[0]) for name in names)
    attributes = {grid.headings[c]: grid.cells(c) for c in grid.matching("current temperature|hvac action")}
    columns = {"last_changed": times}
    for entity in dict.fromkeys(entities):
        # A climate entity's state is its setting, and says nothing of whether it runs.
        for name, cells in (attributes if entity.startswith("climate.") else {"": states}).items():
            columns[f"{entity} {name}".strip()] = [
                (cell or "unavailable") if own == entity else ""
                for own, cell in zip(entities, cells, strict=True)
            ]
    rows = [(line, cells) for (line, _), *cells in zip(grid.rows, *columns.values(), strict=True)]
    return replace(grid, headings=list(columns), rows=rows, layout=_HOME_ASSISTANT)


def _is_even(grid: Grid, line: Timeline) -> bool:
    """As opposed to a log with a row for each change, however regularly the changes come."""
    if grid.layout == _HOME_ASSISTANT:
        return False
    gaps_s = np.diff(np.unique(line.time_s))
    return bool(np.mean(np.abs(gaps_s - line.spacing_s) <= 0.1 * line.spacing_s) > 0.8)


def _readings(grid: Grid, line: Timeline, column: int, values: Floats) -> tuple[Floats, Floats, float]:
    """Times and values, and how long a value may stand. Among changes, an empty cell is no change."""
    if _is_even(grid, line):
        return line.time_s, values[line.rows], 1.5 * line.spacing_s
    is_filled = np.array(grid.cells(column))[line.rows] != ""
    return line.time_s[is_filled], values[line.rows][is_filled], _LONGEST_SILENCE_S


def _step_means(time_s: Floats, values: Floats, longest_s: float, edges_s: Floats) -> Floats:
    """Each value holds until the next."""
    lengths_s = np.diff(time_s, append=time_s[-1] + min(longest_s / 1.5, edges_s[1] - edges_s[0]))
    is_known, ends_s = np.isfinite(values) & (lengths_s <= longest_s), time_s[0] + np.cumsum(lengths_s)
    total, known_s = (
        np.diff(np.interp(edges_s, [time_s[0], *ends_s], [0, *np.cumsum(np.where(is_known, each, 0))]))
        for each in (values * lengths_s, lengths_s)
    )
    return np.where(known_s > 0.7 * np.diff(edges_s), total / known_s.clip(1), np.nan)


def _sampled(time_s: Floats, values: Floats, longest_s: float, at_s: Floats) -> Floats:
    time_s, values = time_s[np.isfinite(values)], values[np.isfinite(values)]
    before, after = np.searchsorted(time_s, at_s, "right") - 1, np.searchsorted(time_s, at_s)
    gaps_s = np.append(time_s, np.inf)[after] - np.append(time_s, -np.inf)[before]
    return np.where(gaps_s <= longest_s, np.interp(at_s, time_s, values), np.nan)


def _temperature_column(grid: Grid, side: str, name: str | None, taken: list[int]) -> int:
    if name:
        return grid.named(name, f"{side}_column")
    others = {*taken, *grid.matching(_NO_TEMPERATURE), *grid.matching(_POWER)}
    for pattern in _INDOOR if side == "indoor" else [_OUTDOOR]:
        found = [
            column for column in grid.matching(pattern) if column not in others and grid.has_data(column)
        ]
        if len(found) > 1:
            grid.refuse(
                f"the {side} temperature could be {grid.listed(found)}; name one with `{side}_column`"
            )
        if found:
            return found[0]
    listed = grid.listed(range(len(grid.headings)))
    return grid.refuse(
        f"has no {side} temperature among {listed}; if it is there, name it with `{side}_column`"
    )


def _temperatures_c(grid: Grid, columns: dict[str, int]) -> tuple[dict[str, Floats], list[str]]:
    """No room is as warm as 50 °C or as cold as 50 °F for long, so indoor values show their own unit."""
    grid = replace(grid, source=grid.source.model_copy(update={"unit": None}))
    found, notes, unit = {}, [], ""
    for side, column in columns.items():
        values = numbers.read_numbers(grid, column)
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
    unit = numbers.read_unit(grid, column, _UNITS) or numbers.ask_for_unit(grid, column, _UNITS)
    values = numbers.read_numbers(grid, column) * numbers.kw_in(unit)
    time_s, values, longest_s = _readings(grid, line, column, values)
    if not np.isfinite(values).any():
        grid.refuse(f"has no values in {grid.name(column)}")
    if unit in ENERGY_UNITS.values():
        if np.mean(np.diff(values[np.isfinite(values)]) < 0) < 0.005:
            grid.refuse(f"{grid.name(column)} looks like a meter's running total; give each row's own energy")
        values = values * 3600 / usual_length_s(grid, line)
    return _step_means(time_s, values, longest_s, edges_s), f"power {grid.name(column)} in {unit}"


def _meter_kw(meter: Source, log_line: Timeline, edges_s: Floats) -> tuple[Floats, str]:
    grid, times = _grid(meter)
    grid, column = one_series(grid, times, "equipment's power", [POWER_HEADING, _POWER])
    line = from_beginnings(grid, read_timeline(grid, times, dates_matter=True))
    first_s = max(line.clock_s[0], log_line.clock_s[0])
    if first_s >= min(line.clock_s[-1], log_line.clock_s[-1]):
        spans = (f"{each.spell(0)} to {each.spell(-1)}" for each in (line, log_line))
        grid.refuse(
            "runs from {}, but the log from {}; give the meter's file for the log's days".format(*spans)
        )
    # Each file counts daylight saving from its own first row.
    own_s, wanted_s = ((e.time_s - e.clock_s)[np.argmax(e.clock_s >= first_s)] for e in (line, log_line))
    power_kw, note = _power_kw(grid, replace(line, time_s=line.time_s + wanted_s - own_s), column, edges_s)
    return power_kw, grid.note(note)


def read_log(
    source: Source,
    meter: Source | None = None,
    indoor_column: str | None = None,
    outdoor_column: str | None = None,
) -> Log:
    """`source.column` names the running state or the power. `meter` has the power, on the same clock."""
    grid, times = _grid(source)
    if not grid.layout and (names := find_names_column(grid, times)) is not None:
        grid.refuse(f"has several series, named in {grid.name(names)}; give each home a file of its own")
    line = from_beginnings(grid, read_timeline(grid, times, dates_matter=meter is not None))
    if not line.spacing_s:
        grid.refuse("needs rows at two times or more")
    step_s = round(line.spacing_s * np.ceil(_SHORTEST_STEP_S / line.spacing_s))
    step_s = step_s if _is_even(grid, line) else _UNEVEN_STEP_S
    if np.ptp(line.time_s) > _MOST_STEPS * step_s:
        grid.refuse(f"runs from {line.spell(0)} to {line.spell(-1)}, which is too long; check those times")
    edges_s = np.arange(line.time_s[0], line.time_s[-1] + step_s + 1, step_s)

    outdoor = _temperature_column(grid, "outdoor", outdoor_column, times)
    columns = {"indoor": _temperature_column(grid, "indoor", indoor_column, [*times, outdoor])}
    columns["outdoor"] = outdoor
    temperatures_c, notes = _temperatures_c(grid, columns)
    for side, column in columns.items():
        time_s, values_c, longest_s = _readings(grid, line, column, temperatures_c[side])
        longest_s = max(2 * longest_s, _LONGEST_OUTDOOR_GAP_S * (side == "outdoor"))
        temperatures_c[side] = _sampled(time_s, values_c, longest_s, edges_s[:-1])

    free = [column for column in range(len(grid.headings)) if column not in (*times, *columns.values())]
    powers = [column for column in grid.matching(_POWER) if column in free and grid.has_data(column)]
    states = [column for column in free if column not in powers]
    if source.column:
        named = grid.named(source.column, "column")
        is_power = named in powers or numbers.unit_in(source.unit or "", _UNITS)
        powers, states = ([named], [c for c in states if c != named]) if is_power else (powers, [named])
    running: dict[str, Floats] = {}
    for name, column, shares in read_running(grid, line, states):
        means = _step_means(*_readings(grid, line, column, shares), edges_s)
        running[name] = np.maximum(running.get(name, means), means)  # a second stage runs with the first
        notes.append(f"running {grid.name(column)}")

    power_kw, meter_note = None, ""
    if meter:
        try:
            power_kw, meter_note = _meter_kw(meter, line, edges_s)
        except InputError as error:
            raise InputError(re.sub("`(column|unit)`", r"`meter_\1`", str(error))) from None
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
    note = (
        f"{', '.join(dict.fromkeys(notes))}; {len(line.rows):,} rows from {line.spell(0)} to {line.spell(-1)}"
    )
    clock_s = (
        edges_s[:-1] + (line.clock_s - line.time_s)[np.searchsorted(line.time_s, edges_s[:-1], "right") - 1]
    )
    note = f"{grid.note(note)}\n{meter_note}".strip()
    indoor_c, outdoor_c = temperatures_c.values()
    return Log(source.file.name, clock_s, step_s, indoor_c, outdoor_c, running, power_kw, note)
