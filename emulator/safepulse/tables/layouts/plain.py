"""A plain table, found among titles, footers and other tables."""

import re
from dataclasses import replace

import numpy as np

from safepulse.tables.grid import Grid, is_datum, words
from safepulse.tables.rows import Rows

_UNIT_ALONE = re.compile(
    r"[(\[]?(\W{0,2}|deg ?)(c|f|k|s|min|h|%|[kmg]?wh?|l/min|-|[$€£]|\S{1,5} ?/ ?[km]wh)[)\]]?", re.IGNORECASE
)
_PROSE = r"(?i)^(?!noon|midnight)\W*[a-z]\D*$|^\w+: [a-z]"
_MOST_TITLE_ROWS = 200


def _data_marks(cells: list[str]) -> list[bool]:
    return [is_datum(cell) for cell in cells[:40]]


def has_data(rows: Rows) -> bool:
    return any(any(_data_marks(cells)) for _, cells in rows[:_MOST_TITLE_ROWS])


def _split(rows: Rows) -> tuple[list[str], Rows]:
    """Headings and data. The headings are the last wordy row before the data begins."""
    typical = max((_data_marks(cells) for _, cells in rows[len(rows) // 2 :][:20]), key=sum)
    lead = typical.index(True) if any(typical) else 0
    heading_at, run = None, 0
    for number, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        marks = _data_marks(cells)
        is_data = marks[lead : lead + 1] == [True] and 2 * sum(marks) >= sum(typical)
        run = run + 1 if is_data else 0
        if run == 2:
            break
        is_wordy = not any(marks) or bool(re.match(r"(?i)date|time", cells[0]) and not marks[0])
        if is_wordy and 2 * len(cells) > len(typical) and number < len(rows) - 1:
            heading_at = number
    if heading_at is None:
        first = next((n for n, (_, cells) in enumerate(rows) if any(_data_marks(cells))), len(rows))
        return [], rows[first:]
    headings, above = rows[heading_at][1], rows[heading_at - 1][1] if heading_at else []
    data = rows[heading_at + 1 :].without(headings)
    if len(above) >= len(headings) and any(map(_UNIT_ALONE.fullmatch, headings[1:])):
        headings = [
            f"{name} {unit}".strip() for name, unit in zip(above, headings + [""] * 999, strict=False)
        ]
    return headings, data


def _is_footer(cells: list[str]) -> bool:
    is_sum = re.fullmatch(r"(?i)(grand )?(total|sum|average|mean|min|max)s?:?", next(filter(None, cells)))
    return bool(is_sum) or not any(_data_marks(cells))


def _blocks(rows: Rows) -> list[Rows]:
    """Split where an empty line after data is followed by words: a legend, or another table's title."""
    starts, gaps = [0], np.flatnonzero(np.diff(rows.lines) > 1) + 1
    samples, shapes = rows[gaps].column(0).distinct(by_shape=True)
    for at in gaps[~np.array(list(map(is_datum, samples)), bool)[shapes]].tolist():
        if at - starts[-1] > 2:
            earlier, last, following = (_data_marks(cells) for _, cells in rows[at - 2 : at + 1])
            is_after_data = any(last) and any(earlier) and last.index(True) == earlier.index(True)
            is_shaped_alike = len(following) == len(last) and any(following)
            if is_after_data and not is_shaped_alike and not any(following[: last.index(True) + 1]):
                starts.append(at)
    return [rows[start:end] for start, end in zip(starts, [*starts[1:], len(rows)], strict=True)]


def _without_footer(rows: Rows, has_legend: bool = False) -> Rows:
    """Under a column of times, a legend may have numbers further along its lines."""
    for count, (_, cells) in enumerate(rows[::-1]):
        if not (_is_footer(cells) or (has_legend and re.search(_PROSE, cells[0]) and not is_datum(cells[0]))):
            return rows[: len(rows) - count]
    return rows[:0]


def _table(sheet: Grid, rows: Rows) -> Grid:
    headings, data = _split(rows)
    is_timed = bool(data) and ":" in data[0][1][0] and is_datum(data[0][1][0])
    return replace(sheet, headings=headings, rows=_without_footer(data, is_timed))


def _of_words(sheet: Grid) -> Grid | None:
    """A table with hardly a number in it, which begins at its first row of full width."""
    rows = sheet.rows[:_MOST_TITLE_ROWS]
    marks, at = [_data_marks(cells) for _, cells in rows], int(rows.widths.argmax())
    is_wordy = sum(map(any, marks)) < 2 and not any(each[0] for each in marks) and not any(marks[at])
    if not is_wordy or len(marks[at]) < 2 or len(rows) < at + 2 or any(marks[at + 1]):
        return None
    is_titled = any(map(any, marks)) and rows.lines[at + 1] > rows.lines[at] + 1
    if is_titled or any(map(_UNIT_ALONE.fullmatch, rows[at + 1][1][1:])):
        return None
    return replace(sheet, headings=rows[at][1], rows=sheet.rows[at + 1 :])


def read_plain(sheet: Grid) -> Grid:
    """Of several tables, one under another, the one that has the user's `column`."""
    if grid := _of_words(sheet):
        return grid
    blocks = _blocks(sheet.rows)
    tables = [_table(sheet, rows) for rows in blocks]
    main = max(tables, key=lambda table: sum(sum(_data_marks(cells)) for _, cells in table.rows[:20]))
    parts: dict[tuple[str, ...], list[Rows]] = {}
    for table, rows in zip(tables, blocks, strict=True):
        # Data that goes on after a remark has no headings of its own, and begins as the rows before did.
        goes_on = bool(parts) and any(_data_marks(cells)[:1] == [True] for _, cells in table.rows)
        # Lines such as "latitude, 33.4" are facts about the file, and no second table.
        is_table = (
            len(table.headings) > 1 and len(table.rows) > 1 and is_datum(next(filter(None, table.rows[0][1])))
        )
        if table is main or is_table:
            parts.setdefault(tuple(table.headings) or next(reversed(parts), ()), []).append(table.rows)
        elif goes_on:
            parts[next(reversed(parts))].append(table.rows)
        elif table.rows and parts:
            sheet.warnings.append(f"lines {rows[0][0]} to {rows[-1][0]} are taken for remarks")
    wanted = f" {words(sheet.source.column or '')} "
    fitting = [names for names in parts if any(wanted in f" {words(name)} " for name in names if name)]
    if len(parts) > 1 and len(fitting) != 1:
        listed = "; ".join(
            ", ".join(repr(name[:40]) for name in names[:8] if name) for names in list(parts)[:4]
        )
        sheet.refuse(f"has {len(parts)} tables ({listed}); name a column that only one has with `column`")
    headings = (fitting or list(parts))[0]
    return replace(main, headings=list(headings), rows=Rows.joined(parts[headings]))


def under(sheet: Grid, *patterns: str) -> Grid | None:
    """The rows below the first row that has a heading for each pattern: how a known layout is recognised."""
    for at, (_, cells) in enumerate(sheet.rows[:60]):
        headings = [words(cell[:100]) for cell in cells[:200]]
        if all(any(map(re.compile(pattern).fullmatch, headings)) for pattern in patterns):
            return replace(sheet, headings=cells, rows=_without_footer(sheet.rows[at + 1 :].without(cells)))
    return None
