"""Volunteers' records of when their devices ran: as states, powers, energies or running times, or as runs."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import intervals, numbers, stamps
from safepulse.tables.grid import STATES, Grid, words
from safepulse.tables.layouts import read_grid
from safepulse.tables.layouts.homes import HOME_ASSISTANT
from safepulse.tables.log_states import FIRST_STAGE, named_in, running_unit
from safepulse.tables.long import NAMES, find_names_column
from safepulse.tables.numbers import ENERGY_UNITS, SECONDS_IN, Floats
from safepulse.tables.rows import Cells, Ints
from safepulse.tables.runs import Switching as Switching
from safepulse.tables.runs import from_runs, run_lengths_s
from safepulse.tables.source import Source
from safepulse.tables.timeline import Timeline, read_timeline

_UNITS = numbers.POWER_OR_ENERGY | numbers.RUNNING_UNITS
_NO_DEVICE = r".*(temp|humid|set ?point).*"

Record = tuple[Floats, Floats, int]  # times, values, and the column that holds them


def _names_column(grid: Grid, times: list[int]) -> int | None:
    if (found := find_names_column(grid, times)) is not None:
        return found
    free = [column for column in range(len(grid.headings)) if column not in times]
    for column in grid.matching(NAMES):
        are_states = {cell.lower() for cell in grid.cells(column).distinct()[0]} <= {*STATES, "0", "1", ""}
        if column in free and len(free) > 1 and not are_states:
            return column
    # Whatever its heading, a column of words beside a single column of states names devices.
    worded = [column for column in free if not grid.has_data(column) and grid.cells(column).sizes.all()]
    is_remark = grid.matching(r".*(mode|note|comment|remark|reason|event|action|program).*")
    return worded[0] if len(free) == 2 and len(worded) == 1 and worded[0] not in is_remark else None


def _stage(grid: Grid) -> int | None:
    """In a thermostat's log, the column of the first stage that ran. A furnace may be its auxiliary heat."""
    stages = [c for c in grid.matching(FIRST_STAGE) if grid.has_data(c) and not grid.source.column]
    for tried in (stages, grid.matching(r"aux ?heat ?1.*") if stages else []):
        ran = [column for column in tried if np.nansum(numbers.read_numbers(grid, column, True))]
        if len({frozenset(named_in(words(grid.headings[column]))) for column in ran}) > 1:
            grid.refuse(f"the running time could be {grid.listed(ran)}; name one with `column`")
        if ran:
            return ran[0]
    return next(iter(stages), None)


def _by_name(grid: Grid, line: Timeline, names: int | None) -> dict[str, Ints]:
    """Each device's entries."""
    known, ids = (Cells.of([""] * len(grid.rows)) if names is None else grid.cells(names)).distinct()
    entries = np.split(np.argsort(ids[line.rows], kind="stable"), np.cumsum(np.bincount(ids[line.rows]))[:-1])
    return {
        name or "device": own for name, own in sorted(zip(known, entries, strict=True), key=lambda e: e[0])
    }


def _wide(grid: Grid, line: Timeline) -> tuple[dict[str, Record], str]:
    columns = [c for c in range(len(grid.headings)) if c not in line.columns and grid.has_data(c)]
    no_devices = grid.matching(_NO_DEVICE) + [c for c in columns if re.search(r"\d:\d", grid.first[c])]
    if (stage := _stage(grid)) is not None or grid.source.column:
        columns = [grid.choose("running time", [], line.columns) if stage is None else stage]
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
    if (column := _stage(grid)) is None:
        column = grid.choose("on/off state", [r".*(state|status|relay|on|power).*"], [*line.columns, names])
    grid.warn_of_unused([*line.columns, names, column])
    devices = _by_name(grid, line, names)
    if grid.layout == HOME_ASSISTANT and not grid.source.column:
        cells, is_kept = grid.cells(column), np.zeros(len(grid.rows), bool)
        for name in _entities_that_run(grid, {name: cells[line.rows[own]] for name, own in devices.items()}):
            is_kept[line.rows[devices[name]]] = True
        grid = grid.with_cells({column: replace(cells, sizes=cells.sizes * is_kept)})
    time_s, values = line.elapsed_s, numbers.read_numbers(grid, column, True)[line.rows]
    records = {name: (time_s[own], values[own], column) for name, own in devices.items()}
    return records, f"named in {grid.name(names)}, with states in {grid.name(column)}"


