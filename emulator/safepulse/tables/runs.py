"""Records with a row for each run of a device: when it started, and when it stopped or how long it took."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.tables import intervals, numbers, stamps
from safepulse.tables.dates import DAY_S
from safepulse.tables.grid import Grid
from safepulse.tables.log_states import meaning_of
from safepulse.tables.numbers import ENERGY_UNITS, POWER_OR_ENERGY
from safepulse.tables.rows import Floats, Ints
from safepulse.tables.timeline import Timeline


@dataclass(frozen=True)
class Switching:
    devices: dict[str, tuple[Floats, NDArray[np.bool_]]]
    on_kw: dict[str, float] | None  # where the states were powers
    note: str


def run_lengths_s(grid: Grid, line: Timeline, devices: dict[str, Ints]) -> tuple[Floats, int] | None:
    """By entry, with the column that gives them, if a row is one run: it ends well before the next begins."""
    if not {*line.columns} & {*grid.matching(stamps.STARTS)}:
        return None
    ends = [
        c
        for c in grid.matching(stamps.ENDS)
        if c not in line.columns and re.search(r"\d:\d|\d{10}", grid.first[c])
    ]
    durations = grid.matching(rf"{intervals.DURATION}|minutes|seconds|run ?time( \w+)?")
    if ends:
        ends_s, _, is_dated = stamps.read_clock_s(grid, ends[:1], False, True)
        lengths_s = ends_s[line.rows] - line.clock_s
        lengths_s = lengths_s if is_dated and line.is_dated else lengths_s % DAY_S
    elif durations and (stated_s := intervals.read_lengths_s(grid, durations[0])) is not None:
        lengths_s = stated_s[line.rows]
    else:
        return None
    rests_s = np.concatenate([np.diff(line.time_s[own]) - lengths_s[own][:-1] for own in devices.values()])
    if (len(rests_s) and np.mean(rests_s > 60) <= 0.5) or not (ends or (lengths_s > 0).all()):
        return None
    if np.count_nonzero(rests_s < 0) > 0.1 * len(rests_s):
        grid.warnings.append(
            "many runs overlap; if they are of several devices, add a column headed 'device'"
        )
    if (lengths_s < 0).any():
        grid.refuse("this run ends before it begins; check its times", int(line.rows[lengths_s.argmin()]))
    return lengths_s, (ends or durations)[0]


def from_runs(
    grid: Grid, line: Timeline, devices: dict[str, Ints], lengths_s: Floats, until: int
) -> Switching:
    """A column may say what ran, and one what it drew."""
    is_run, free = lengths_s > 0, [c for c in range(len(grid.headings)) if c not in (*line.columns, until)]
    for column in {*free} & {*grid.matching(r".*(type|mode|state|status|action)")}:
        texts, ids = grid.cells(column).distinct()
        meanings = [set() if text == "0" else meaning_of(text) for text in texts]
        is_run &= np.array([meaning != set() for meaning in meanings])[ids][line.rows]
        if {"cool"} in meanings and {"heat"} in meanings:
            grid.warnings.append(f"runs of cooling and of heating in {grid.name(column)} count alike")
    powers = (
        [grid.named(grid.source.column, "column")]
        if grid.source.column
        else numbers.columns_in(grid, POWER_OR_ENERGY)
    )
    unit = numbers.read_unit(grid, powers[0], POWER_OR_ENERGY) if len(powers) == 1 else None
    states, on_kw = {}, {}
    if unit:
        hours = lengths_s.clip(1) / 3600 if unit in ENERGY_UNITS.values() else 1
        powers_kw = numbers.read_amounts(grid, powers[0])[line.rows] * numbers.kw_in(unit) / hours
        is_run &= powers_kw != 0
    for name, entries in devices.items():
        if len(own := entries[is_run[entries]]):
            begins_s = line.elapsed_s[own]
            ends_s = np.maximum.accumulate(begins_s + lengths_s[own])
            is_apart = begins_s[1:] > ends_s[:-1]  # a second stage has a run inside the first's
            times_s = np.c_[begins_s[np.r_[True, is_apart]], ends_s[np.r_[is_apart, True]]].ravel()
            states[name] = times_s, np.arange(len(times_s)) % 2 == 0
            if unit and len(known := own[np.isfinite(powers_kw[own])]):
                on_kw[name] = float(np.average(powers_kw[known], weights=lengths_s[known]))
    if not states:
        grid.refuse("has no runs in any row")
    note = f"{len(states):,} device{'s' * (len(states) > 1)}, a row for each run, {line.span}"
    note += f"; each lasts by {grid.name(until)}" + (f", and draws {grid.name(powers[0])}" if on_kw else "")
    return Switching(states, on_kw or None, grid.note(note))
