"""A table found among a file's rows: its headings, and its columns by name."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NoReturn

from safepulse.scenario.source import Source
from safepulse.tables.cells import Row, read_sheets
from safepulse_device.errors import InputError

STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATUM = re.compile(
    r"['=\"]*[-+−(]?[\d.,][-+\d.,:/ '’\u202f]*(e[-+]?\d+|t[-+\d:.]+)?"
    r" ?([ap]\.?m\.?|z|utc|%|\W{0,2}[cfk]|[kmg]?w)?[)\"]*"
    rf"|(\w+,? )?(\d{{1,4}}[-/. ]*{_MONTH}|{_MONTH}\.? )[-/., ]*\d[-+\d:,. apm]*|{'|'.join(STATES)}",
    re.IGNORECASE,
)
_UNIT_ALONE = re.compile(r"[(\[]?(\W{0,2}|deg ?)(c|f|k|s|min|h|%|[kmg]?w|l/min|-)[)\]]?", re.IGNORECASE)
_EPW_HEADINGS = ["year", "month", "day", "hour", "minute", "source", "dry bulb (°C)"]
_MOST_TITLE_ROWS = 200


def words(heading: str) -> str:
    """Lower case, one space between words: "Temp_2m (°C)" is "temp 2m c"."""
    spaced = (
        re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading).lower().replace("℃", " c").replace("℉", " f")
    )
    return " ".join(re.findall(r"[a-z0-9]+|%|[^\W\d_a-z\u00aa-\u00ff]+", spaced)) or heading


@dataclass(frozen=True)
class Grid:
    source: Source
    separator: str
    titles: list[list[str]]  # the rows above the headings
    headings: list[str]  # empty ones where the file has none
    rows: list[Row]

    @property
    def is_epw(self) -> bool:
        return self.headings[: len(_EPW_HEADINGS)] == _EPW_HEADINGS

    def cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def name(self, column: int) -> str:
        return repr(self.headings[column][:60]) if self.headings[column] else f"column {column + 1}"

    def refuse(self, cause: str, row: int | None = None) -> NoReturn:
        raise InputError(f"{self.source.file}{'' if row is None else f', line {self.rows[row][0]}'}: {cause}")

    def matching(self, pattern: str) -> list[int]:
        return [
            column for column, heading in enumerate(self.headings) if re.fullmatch(pattern, words(heading))
        ]

    def has_data(self, column: int) -> bool:
        sample = self.rows[:: 1 + len(self.rows) // 50]
        return any(_DATUM.fullmatch(cells[column]) for _, cells in sample if column < len(cells))

    def named(self, name: str, option: str) -> int:
        """The column that the user means: by its heading, a part of it, or its number from 1."""
        wanted, known = words(name), [words(heading) for heading in self.headings]
        found = [column for column, heading in enumerate(known) if heading == wanted]
        if not found and name.isdecimal() and 1 <= int(name[:9]) <= len(known):
            return int(name) - 1
        found = found or [column for column, heading in enumerate(known) if f" {wanted} " in f" {heading} "]
        if len(found) != 1:
            listed = self._listed(found or range(len(known)))
            self.refuse(f"`{option}` {name!r} fits {len(found) or 'no'} columns; choose among {listed}")
        return found[0]

    def choose(self, what: str, patterns: Sequence[str], taken: Collection[int], never: str = "(?!)") -> int:
        """The column of values: the user's, the first pattern's that fits, or the only one left."""
        if self.source.column:
            return self.named(self.source.column, "column")
        free = [c for c in range(len(self.headings)) if c not in taken and self.has_data(c)]
        free = [column for column in free if not re.search(never, words(self.headings[column]))]
        fitting = ([column for column in self.matching(pattern) if column in free] for pattern in patterns)
        found = next(filter(None, fitting), free)
        if not found:
            self.refuse(f"has no column of {what}; if it is there, name it with `column`")
        if len(found) > 1:
            self.refuse(f"the {what} could be {self._listed(found)}; name one with `column`")
        return found[0]

    def _listed(self, columns: Sequence[int]) -> str:
        return ", ".join(self.name(column) for column in columns[:8]) + (", …" if len(columns) > 8 else "")


def _data_marks(cells: list[str]) -> list[bool]:
    return [bool(_DATUM.fullmatch(cell[:80])) for cell in cells[:40]]


def _split(rows: list[Row]) -> tuple[list[list[str]], list[str], list[Row]]:
    """Titles, headings and data. The headings are the last wordy row before the data begins."""
    if rows[0][1][0].upper() == "LOCATION":
        ends = [n for n, (_, cells) in enumerate(rows[:20]) if cells[0].upper() == "DATA PERIODS"]
        if ends:
            return [], _EPW_HEADINGS, rows[ends[0] + 1 :]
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


def read_grid(source: Source) -> Grid:
    sheets, separator = read_sheets(source)
    tables = {name: _split(rows) for name, rows in sheets.items() if rows}
    for _, _, rows in tables.values():
        while rows and _is_footer(rows[-1][1]):
            rows.pop()
    tables = {name: table for name, table in tables.items() if table[2]}
    if not tables:
        raise InputError(f"{source.file}: has no rows of data")
    titles, headings, _ = next(iter(tables.values()))
    # Sheets with the same headings are one table in parts, as half-years often are.
    if any(other != headings for _, other, _ in tables.values()):
        raise InputError(
            f"{source.file}: has different tables in {', '.join(map(repr, tables))}; name one with `sheet`"
        )
    rows = [row for _, _, part in tables.values() for row in part]
    line, widest = max(rows, key=lambda row: len(row[1]))
    if separator == "," and headings and headings != _EPW_HEADINGS and len(widest) > len(headings):
        raise InputError(
            f"{source.file}, line {line}: has {len(widest)} cells under {len(headings)} headings; "
            "if commas are decimal marks, separate the cells with semicolons"
        )
    return Grid(source, separator, titles, headings + [""] * (len(widest) - len(headings)), rows)
