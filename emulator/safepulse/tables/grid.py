"""A table found among a file's rows: its headings, and its columns by name."""

import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NoReturn

from safepulse.tables import dates
from safepulse.tables.source import Source
from safepulse_device.errors import InputError

if TYPE_CHECKING:  # boards use this module's words, and have no NumPy
    from safepulse.tables.rows import Cells, Row, Rows

STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATUM = re.compile(
    r"['=\"]*[-+−(]?[\d.,][-+\d.,:/ '’\u202f]*(e[-+]?\d+|t[-+\d:.]+)?"
    r" ?([ap]\.?m\.?|z|utc|%|\W{0,2}[cfk]|[kmg]?wh?|k?btu/hr?|tons?|(l|gal)(/\w+)?|-)?[)\"]*"
    rf"|(\w+,? )?(\d{{1,4}}[-/. ]*{_MONTH}|{_MONTH}\.? )[-/., ]*\d[-+\d:,. apm]*|{'|'.join(STATES)}",
    re.IGNORECASE,
)
# Headings of columns that would change the meaning of the values beside them
_QUALIFIERS = (
    r"(?!wind)(.* )?(units?|uom|multiplier|scale|factor|quality|flag|valid|estimated|direction"
    r"|duration|length)( .*)?|end( time| date)?|until|to"
)
GARBLED = "its letters look garbled; name its code page with `encoding`, such as cp1251, or save it as UTF-8"
IN_UTC = "its times are UTC, and are not converted to local time"
# Inside "OutdoorTemp", "DateUTC" and "ENDTIME". In "energykWh" and "PeakWh", whose k it is stays open.
_JOINT = re.compile(
    r"(?<=[A-Za-z][a-z])(?!(?<=k)W[hH])(?=[A-Z][A-Za-z])"
    r"|(?i:(?<=temperature)(?=[cfk]\b)|(?:(?<=start)|(?<=end))(?=time)|(?<=date|time)(?=utc)|(?<=\bac)(?=tons|seer))"
)


@functools.lru_cache(maxsize=16_384)
def words(heading: str) -> str:
    """Lower case, one space between words: "Temp_2m (°C)" is "temp 2m c"."""
    spaced = _JOINT.sub(" ", heading).lower().replace("℃", " c").replace("℉", " f").replace("³", "3")
    return " ".join(re.findall(r"[a-z0-9]+|%|[^\W\d_a-z\u00aa-\u00ff]+", spaced)) or heading


def is_datum(cell: str) -> bool:
    """A number, a state, a date or a time, as opposed to a heading or a remark."""
    if _DATUM.fullmatch(cell[:80]):
        return True
    day = dates.split_time(cell)[0]
    return bool(cell) and (not day or any(dates.parse_day_s(day, order) for order in ("mdy", "dmy")))


