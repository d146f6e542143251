"""Volunteers' records of when their devices ran: as states, powers, energies or running times."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import numbers
from safepulse.tables.grid import STATES, Grid, read_grid
from safepulse.tables.intervals import usual_length_s, with_clock_hours
from safepulse.tables.long import NAMES, find_names_column
from safepulse.tables.numbers import ENERGY_UNITS, POWER_UNITS, Floats
from safepulse.tables.source import Source
from safepulse.tables.timeline import Timeline, read_timeline

_SECONDS_IN = {"s": 1, "min": 60}
_UNITS = {**POWER_UNITS, **ENERGY_UNITS, r"secs?|seconds|s": "s", r"mins?|minutes": "min"}
_NO_DEVICE = r".*(temp|humid|set ?point).*"

Record = tuple[Floats, Floats, int]  # times, values, and the column that holds them


@dataclass(frozen=True)
class Switching:
    devices: dict[str, tuple[Floats, NDArray[np.bool_]]]
    on_kw: dict[str, float] | None  # where the states were powers
    note: str


def _names_column(grid: Grid, times: list[int]) -> int | None:
    if (found := find_names_column(grid, times)) is not None:
        return found
    free = [column for column in range(len(grid.headings)) if column not in times]
    for column in grid.matching(NAMES):
        if (
            column in free
            and len(free) > 1
            and not {cell.lower() for cell in grid.cells(column)} <= {*STATES, "0", "1", ""}
        ):
            return column
    # Whatever its heading, a column of words beside a single column of states names devices.
    worded = [column for column in free if not grid.has_data(column) and all(grid.cells(column))]
    is_remark = grid.matching(r".*(mode|note|comment|remark|reason|event|action|program).*")
    return worded[0] if len(free) == 2 and len(worded) == 1 and worded[0] not in is_remark else None


def _wide(grid: Grid, line: Timeline) -> tuple[dict[str, Record], str]:
    columns = [c for c in range(len(grid.headings)) if c not in line.columns and grid.has_data(c)]
    no_devices = grid.matching(_NO_DEVICE)
    if grid.source.column or grid.matching(grid.running):
        columns = [grid.choose("running time", [grid.running], line.columns)]
    elif others := [c for c in columns if c in no_devices or "°" in grid.headings[c]]:
        grid.warnings.append(f"not taking {grid.listed(others)} for devices")
        columns = [column for column in columns if column not in others]
    if not columns:
        grid.refuse("has no columns of on/off states")
    records = {
        f"{grid.headings[c]} ({c + 1})": (line.elapsed_s, numbers.read_numbers(grid, c, True)[line.rows], c)
        for c in columns
    }
    _, values, _ = next(iter(records.values()))
    clashes = np.flatnonzero((np.diff(line.time_s) == 0) & (np.abs(np.diff(values)) > 0))
    if len(clashes) > max(1, 0.2 * len(values)):
        cause = f"{line.spell(clashes[0])} comes again with another state, as do other times"
        grid.refuse(f"{cause}; add a column that names each row's device", int(line.rows[clashes[0] + 1]))
    return records, "one a column" if len(columns) > 1 else f"in {grid.name(columns[0])}"


def _long(grid: Grid, line: Timeline, names: int) -> tuple[dict[str, Record], str]:
    column = grid.choose("on/off state", [r".*(state|status|relay|on|power).*"], [*line.columns, names])
    grid.warn_of_unused([*line.columns, names, column])
    time_s, values = line.elapsed_s, numbers.read_numbers(grid, column, True)[line.rows]
    devices, owners, counts = np.unique(np.array(grid.cells(names))[line.rows], False, True, True)
    groups = np.split(np.argsort(owners, kind="stable"), np.cumsum(counts)[:-1])
    records = {
        str(name): (time_s[own], values[own], column) for name, own in zip(devices, groups, strict=True)
    }
    return records, f"named in {grid.name(names)}, with states in {grid.name(column)}"


def _from_running_times(
    time_s: Floats, running_s: Floats, length_s: float
) -> tuple[Floats, NDArray[np.bool_]]:
    """A row that ran for part of its time carries on from the row before, and switches once."""
    states, is_on = [], False
    for begun_s, ran_s in zip(time_s, running_s, strict=True):
        if 0 < ran_s < length_s:
            states += [(begun_s, is_on), (begun_s + (ran_s if is_on else length_s - ran_s), not is_on)]
        else:
            states.append((begun_s, bool(ran_s)))
        is_on = states[-1][1]
    times_s, are_on = zip(*states, (time_s[-1] + length_s, is_on), strict=True)
    return np.array(times_s), np.array(are_on)


def _units(grid: Grid, records: dict[str, Record]) -> dict[int, str]:
    """By column, and none for states. A column that names no unit has the first one's."""
    units = {
        column: numbers.read_unit(grid, column, _UNITS)
        for column in dict.fromkeys(c for _, _, c in records.values())
    }
    are_binary = all(np.isin(values, (0, 1)).all() for _, values, _ in records.values())
    if are_binary and not set(units.values()) <= set(_SECONDS_IN):
        return {}
    first = next(iter(units))
    usual = units[first] or numbers.ask_for_unit(grid, first, _UNITS)
    if len({(unit or usual) in _SECONDS_IN for unit in units.values()}) > 1:
        grid.refuse("has both powers and running times; name one device's column with `column`")
    return {column: unit or usual for column, unit in units.items()}


def read_switching(source: Source) -> Switching:
    grid, times = with_clock_hours(read_grid(source))
    names = _names_column(grid, times)
    line = read_timeline(replace(grid, names_column=names), times, in_runs=names is not None)
    records, layout = _wide(grid, line) if names is None else _long(grid, line, names)
    records = {
        name: (time_s[known], values[known], column)
        for name, (time_s, values, column) in records.items()
        if (known := np.isfinite(values)).any()
    }
    if not records:
        grid.refuse("has no states or powers in any row")
    count = f"{len(records):,} device{'s' * (len(records) > 1)}"
    note, units = f"{count}, {layout}, from {line.spell(0)} to {line.spell(-1)}", _units(grid, records)
    if not units:
        return Switching({name: (t, v > 0.5) for name, (t, v, _) in records.items()}, None, grid.note(note))
    if set(units.values()) <= set(_SECONDS_IN):
        length_s, devices = usual_length_s(grid, line), {}
        for name, (time_s, values, column) in records.items():
            running_s = values * _SECONDS_IN[units[column]]
            if running_s.min() < 0 or running_s.max() > 1.05 * length_s:
                grid.refuse(
                    f"{grid.name(column)} is not the running time in rows of {length_s:g} s; check `unit`"
                )
            devices[name] = _from_running_times(time_s, running_s, length_s)
        return Switching(devices, None, grid.note(f"{note}; from the running time in each {length_s:g} s"))
    scales = {
        column: numbers.kw_in(unit)
        * (3600 / usual_length_s(grid, line) if unit in ENERGY_UNITS.values() else 1)
        for column, unit in units.items()
    }
    powers_kw = {name: values * scales[column] for name, (_, values, column) in records.items()}
    # Against the fleet's usual peak, so that a device that only ever draws standby power counts as off.
    threshold_kw = 0.2 * np.median([power_kw.max() for power_kw in powers_kw.values()])
    devices = {name: (records[name][0], power_kw > threshold_kw) for name, power_kw in powers_kw.items()}
    on_kw = {name: float(powers_kw[name][on].mean()) for name, (_, on) in devices.items() if on.any()}
    return Switching(devices, on_kw, grid.note(f"{note}; on above {threshold_kw:g} kW"))
