"""Long tables, in which a column of names says which of several series each row belongs to."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from safepulse.tables.grid import Grid, words
from safepulse.tables.numbers import read_numbers

NAMES = (
    r"(.* )?(id|name)|(device|home|house|household|unit|thermostat|volunteer|meter|entity|sensor"
    r"|customer|site|account|serial|appliance|participant|zone|area|region|node"
    r"|feeder|station|series|ptid)( (no|number))?"
)


def _stamps(grid: Grid, times: list[int]) -> list[tuple[str, ...]]:
    return list(zip(*map(grid.cells, times), strict=True))


def find_names_column(grid: Grid, times: list[int]) -> int | None:
    """The column that tells apart the rows of one time, where times come again and again."""
    if grid.names_column is not None:
        return grid.names_column
    stamps = _stamps(grid, times)
    if not times or len(set(stamps)) > 0.75 * len(stamps):
        return None
    others = [column for column in range(len(grid.headings)) if column not in times]
    for column in [c for c in others if not grid.has_data(c)] + grid.matching(NAMES):
        names = grid.cells(column)
        are_apart = len(set(zip(stamps, names, strict=True))) > 0.9 * len(names)
        if column in others and are_apart and 1 < len(set(names)) < len(names):
            return column
    return None


def _find_staggered(grid: Grid) -> int | None:
    """The column of names where sensors or meters take turns, each at times of its own."""
    for column in grid.matching(
        r"(sensor|entity|meter|zone|station|feeder|series|node)( (id|name|no|number))?"
    ):
        names = grid.cells(column)
        turns = sum(name != following for name, following in pairwise(names))
        if len(set(names)) <= min(turns, len(names) / 2) and turns > len(names) / 4:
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
    names = [] if names_column is None else grid.cells(names_column)
    known, asked = list(dict.fromkeys(names)), grid.source.column or ""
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
    grid = replace(grid, source=grid.source.model_copy(update={"column": heading.strip() or None}))
    if chosen in known:
        grid = replace(grid, rows=[row for row, own in zip(grid.rows, names, strict=True) if own == chosen])
    column = grid.choose(what, patterns, [*times, names_column, *grid.matching(NAMES)], never)
    if chosen not in known:
        grid, chosen = _added_up(grid, times, names, column), f"the sum of {len(known)} series"
    headings = [f"{chosen}: {own}" if c == column else own for c, own in enumerate(grid.headings)]
    return replace(grid, headings=headings, source=grid.source.model_copy(update={"column": asked})), column


def _added_up(grid: Grid, times: list[int], names: list[str], column: int) -> Grid:
    if totals := [name for name in set(names) if words(name) in ("total", "all", "rto", "system")]:
        grid.refuse(f"its series {totals[0]!r} may be the sum already; choose it with `column`, or remove it")
    values, count = read_numbers(grid, column), len(set(names))
    seen: Counter[object] = Counter()
    moments = defaultdict(list)
    for row, (stamp, name) in enumerate(zip(_stamps(grid, times), names, strict=True)):
        seen[stamp, name] += 1  # the clock shows an hour twice in autumn
        moments[stamp, seen[stamp, name]].append(row)
    rows = []
    for own in moments.values():
        line, cells = grid.rows[own[0]]
        cells = cells + [""] * (len(grid.headings) - len(cells))
        cells[column] = f"{values[own].sum():.15e}" if len(own) == count else "nan"
        rows.append((line, cells))
    if partial := sum(cells[column] == "nan" for _, cells in rows):
        grid.warnings.append(f"there is no sum at {partial:,} times, when a series has no value")
    return replace(grid, rows=rows, source=grid.source.model_copy(update={"decimal": "."}))
