"""Fits text and tables into a width. A word, a path or an address is never cut."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

from safepulse.results.verdict import MARK

_GAP = "  "
_LEAST_COLUMN = 10
_QUOTED = r"""(?<![\w"])"(?:[^"\\]|\\.)*"|`[^`]*`|(?<!\w)'[^']*'(?!\w)"""
_KEPT_SPACES = (
    r"(?<=\d) (?=(?:[kMG]?Wh?|°[CF]|deg|min|h|s)\b)|(?<=\bdeg) ",  # before a unit
    r"(?<=-\d\d) (?=\d\d:)",  # between a date and its time
    rf'(?<=":) |(?<=±) |(?<={MARK.strip()}) ',  # after a key of JSON, a sign or the mark
)
_PIECE = re.compile(rf"(?:{_QUOTED}|\S|{'|'.join(_KEPT_SPACES)})+")
# A command to copy stands at the end of a line, alone or after a colon.
_COMMAND = re.compile(
    r"(?:^ +|: )(?=safepulse [a-z]+(?: |$)|mosquitto -c |export [A-Z]|(?:(?:'[^']*'|\S+) -m )?pip install )"
)
_SHELL_WORD = re.compile(r"""(?:--[\w-]+ (?!-))?(?:'[^']*'|"[^"]*"|\S)+""")
_HEAD = re.compile(rf" *(?:{MARK}|\S.{{0,28}}?  +(?=\S))?")  # what later lines are indented past


def size(text: str) -> int:
    """In a terminal's columns."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(bool(unicodedata.combining(letter)) for letter in text)


def fold(text: str, width: int) -> list[str]:
    """A line that fits is left as it is. One that is continued is indented."""
    return [part for line in text.split("\n") for part in _fold_line(line, width)]


def _fold_line(line: str, width: int) -> list[str]:
    if size(line) <= width:
        return [line]
    if command := _COMMAND.search(line):
        before = line[: command.end()].rstrip()
        return _fold_line(before, width) * bool(before) + _fold_command(line[command.end() :], width)
    head = found[0] if (found := _HEAD.match(line)) else ""
    indent = " " * size(head) if head.strip() else head + _GAP
    return _fill(_pieces(line[len(head) :], width - len(indent)), width, head, indent)


def _fold_command(command: str, width: int) -> list[str]:
    if size(_GAP + command) <= width or sys.platform == "win32":  # whose shells continue a line otherwise
        return [_GAP + command]
    *first, last = _fill(_SHELL_WORD.findall(command), width - 2, _GAP, 2 * _GAP)
    return [*(f"{line} \\" for line in first), last]


def _pieces(text: str, room: int) -> Iterator[str]:
    for piece in _PIECE.findall(text):
        is_whole = size(piece) <= room or text.startswith("{")  # a string of JSON cannot hold a new line
        yield from [piece] if is_whole else piece.split()


def _fill(pieces: Iterable[str], width: int, head: str = "", indent: str = "") -> list[str]:
    lines, gap = [head], ""
    for piece in pieces:
        if gap and size(lines[-1]) + 1 + size(piece) > width:
            lines.append(indent + piece)
        else:
            lines[-1] += gap + piece
        gap = " "
    return lines


def lay_out(header: Sequence[str], rows: Sequence[Sequence[str]], width: int, is_text: bool) -> list[str]:
    """The widest columns wrap first. If that is not enough, each row becomes a list."""
    lines = [header] * any(header) + list(rows)
    columns = list(zip(*lines, strict=True))
    widths, least = [max(map(size, column)) for column in columns], []
    for column, widest in zip(columns, widths, strict=True):
        pieces = [piece for cell in column for piece in _pieces(cell, width // 2)]
        least.append(max(min(_LEAST_COLUMN, widest), *map(size, pieces), 0))
    while sum(widths) + len(_GAP) * (len(widths) - 1) > width:
        if not (loose := [place for place in range(len(widths)) if widths[place] > least[place]]):
            return _as_lists(header, rows, width)
        widths[max(loose, key=widths.__getitem__)] -= 1
    return [part for cells in lines for part in _row(cells, widths, is_text)]


def _row(cells: Sequence[str], widths: Sequence[int], is_text: bool) -> Iterator[str]:
    columns: list[list[str]] = []
    for cell, room in zip(cells, widths, strict=True):
        head, pieces = cell[: len(cell) - len(cell.lstrip())], [*_pieces(cell, room)]
        has_room = size(head + _GAP) + max(map(size, pieces), default=0) <= room
        indent = (head + _GAP) * (has_room and not columns)  # or it would look like a new row
        columns.append([cell] if size(cell) <= room else _fill(pieces, room, head * has_room, indent))
    for parts in zip_longest(*columns, fillvalue=""):
        padded = []
        for place, (part, room) in enumerate(zip(parts, widths, strict=True)):
            space = " " * (room - size(part))
            padded.append(part + space if is_text or not place else space + part)
        yield _GAP.join(padded).rstrip()


def _as_lists(header: Sequence[str], rows: Sequence[Sequence[str]], width: int) -> list[str]:
    if len(header) == 2:  # names and values, whose header is such a pair too
        return fold("\n".join(f"{name}  {value}" for name, value in [header, *rows] if name or value), width)
    lines = []
    for first, *cells in rows:
        lines.append(f"{header[0]}: {first}" if header[0] else first)
        lines += [f"{_GAP}{name}: {cell}" for name, cell in zip(header[1:], cells, strict=True) if cell]
    return fold("\n".join(lines), width)
