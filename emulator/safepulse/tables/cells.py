"""Text as rows of cells: with any usual separator, or as a JSON record on each line."""

import csv
import io
import json
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from safepulse.tables import packing
from safepulse.tables.grid import Grid
from safepulse.tables.rows import Row, Rows
from safepulse.tables.source import Source
from safepulse.tables.text import guess_encoding, tidy_text, trimmed
from safepulse_device.errors import InputError

_SEPARATORS = "\t;|,"  # a comma last, since it may be a decimal mark
_PIECE = 1 << 18  # letters
_WIDEST_PADDING = 16
_NEWLINE = ord("\n")
_LINE_BREAK = re.compile(r"(?m)<br ?/?>$")  # of a table that was served as a web page


def read_pieces(source: Source, data: bytes, encoding: str) -> Iterator[str]:
    """Whole lines, some thousands at a time, so that a large text is never held twice."""
    try:
        errors = "strict" if source.encoding else "replace"
        stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors, newline="\n")
        while piece := stream.read(_PIECE) + stream.readline():
            if "\0" in (piece := tidy_text(piece)):
                raise InputError(f"{source.file}: is not a table; save it as CSV or xlsx")
            piece = _LINE_BREAK.sub("", piece) if "<br" in piece else piece
            yield piece if piece.endswith("\n") else piece + "\n"
    except (LookupError, UnicodeError):
        raise InputError(f"{source.file}: cannot be read with the encoding {source.encoding!r}") from None


def read_sheet(source: Source, data: bytes) -> Grid:
    """The rows that are not empty, with no headings yet."""
    encoding = source.encoding or guess_encoding(data)
    pieces = read_pieces(source, data, encoding)
    first = next(pieces, "\n")
    lines, pieces = first.split("\n", 300)[:300], chain([first], pieces)
    if re.match(r'\s*"?(\{\s*["}]|\[\s*[\[{])', first):
        return Grid(source.model_copy(update={"decimal": "."}), "", _from_json(source, pieces))
    separator = _find_separator(lines, source.decimal)
    rows = Rows.joined(_split(source, pieces, separator))
    return Grid(source, separator, rows, lines, is_guessed=not source.encoding and encoding == "cp1252")