@dataclass(frozen=True)
class Grid:
    source: Source
    separator: str  # none in a workbook
    rows: "Rows"
    opening: Sequence[str] = ()  # the file's first lines as they stand, with its titles and comments
    headings: list[str] = field(default_factory=list)  # empty ones where the file has none
    is_guessed: bool = False  # read as Windows-1252, for want of a mark
    # What a known layout says of itself
    layout: str = ""
    usual: str = "(?!)"  # a pattern for the heading of its values
    means_before: str = "(?!)"  # and for those of means over the interval that ends at the row's time
    names_column: int | None = None  # says which series a row belongs to
    is_typical: bool = False
    # Shared by the copies that are made while it is read
    warnings: list[str] = field(default_factory=list)
    heeded: set[int] = field(default_factory=set)  # columns that qualify the values, and were read

    def asking(self, **options: str | None) -> "Grid":
        return replace(self, source=self.source.model_copy(update=options))

    def with_rows(self, rows: Iterable["Row"], **changes: Any) -> "Grid":
        return replace(self, rows=self.rows.of(rows), **changes)

    def with_cells(self, columns: dict[int, "Cells"], **changes: Any) -> "Grid":
        return replace(self, rows=self.rows.with_columns(columns), **changes)

    def with_only(self, columns: Mapping[str, "Cells"], **changes: Any) -> "Grid":
        rows = self.rows.with_columns(dict(enumerate(columns.values())), alone=True)
        return replace(self, rows=rows, headings=list(columns), **changes)

    def note(self, reading: str) -> str:
        """What was chosen, in one line, with the warnings at its end."""
        warnings = "".join(f"; warning: {warning}" for warning in dict.fromkeys(self.warnings))
        return f"{self.source.file.name}{f' ({self.layout})' if self.layout else ''}: {reading}{warnings}"

    def warn_of_unused(self, used: Collection[int], alike: Collection[int] = ()) -> None:
        """`alike` are columns that might have been meant instead."""
        suspects = {*self.matching(_QUALIFIERS), *(() if self.source.column else alike)}
        unused = [c for c in sorted(suspects - {*used, *self.heeded}) if self.cells(c).sizes.any()]
        if unused and not self.layout:
            self.warnings.append(f"not using {self.listed(unused)}, which may matter")

    def cells(self, column: int) -> "Cells":
        return self.rows.column(column)

    def headed(self, pattern: str) -> "Cells":
        """The first such column, or else empty cells."""
        return self.cells(next(iter(self.matching(pattern)), len(self.rows.edges)))

    @property
    def first(self) -> list[str]:
        """The first row, with a cell for each heading."""
        cells = self.rows[0][1] if self.rows else []
        return cells + [""] * (len(self.headings) - len(cells))

    def name(self, column: int) -> str:
        heading, number = self.headings[column], f"column {column + 1}"
        return f"{heading[:60]!r}{f' ({number})' * (self.headings.count(heading) > 1)}" if heading else number

    def explanation(self, column: int) -> str:
        """What a line above the table says of this heading: "T = temperature (0.1 °C)"."""
        line = re.compile(rf"(?i)[#\"\s]*{re.escape(self.headings[column] or '?')}(\s*[=:]|\s\s|\t| - )(.*)")
        found = next(filter(None, map(line.match, self.opening[: self.rows.lines[0] - 2])), None)
        return found[2][:300] if found else ""

    def legend(self, column: int) -> str:
        """What its explanation has in brackets."""
        return " ".join(re.findall(r"[(\[][^)\]]*[)\]]", self.explanation(column)))

    def beside(self, column: int, pattern: str) -> list[int]:
        """Columns that qualify this one. Its own is first: in "Use, Unit, Use, Unit", each has the next."""
        found = [other for other in self.matching(pattern) if other != column]
        twins = [other for other, name in enumerate(self.headings) if name == self.headings[column]]
        if len(twins) == len(found):
            return [found[twins.index(column)]]
        return sorted(found, key=lambda other: abs(other - column - 0.1))

    def refuse(self, cause: str, row: int | None = None) -> NoReturn:
        cause += f"; also, {GARBLED}" * (GARBLED in self.warnings)
        raise InputError(f"{self.source.file}{'' if row is None else f', line {self.rows[row][0]}'}: {cause}")

    def matching(self, pattern: str) -> list[int]:
        return [
            column for column, heading in enumerate(self.headings) if re.fullmatch(pattern, words(heading))
        ]

    def has_data(self, column: int) -> bool:
        cells = self.cells(column)
        filled = cells.sizes.nonzero()[0]
        return any(map(is_datum, cells[filled[:: 1 + len(filled) // 50]]))

    def named(self, name: str, option: str) -> int:
        """The column that the user means: by its heading, a part of it, or its number from 1."""
        wanted, known = words(name), [words(heading) for heading in self.headings]
        found = [c for c, heading in enumerate(known) if heading.replace(" ", "") == wanted.replace(" ", "")]
        found = [column for column in found if known[column] == wanted] or found
        if not found and name.isdecimal() and 1 <= int(name[:9]) <= len(known):
            return int(name) - 1
        found = found or [column for column, heading in enumerate(known) if f" {wanted} " in f" {heading} "]
        if len(found) != 1:
            listed = self.listed(found or range(len(known)))
            self.refuse(f"`{option}` {name!r} fits {len(found) or 'no'} columns; choose among {listed}")
        return found[0]

    def choose(self, what: str, patterns: Sequence[str], taken: Collection[int], never: str = "(?!)") -> int:
        """The column of values: the user's, the first pattern's that fits, or the only one left."""
        if self.source.column:
            return self.named(self.source.column, "column")
        others = {*taken, *(c for c, name in enumerate(self.headings) if re.search(never, words(name)))}
        fitting = [[c for c in self.matching(each) if c not in others] for each in (self.usual, *patterns)]
        free = [column for column in range(len(self.headings)) if column not in others]
        found = next(filter(None, (list(filter(self.has_data, some)) for some in (*fitting, free))), [])
        if not found and (named := next(filter(None, fitting), None)):
            first = next(filter(None, self.cells(named[0])), "")
            self.refuse(
                f"{self.name(named[0])} has no values of {what}" + f", but {first[:40]!r}" * bool(first)
            )
        if not found:
            listed = self.listed(range(len(self.headings)))
            self.refuse(f"has no column of {what} among {listed}; if it is there, name it with `column`")
        if len(found) > 1:
            way = "give its number to" if len({self.headings[c] for c in found}) == 1 else "name one with"
            self.refuse(f"the {what} could be {self.listed(found)}; {way} `column`")
        return found[0]

    def listed(self, columns: Sequence[int]) -> str:
        return ", ".join(self.name(column) for column in columns[:8]) + (", …" if len(columns) > 8 else "")
