"""A file's rows of cells, from a workbook or from text with any usual separator."""

import csv
import functools
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from datetime import date, datetime, time, timedelta

from safepulse.tables.source import Source
from safepulse.tables.text import decode_text, read_bytes
from safepulse.units.keys import suggest
from safepulse_device.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_CELLS = 20_000_000
_MAX_UNPACKED_BYTES = 4 * MAX_BYTES
_MOST_EMPTY_CELLS = 2_000_000
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,7})(\d{1,10})["'][^>]*(?<!/)>""")
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"
_SEPARATORS = "\t;|,"  # a comma last, since it may be a decimal mark

Row = tuple[int, list[str]]  # its line in the file, and its cells


def read_unpacked(source: Source) -> bytes:
    """A .gz is known by its first bytes, whatever its name."""
    data = read_bytes(source.file, MAX_BYTES)
    if not data.startswith(_GZIP):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source.file}: cannot be unpacked ({error}); export it again") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{source.file}: unpacks to more than the limit of {MAX_BYTES / 2**20:g} MiB")
    return data


def read_sheets(source: Source) -> tuple[dict[str, list[Row]], str]:
    """The rows that are not empty, by sheet, and the separator: "" for a workbook."""
    data = read_unpacked(source)
    if data.startswith((_XLSX, _XLS)):
        return _read_workbook(source, data), ""
    try:
        text = decode_text(data.decode(source.encoding).encode() if source.encoding else data)
    except (LookupError, UnicodeError):
        raise InputError(f"{source.file}: cannot be read with the encoding {source.encoding!r}") from None
    if "\0" in text:
        raise InputError(f"{source.file}: is not a table; save it as CSV or xlsx")
    lines = text.split("\n")
    named = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    separator = named[1] if named else _find_separator(lines, source.decimal)
    if text.count(separator) + len(lines) > MAX_CELLS:
        raise InputError(f"{source.file}: has more than the limit of {MAX_CELLS:,} cells")
    kept = ("\n" if line.startswith("#") and separator not in line else line + "\n" for line in lines)
    reader = csv.reader(kept, delimiter=separator, skipinitialspace=True)
    try:
        return {"": [(reader.line_num, cells) for row in reader if (cells := _trimmed(row))]}, separator
    except csv.Error as error:
        raise InputError(f"{source.file}, line {reader.line_num}: {error}; is a quote left open?") from None


def _trimmed(row: list[str]) -> list[str]:
    joined = "".join(row)
    is_clean = joined.isascii() and " " not in joined and "\t" not in joined  # most rows, and quickly told
    cells = row if is_clean else [cell.strip(" \t\ufeff\u200b") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_separator(lines: list[str], decimal: str | None) -> str:
    filled = [line for line in lines[:300] if line.strip()]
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


def _cell_text(cell: object) -> str:
    """Numbers are spelled with an exponent, so that their point is never taken for a thousands mark."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    if isinstance(cell, datetime):
        return (cell + timedelta(milliseconds=500)).isoformat(
            " ", "seconds"
        )  # a workbook's times are fractions
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell).replace("\xa0", " ")


def _check_extent(source: Source, sheet_xml: bytes) -> None:
    """The library sets memory aside for the whole rectangle that a sheet's cells span."""
    filled, lowest, widest = 0, (0, b""), (0, b"", 0)
    for cell in _FILLED_CELL.finditer(sheet_xml):
        letters, row = cell[1], int(cell[2])
        filled += 1
        lowest, widest = max(lowest, (row, letters)), max(widest, (len(letters), letters, row))
    width = functools.reduce(lambda sum_, letter: 26 * sum_ + letter - ord("@"), widest[1], 0)
    if lowest[0] * width > min(MAX_CELLS, _MOST_EMPTY_CELLS + 4 * filled):
        corners = dict.fromkeys((f"{lowest[1].decode()}{lowest[0]}", f"{widest[1].decode()}{widest[2]}"))
        raise InputError(
            f"{source.file}: has {filled:,} cells, but reaches as far as {' and '.join(corners)}; "
            "delete what lies outside the table, or save the table as CSV"
        )


def _read_workbook(source: Source, data: bytes) -> dict[str, list[Row]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(_XLSX):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError(f"{source.file}: unpacks to more than {_MAX_UNPACKED_BYTES // 2**20} MiB")
            for part in archive.namelist():
                if b"sheetData" in (content := archive.read(part)):
                    _check_extent(source, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [name for name in book.sheet_names if (source.sheet or name).lower() == name.lower()]
        if not names:
            raise InputError(
                f"{source.file}: no sheet {source.sheet!r}; {suggest(source.sheet, book.sheet_names)}"
            )
        sheets = {}
        for name in names:
            sheet = book.get_sheet_by_name(name)
            if (sheet.total_height + 1) * (sheet.total_width + 1) > MAX_CELLS:
                raise InputError(f"{source.file}: has more than the limit of {MAX_CELLS:,} cells")
            rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
            sheets[name] = [
                (line, cells) for line, row in rows if (cells := _trimmed(list(map(_cell_text, row))))
            ]
        return sheets
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(
            f"{source.file}: is not a workbook that can be read ({error}); save it as CSV"
        ) from None