def _find_separator(lines: list[str], decimal: str | None) -> str:
    if named := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        return named[1]
    filled = [line for line in lines if line.strip()]
    filled = [line for line in filled if not line.startswith("#")] or filled
    sample = [re.sub(r'"[^"]*"', "", line) for line in filled[len(filled) // 3 :]]
    for separator in _SEPARATORS:
        if 2 * sum(separator in line for line in sample) > len(sample):
            # "0,25" under a heading with no comma is one column.
            is_one_number = all(re.fullmatch(r"\s*[-+−]?\d+(,\d+)?\s*", line) for line in sample[1:])
            has_one_heading = "," not in filled[0] and not any(
                re.search(r"[a-z].*,", f, re.I) for f in filled
            )
            if separator != "," or not (is_one_number and (decimal == "," or has_one_heading)):
                return separator
    widths = Counter(len(line.split()) for line in sample)
    return " " if widths and widths.most_common(1)[0][0] > 1 else "\t"


def _check_size(source: Source, cells: int) -> None:
    if cells > packing.MAX_CELLS:
        raise InputError(f"{source.file}: has more than the limit of {packing.MAX_CELLS:,} cells")


def _split(source: Source, pieces: Iterator[str], separator: str) -> Iterator[Rows]:
    """By arrays where a piece is plain, and by the `csv` module where it is not."""
    waiting: deque[str] = deque()
    done, cells, has_ended = 0, 0, False

    def lines() -> Iterator[str]:
        """They run on into the next piece while a quote is open."""
        nonlocal has_ended
        while waiting:
            line = waiting.popleft()
            yield "\n" if line.startswith("#") and separator not in line else line + "\n"
            waiting.extend(() if waiting else next(pieces, "").split("\n")[:-1])
        has_ended = True

    def rows() -> Iterator[Row]:
        nonlocal done
        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
        try:
            while waiting:
                begins = reader.line_num + 1
                row = trimmed(next(reader))
                if has_ended and reader.line_num > begins:  # the rest of the file would vanish into one cell
                    raise csv.Error("a cell runs from here to the end of the file")
                if row:
                    yield done + reader.line_num, row
        except csv.Error as error:
            raise InputError(f"{source.file}, line {done + begins}: {error}; is a quote left open?") from None
        done += reader.line_num

    for piece in pieces:
        count = piece.count("\n")
        _check_size(source, cells := cells + piece.count(separator) + count)
        if (plain := _split_plain(piece, separator, done)) is not None:
            done += count
        else:
            waiting.extend(piece.split("\n")[:-1])
        yield Rows.of(rows()) if plain is None else plain


def _split_plain(piece: str, separator: str, lines_before: int) -> Rows | None:
    """None if it has a comment, an unseen letter, or quotes that do more than enclose a cell on one line."""
    has_comment = "#" in piece and (piece.startswith("#") or "\n#" in piece)
    if separator not in _SEPARATORS or has_comment or "\ufeff" in piece or "\u200b" in piece:
        return None
    letters = np.frombuffer(f"\n{piece}".encode(errors="replace"), np.uint8)
    parts, is_end = letters == ord(separator), letters == _NEWLINE
    if '"' in piece:
        is_quote, is_edge = letters == ord('"'), parts | is_end
        quotes, is_inside = np.flatnonzero(is_quote), np.logical_xor.accumulate(is_quote)
        if (is_inside & is_end).any() or not (is_edge[quotes[::2] - 1] & is_edge[quotes[1::2] + 1]).all():
            return None
        letters = np.frombuffer((letters * (is_inside | ~parts)).tobytes().translate(None, b'"'), np.uint8)
    else:
        letters = letters * ~parts
    for _ in range(_WIDEST_PADDING):
        is_edge, is_space = (letters == 0) | (letters == _NEWLINE), (letters == 32) | (letters == 9)
        if not (is_padding := is_space[1:-1] & (is_edge[:-2] | is_edge[2:])).any():
            break
        letters = letters[np.r_[True, ~is_padding, True]]
    else:
        return None
    edges = np.flatnonzero(is_edge)
    firsts, sizes = np.flatnonzero(letters[edges[:-1]]), np.diff(edges) - 1
    if sizes.max() > csv.field_size_limit():
        return None
    widths = np.maximum.reduceat((sizes > 0) * np.arange(1, len(edges)), firsts) - firsts
    index = np.column_stack([lines_before + 1 + np.arange(len(firsts)), firsts, widths])
    return Rows((letters * ~is_edge).tobytes(), edges, index[widths > 0])


def _from_json(source: Source, pieces: Iterable[str]) -> Rows:
    """The records' keys are the headings. Google's Takeout puts each line in quotes, as a cell of CSV."""
    keys: dict[str, None] = {}

    def rows() -> Iterator[Row]:
        for number, line in enumerate((line for piece in pieces for line in piece.split("\n")[:-1]), 1):
            if not (line := line.strip()):
                continue
            try:
                text = line[1:-1].replace('""', '"') if line.startswith('"') else line
                record = {**json.loads(text, parse_float=str, parse_int=str)}
            except (ValueError, TypeError, RecursionError):
                raise InputError(
                    f"{source.file}, line {number}: is JSON, but not one whole record on each line; "
                    "save it as CSV or, from Nest's Takeout, use HvacRuntime.jsonl"
                ) from None
            keys.update(dict.fromkeys(record))
            _check_size(source, number * len(keys))
            values = map(record.get, keys)
            yield number, ["" if value is None else str(value).replace("\0", "") for value in values]

    records = Rows.of(rows())
    return Rows.joined([Rows.of([(0, [key.replace("\0", "") for key in keys])]), records])
