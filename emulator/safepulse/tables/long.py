"""Long tables, in which a column of names says which of several series each row belongs to."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safepulse.tables.grid import Grid, words
from safepulse.tables.numbers import POWER_OR_ENERGY, UNIT_COLUMN, read_numbers, unit_in
from safepulse.tables.rows import Cells, Codes, ascending, mixed, numbered

NAMES = (
    r"(.* )?(id|name)|(device|home|house|household|unit|thermostat|volunteer|meter|entity|sensor"
    r"|customer|site|account|serial|appliance|participant|zone|area|region|node"
    r"|feeder|station|series|ptid)( (no|number))?"
)


def _stamps(grid: Grid, times: list[int]) -> Codes:
    return functools.reduce(
        mixed, (grid.cells(c).codes() for c in times), np.zeros(len(grid.rows), np.uint64)
    )


def find_names_column(grid: Grid, times: list[int]) -> int | None:
    """The column that tells apart the rows of one time, where times come again and again."""
    others, count = [column for column in range(len(grid.headings)) if column not in times], len(grid.rows)
    if grid.names_column is not None or not times or len(others) < 2:
        return grid.names_column
    if len(ascending(stamps := _stamps(grid, times))) > 0.75 * count:
        return None
    for column in [c for c in others if not grid.has_data(c)] + grid.matching(NAMES):
        names = grid.cells(column).codes()
        are_apart = len(ascending(mixed(stamps, names))) > 0.9 * count
        if column in others and are_apart and 1 < len(ascending(names)) < count:
            return column
    return None


def _find_staggered(grid: Grid) -> int | None:
    """The column of names where sensors or meters take turns, each at times of its own."""
    for column in grid.matching(
        r"(sensor|entity|meter|zone|station|feeder|series|node)( (id|name|no|number))?"
    ):
        names = grid.cells(column).codes()
        turns = int(np.count_nonzero(names[1:] != names[:-1]))
        if len(ascending(names)) <= min(turns, len(names) / 2) and turns > len(names) / 4:
            return column
    return None


def one_series(
    grid: Grid,
    times: list[int],
    what: str,
    patterns: Sequence[str],
    never: str = "(?!)",
    can_add: bool = True,
) -> tuple[Grid, int]:
    """The rows of one series and the column of its values. `column` is "EAST", "sum", or "EAST: Load"."""
    if (names_column := find_names_column(grid, times)) is None:
        names_column = _find_staggered(grid)
    known, ids = (Cells.of(()) if names_column is None else grid.cells(names_column)).distinct()
    asked = grid.source.column or ""
    if names_column is None or (len(known) == 1 and words(asked) != words(known[0])):
        return grid, grid.choose(what, patterns, times, never)
    choices = {words(name): name for name in ["sum"] * can_add + known}
    name, _, heading = (asked, "", "") if words(asked) in choices else asked.rpartition(":")
    if not name or words(name) not in choices:
        listed = ", ".join(repr(name[:40]) for name in known[:12]) + ", …" * (len(known) > 12)
        grid.refuse(
            f"has {len(known)} series, named in {grid.name(names_column)}: {listed}; choose one with `column`"
            + ', or add them up with `column` "sum"' * can_add
            + f'; to choose a column too, write "{known[0][:40]}: HEADING"' * bool(asked)
        )
    chosen = choices[words(name)]
    grid = grid.asking(column=heading.strip() or None)
    if chosen in known:
        grid = replace(grid, rows=grid.rows[ids == known.index(chosen)])
    column = grid.choose(what, patterns, [*times, names_column, *grid.matching(NAMES)], never)
    if chosen not in known:
        if totals := [name for name in known if words(name) in ("total", "all", "rto", "system")]:
            grid.refuse(
                f"its series {totals[0]!r} may be the sum already; choose it with `column`, or remove it"
            )
        _check_one_unit(grid, column)
        grid = _added_up(grid, _stamps(grid, times), ids.astype(np.uint64), column)
        chosen = f"the sum of {len(known)} series"
    headings = [f"{chosen}: {own}" if c == column else own for c, own in enumerate(grid.headings)]
    return replace(grid.asking(column=asked), headings=headings), column


def _check_one_unit(grid: Grid, column: int) -> None:
    """A sum keeps only the first series' cells, so nothing later could see that another is gas, or in MW."""
    for beside in grid.beside(column, UNIT_COLUMN)[:1]:
        texts = grid.cells(beside)[np.isfinite(read_numbers(grid, column))].distinct()[0]
        units = {unit_in(text, POWER_OR_ENERGY) or words(text): text for text in texts if text}
        # A column headed "unit" may as well name the machines.
        if len(units) > 1 and any(unit_in(text, POWER_OR_ENERGY) for text in texts):
            listed = " and ".join(repr(text[:20]) for text in list(units.values())[:4])
            grid.refuse(f"its series are in {listed}, and cannot be added up; choose one with `column`")


def _added_up(grid: Grid, stamps: Codes, names: Codes, column: int) -> Grid:
    # The clock shows an hour twice in autumn, so each row counts how often its series has had its time.
    order, before = np.argsort(pairs := mixed(stamps, names), kind="stable"), np.zeros(len(names), np.uint64)
    before[order] = np.arange(len(order)) - np.searchsorted(pairs[order], pairs[order])
    firsts, moments = numbered(mixed(stamps, before))
    sums = np.bincount(moments, read_numbers(grid, column))
    sums[np.bincount(moments) != names.max() + 1] = np.nan
    if partial := np.isnan(sums).sum():
        grid.warnings.append(f"there is no sum at {partial:,} times, when a series has no value")
    grid = replace(grid.asking(decimal="."), rows=grid.rows[firsts])
    return grid.with_cells({column: Cells.of(f"{each:.15e}" for each in sums.tolist())})