def _entities_that_run(grid: Grid, states: dict[str, Cells]) -> list[str]:
    """Home Assistant's switches and thermostats or, if there are none, the sensors that may be of power."""
    kept = [name for name, own in states.items() if {"on", "off"} & {*own.distinct()[0]}]
    silent = [name for name in states if name.startswith("climate.") and name not in kept]
    sensors = [name for name in states if name not in silent and not re.fullmatch(_NO_DEVICE, name)]
    kept = kept or [name for name in sensors if not silent or re.search("power|watt", name)]
    causes = [f"{name} has no hvac_action, so nothing says when it ran" for name in silent[:4]]
    if not kept:
        cause = next(iter(causes), "has no entity that is on or off")
        grid.refuse(f"{cause}; export a switch or a power sensor of the equipment too")
    if others := [name for name in states if name not in {*kept, *silent}]:
        causes.append(f"not using {', '.join(map(repr, others[:8]))}, which are never on or off")
    grid.warnings.extend(causes)
    return kept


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


def _units(grid: Grid, line: Timeline, records: dict[str, Record]) -> dict[int, str]:
    """By column, and none for states. A column that names no unit has the first one's."""
    units = {c: numbers.read_unit(grid, c, _UNITS) for c in dict.fromkeys(c for _, _, c in records.values())}
    for column in {*units} & {*grid.matching(rf"{FIRST_STAGE}|(comp|aux) ?(cool|heat)\d")}:
        most = max(values.max() for _, values, _ in records.values())
        if (unit := units[column] or running_unit(grid, line, column, most)) != "%":
            units[column] = unit
    are_binary = all(np.isin(values, (0, 1)).all() for _, values, _ in records.values())
    if are_binary and not set(units.values()) <= set(SECONDS_IN):
        return {}
    first = next(iter(units))
    usual = units[first] or numbers.ask_for_unit(grid, first, _UNITS)
    if len({(unit or usual) in SECONDS_IN for unit in units.values()}) > 1:
        grid.refuse("has both powers and running times; name one device's column with `column`")
    return {column: unit or usual for column, unit in units.items()}


def _length_s(grid: Grid, line: Timeline, column: int) -> float:
    line = intervals.own_rows(line, numbers.read_numbers(grid, column, True))
    return float(intervals.row_lengths_s(grid, line, column, may_change=False)[0])


def read_switching(source: Source) -> Switching:
    grid, times = intervals.with_clock_hours(read_grid(source))
    names = _names_column(grid, times)
    line = read_timeline(replace(grid, names_column=names), times, in_runs=names is not None)
    if grid.matching(stamps.STARTS) and (runs := run_lengths_s(grid, line, _by_name(grid, line, names))):
        return from_runs(grid, line, _by_name(grid, line, names), *runs)
    records, layout = _wide(grid, line) if names is None else _long(grid, line, names)
    records = {
        name: (time_s[known], values[known], column)
        for name, (time_s, values, column) in records.items()
        if (known := np.isfinite(values)).any()
    }
    if not records:
        grid.refuse("has no states or powers in any row")
    count = f"{len(records):,} device{'s' * (len(records) > 1)}"
    note, units = f"{count}, {layout}, {line.span}", _units(grid, line, records)
    if not units:
        return Switching({name: (t, v > 0.5) for name, (t, v, _) in records.items()}, None, grid.note(note))
    if set(units.values()) <= set(SECONDS_IN):
        length_s, devices = _length_s(grid, line, next(iter(units))), {}
        for name, (time_s, values, column) in records.items():
            running_s = values * SECONDS_IN[units[column]]
            if running_s.min() < 0 or running_s.max() > 1.05 * length_s:
                grid.refuse(
                    f"{grid.name(column)} is not the running time in rows of {length_s:g} s; check `unit`"
                )
            devices[name] = _from_running_times(time_s, running_s, length_s)
        return Switching(devices, None, grid.note(f"{note}; from the running time in each {length_s:g} s"))
    scales = {
        column: numbers.kw_in(unit)
        * (3600 / _length_s(grid, line, column) if unit in ENERGY_UNITS.values() else 1)
        for column, unit in units.items()
    }
    powers_kw = {name: values * scales[column] for name, (_, values, column) in records.items()}
    # Against the fleet's usual peak, so that a device that only ever draws standby power counts as off.
    threshold_kw = 0.2 * np.median([power_kw.max() for power_kw in powers_kw.values()])
    devices = {name: (records[name][0], power_kw > threshold_kw) for name, power_kw in powers_kw.items()}
    on_kw = {name: float(powers_kw[name][on].mean()) for name, (_, on) in devices.items() if on.any()}
    return Switching(devices, on_kw, grid.note(f"{note}; on above {threshold_kw:g} kW"))
