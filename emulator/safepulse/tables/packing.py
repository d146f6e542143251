"""What a file holds once it is unpacked: a .gz, a zip, or a workbook. It needs no NumPy, as boards use it."""

import functools
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path

from safepulse.tables.source import Source
from safepulse.tables.text import read_bytes, trimmed
from safepulse.units.keys import suggest
from safepulse_device.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_CELLS = 20_000_000
MAX_UNPACKED_BYTES = 4 * MAX_BYTES  # of a workbook, or of a zip's tables together
MAX_MEMBERS = 20_000
_MOST_EMPTY_CELLS = 2_000_000
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,7})(\d{1,10})["'][^>]*(?<!/)>""")
_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
WORKBOOKS = (_ZIP, b"\xd0\xcf\x11\xe0")
_DAMAGED = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, ValueError)
_NO_TABLE = re.compile(r"(?i)(^|/)(__macosx/|\.|read_?me|licen[cs]e|metadat)|/$")
# The likeliest first. Of a Google Takeout, only Nest's running times are a thermostat's log.
_TABLES = (r"hvacruntime\.jsonl$", r"\.([ct]sv|epw|xlsx?|xml|jsonl)(\.gz)?$", r"\.(txt|dat)$|(^|/)[^.]*$")


def _without_gzip(file: Path, data: bytes) -> bytes:
    try:
        if data.startswith(_GZIP):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except _DAMAGED as error:
        raise InputError(f"{file}: cannot be unpacked ({error}); export it again") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{file}: unpacks to more than the limit of {MAX_BYTES / 2**20:g} MiB")
    return data


def _opened(file: Path, data: bytes) -> zipfile.ZipFile:
    if data.count(b"PK\x01\x02") > MAX_MEMBERS:  # each member's mark, since even to list them takes long
        raise InputError(f"{file}: holds more than the limit of {MAX_MEMBERS:,} files; unpack the table")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(each.compress_type > zipfile.ZIP_DEFLATED or each.flag_bits & 1 for each in archive.infolist()):
        raise InputError(f"{file}: has a password, or is packed in an unusual way; unpack it first")
    return archive


def _tables_in(source: Source, archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = [each for each in archive.infolist() if not _NO_TABLE.search(each.filename)]
    named = [e for e in members if source.sheet and source.sheet.lower() in e.filename.lower()]
    kinds = [[each for each in named or members if re.search(kind, each.filename, re.I)] for kind in _TABLES]
    found = next(filter(None, kinds), named)
    if not found or (source.sheet and not named and not re.search(r"(?i)\.xlsx?$", found[0].filename)):
        listed = ", ".join(repr(each.filename[-60:]) for each in (found or members)[:4]) or "nothing"
        wanted = f" named {source.sheet!r}" * bool(source.sheet)
        raise InputError(f"{source.file}: has no table{wanted}, but {listed}; give a CSV or xlsx file")
    sizes = [each.file_size for each in found]
    if max(sizes) > MAX_BYTES or sum(sizes) > MAX_UNPACKED_BYTES:
        limit = MAX_BYTES if max(sizes) > MAX_BYTES else MAX_UNPACKED_BYTES
        mend = "choose some of its files with `sheet`" if len(found) > 1 else "export a shorter time"
        raise InputError(f"{source.file}: unpacks to more than the limit of {limit / 2**20:g} MiB; {mend}")
    return sorted(found, key=lambda each: each.filename)


def unpack(source: Source) -> Iterator[tuple[str, bytes]]:
    """Each table's name in the zip, if it is in one, and its bytes. A file's first bytes show its kind."""
    data = _without_gzip(source.file, read_bytes(source.file, MAX_BYTES))
    try:
        archive = _opened(source.file, data) if data.startswith(_ZIP) else None
        if not archive or any(re.match(r"xl/|mimetype$", name) for name in archive.namelist()):
            yield "", data
            return
        total = 0
        for member in _tables_in(source, archive):
            data = _without_gzip(source.file, archive.open(member).read(MAX_BYTES))
            if (total := total + len(data)) > MAX_UNPACKED_BYTES:
                raise InputError(f"{source.file}: unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
            yield member.filename, data
    except InputError:
        raise
    except _DAMAGED as error:
        raise InputError(
            f"{source.file}: is not a workbook or a zip that can be read ({error}); download it again"
        ) from None


def _cell_text(cell: object) -> str:
    """Numbers are spelled with an exponent, so that their point is never taken for a thousands mark."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
    if isinstance(cell, datetime):
        return (cell + timedelta(milliseconds=500)).isoformat(" ", "seconds")  # its times are fractions
    if isinstance(cell, timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return cell.isoformat() if isinstance(cell, date | time) else re.sub("[\0\xa0]", " ", str(cell))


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


def read_workbook(source: Source, data: bytes) -> dict[str, list[tuple[int, list[str]]]]:
    """The rows that are not empty, by sheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(_ZIP):
            archive = _opened(source.file, data)
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"{source.file}: unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
            for part in archive.infolist():
                if b"sheetData" in (content := archive.open(part).read(part.file_size)):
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
                (line, cells) for line, row in rows if (cells := trimmed(list(map(_cell_text, row))))
            ]
        return sheets
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise InputError(
            f"{source.file}: is not a workbook that can be read ({error}); save it as CSV"
        ) from None
