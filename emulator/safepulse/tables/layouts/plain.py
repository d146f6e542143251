"""A plain table, found among titles, footers and other tables."""

import re
from dataclasses import replace

from safepulse.tables.cells import Row
from safepulse.tables.grid import Grid, is_datum, words

_UNIT_ALONE = re.compile(
    r"[(\[]?(\W{0,2}|deg ?)(c|f|k|s|min|h|%|[kmg]?wh?|l/min|-|[$€£]|\S{1,5} ?/ ?[km]wh)[)\]]?", re.IGNORECASE
)
_PROSE = r"(?i)^(?!noon|midnight)\W*[a-z]\D*$|^\w+: [a-z]"
_MOST_TITLE_ROWS = 200


def _data_marks(cells: list[str]) -> list[bool]:
    return [is_datum(cell) for cell in cells[:40]]


def _split(rows: list[Row]) -> tuple[list[list[str]], list[str], list[Row]]:
    """Titles, headings and data. The headings are the last wordy row before the data begins."""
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
        return [cells for _, cells in rows[:first]], [], rows[first:]
    titles, headings = [cells for _, cells in rows[:heading_at]], rows[heading_at][1]
    data = [row for row in rows[heading_at + 1 :] if row[1] != headings]
    if titles and len(titles[-1]) >= len(headings) and any(map(_UNIT_ALONE.fullmatch, headings[1:])):
        headings = [
            f"{name} {unit}".strip() for name, unit in zip(titles.pop(), headings + [""] * 999, strict=False)
        ]
    return titles, headings, data


def _is_footer(cells: list[str]) -> bool:
    is_sum = re.fullmatch(r"(?i)(grand )?(total|sum|average|mean|min|max)s?:?", next(filter(None, cells)))
    return bool(is_sum) or not any(_data_marks(cells))


def _blocks(rows: list[Row]) -> list[list[Row]]:
    """Split where an empty line after data is followed by words: a legend, or another table's title."""
    starts = [0]
    for at in range(2, len(rows)):
        if rows[at][0] > rows[at - 1][0] + 1 and at - starts[-1] > 2:
            *_, earlier, last, following = (_data_marks(cells) for _, cells in rows[at - 2 : at + 1])
            is_after_data = any(last) and any(earlier) and last.index(True) == earlier.index(True)
            is_shaped_alike = len(following) == len(last) and any(following)
            if is_after_data and not is_shaped_alike and not any(following[: last.index(True) + 1]):
                starts.append(at)
    return [rows[start:end] for start, end in zip(starts, [*starts[1:], len(rows)], strict=True)]


def _table(sheet: Grid, rows: list[Row]) -> Grid:
    titles, headings, data = _split(rows)
    is_timed = bool(data) and ":" in data[0][1][0] and is_datum(data[0][1][0])
    # Under a column of times, a legend may have numbers further along its lines.
    while data and (
        _is_footer(data[-1][1])
        or (is_timed and re.search(_PROSE, data[-1][1][0]) and not is_datum(data[-1][1][0]))
    ):
        data.pop()
    return replace(sheet, titles=titles, headings=headings, rows=data)


def read_plain(sheet: Grid) -> Grid:
    """Of several tables, one under another, the one that has the user's `column`."""
    blocks = _blocks(sheet.rows)
    tables = [_table(sheet, rows) for rows in blocks]
    main = max(tables, key=lambda table: sum(sum(_data_marks(cells)) for _, cells in table.rows[:20]))
    parts: dict[tuple[str, ...], list[Row]] = {}
    for table, rows in zip(tables, blocks, strict=True):
        # Data that goes on after a remark has no headings of its own, and begins as the rows before did.
        goes_on = bool(parts) and any(_data_marks(cells)[:1] == [True] for _, cells in table.rows)
        # Lines such as "latitude, 33.4" are facts about the file, and no second table.
        is_table = (
            len(table.headings) > 1 and len(table.rows) > 1 and is_datum(next(filter(None, table.rows[0][1])))
        )
        if table is main or is_table:
            parts.setdefault(tuple(table.headings) or next(reversed(parts), ()), []).extend(table.rows)
        elif goes_on:
            parts[next(reversed(parts))].extend(table.rows)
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
    return replace(main, headings=list(headings), rows=parts[headings])


def under(sheet: Grid, *patterns: str) -> Grid | None:
    """The rows below the first row that has a heading for each pattern: how a known layout is recognised."""
    for at, (_, cells) in enumerate(sheet.rows[:40]):
        headings = [words(cell[:100]) for cell in cells[:200]]
        if all(any(re.fullmatch(pattern, heading) for heading in headings) for pattern in patterns):
            rows = [row for row in sheet.rows[at + 1 :] if row[1] != cells]
            while rows and _is_footer(rows[-1][1]):
                rows.pop()
            return replace(
                sheet, titles=[title for _, title in sheet.rows[:at]], headings=list(cells), rows=rows
            )
    return None
