"""The table of `flash --boards`: a row a board, with the settings in which it differs from the file.

Other tables have their cells trimmed, which would spoil a password, so this one splits its own.
"""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from safepulse.boards.settings_file import TYPED_KEYS, overridden, parse_setting, to_installation
from safepulse.tables.grid import words
from safepulse.tables.packing import WORKBOOKS, read_workbook
from safepulse.tables.source import Source
from safepulse.tables.text import guess_encoding, read_bytes
from safepulse.units.keys import suggest
from safepulse_device.errors import InputError
from safepulse_hardware.flashing import Installation

_MAX_BYTES = 4 * 2**20
_MOST_TITLE_ROWS = 30
_NAME, _NOTES = "name", "notes"
# Matched against a heading's letters, in lower case and with no spaces
_HEADINGS = {key: key.replace("_", "") for key in TYPED_KEYS} | {
    _NAME: "(board|device|thermostat)?name|board|device|thermostat",
    _NOTES: "(note|comment|remark)s?",
    "wifi_ssid": "(wifi|wlan|(wifi|wlan)?network)(name|ssid|namessid)?|ssid",
    "wifi_password": "(wifi|wlan|network)?(password|passphrase|pass|pwd|psk)|(wifi|wlan|network)key",
    "setpoint_c": "setpointc?",
}
_EXACT = ("_ssid", "_password", "_user")

_Line = tuple[int, list[Any]]  # its number, and its cells


@dataclass(frozen=True)
class BoardRow:
    name: str
    installation: Installation


def name_key(name: str) -> str:
    """Names that differ only in case or spacing are one name."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def read_rows(path: Path, given: dict[str, Any], settings_path: Path) -> list[BoardRow]:
    """Every row, checked with the file's settings under it. No error repeats a password."""
    data = read_bytes(path, _MAX_BYTES)
    is_workbook = data.startswith(WORKBOOKS)
    (heading_line, headings), *lines = _workbook_lines(path, data) if is_workbook else _text_lines(path, data)
    columns = _columns(f"{path}, line {heading_line}", headings)
    is_guess = not is_workbook and guess_encoding(data) == "cp1252"
    rows: list[BoardRow] = []
    first_lines: dict[str, int] = {}
    for line, cells in lines:
        if _spelled(cells) == _spelled(headings):  # as where two tables were pasted together
            continue
        place = f"{path}, line {line}"
        try:
            texts = _texts(columns, headings, cells, is_guess)
            if not (name := texts.pop(_NAME, "")) or min(name) < " ":
                raise InputError("every board needs a name, on one line; add it, or delete the row")
            if re.fullmatch("(grand )?totals?|sum", words(name)):
                raise InputError(f"{name!r} looks like a sum, not a board; delete the row, or rename it")
            if (first := first_lines.setdefault(name_key(name), line)) != line:
                raise InputError(f"{name!r:.40} is on line {first} too; give each board its own name")
            changes: dict[str, Any] = {} if "ha_name" in columns else {"ha_name": name}
            if changes and len(name.encode()) > 32:
                raise InputError("the name is longer than 32 bytes; shorten it, or add a column ha_name")
            for key, text in texts.items():
                changes |= parse_setting(key, text, path.parent)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        installation = to_installation(overridden(given, changes), f"{place}, with {settings_path}")
        spaced = [
            f"{place}: {key} begins or ends with a space, which is kept"
            for key, text in texts.items()
            if text != text.strip()
        ]
        rows.append(BoardRow(name, replace(installation, warnings=(*installation.warnings, *spaced))))
    if not rows:
        raise InputError(f"{path}: has no rows under its headings; add one for each board")
    return rows


def _spelled(cells: list[Any]) -> str:
    return "\n".join(name_key(str(cell)) for cell in cells).rstrip()


def _key_of(heading: object) -> str | None:
    spelled = unicodedata.normalize("NFKC", str(heading)).strip()
    letters = words(spelled).replace(" ", "")
    found = (key for key, pattern in _HEADINGS.items() if re.fullmatch(pattern, letters))
    return next(found, _NOTES if spelled.startswith("#") else None)


def _columns(place: str, headings: list[Any]) -> list[str | None]:
    columns = [_key_of(heading) for heading in headings]
    for heading, key in zip(map(str, headings), columns, strict=True):
        if key is None and heading.strip():
            raise InputError(
                f"{place}: the column {heading!r:.40} is no setting; put # before a heading to skip its "
                f"column, or {suggest(heading.strip(), TYPED_KEYS)}"
            )
        if key not in (None, _NOTES) and columns.count(key) > 1:
            raise InputError(f"{place}: two columns give {key}; delete one, or put # before its heading")
    return columns


def _texts(
    columns: list[str | None], headings: list[Any], cells: list[Any], is_guess: bool
) -> dict[str, str]:
    texts = {}
    for column, cell in enumerate(cells):
        key = columns[column] if column < len(columns) else None
        if key == _NOTES or not str(cell).strip():
            continue
        if key is None:
            raise InputError(
                f"column {column + 1} has no heading; add one, or put quotes round a value with a comma in it"
            )
        if is_guess and not cell.isascii():  # a wrong guess would lock the board out
            raise InputError(f"{key}: its letters depend on the file's encoding; save it as CSV UTF-8")
        if not key.endswith(_EXACT):
            text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
            texts[key] = text.replace("\xa0", " ").strip(" \t\ufeff\u200b")
        elif not isinstance(cell, str) or re.fullmatch(r"\d[.,]\d+E\+\d\d", cell):
            raise InputError(
                f"{key}: the spreadsheet has made it a number or a date, which can lose digits; "
                "format the column as text, and type it again"
            )
        elif cell != cell.strip() and headings[column] != headings[column].strip():
            raise InputError(f"{key}: its spaces could be padding; take the padding out of the table")
        else:
            texts[key] = re.sub(r'^="(\d+)"$', r"\1", cell)  # how exports keep Excel from dropping zeros
    return texts


def _find_headings(path: Path, readings: list[list[_Line]]) -> tuple[int, int]:
    """Which reading of the file has the most known headings, and in which of its lines.

    A title such as "Thermostat" could head the names, so in a tie the word `name` itself wins.
    """
    found = [
        (-sum(key is not None for key in keys), _NAME not in _spelled(cells).split(), reading, at)
        for reading, lines in enumerate(readings)
        for at, (_, cells) in enumerate(lines[:_MOST_TITLE_ROWS])
        if _NAME in (keys := [_key_of(cell) for cell in cells])
    ]
    if not found:
        raise InputError(
            f"{path}: has no column `name`; begin with headings, like name,wifi_ssid,wifi_password"
        )
    return min(found)[2:]


def _is_filled(cells: list[Any]) -> bool:
    return any(str(cell).strip() for cell in cells)


def _text_lines(path: Path, data: bytes) -> list[_Line]:
    """From the headings on."""
    try:
        text = data.decode(guess_encoding(data)).lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\r\n", "\n")
    except UnicodeError:
        raise InputError(f"{path}: is not text in a known encoding; save it as CSV UTF-8") from None

    def split(separator: str, **options: Any) -> list[_Line]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, **options)
        try:
            return [(reader.line_num, cells) for cells in reader if _is_filled(cells)]
        except csv.Error:
            raise InputError(
                f'{path}, line {reader.line_num}: a quote is out of place; write a"b as "a""b"'
            ) from None

    separators = ",;\t|"
    readings = [split(separator) for separator in separators]
    reading, at = _find_headings(path, readings)
    # Where the headings are typed as "name, wifi", the space belongs to the separator.
    later = readings[reading][at][1][1:]
    is_spaced = bool(later) and all(heading.startswith(" ") for heading in later)
    headings, *lines = split(separators[reading], skipinitialspace=is_spaced, strict=True)[at:]
    return [
        headings,
        *(line for line in lines if not (len(line[1]) == 1 and line[1][0].startswith(("# ", "```")))),
    ]


def _workbook_lines(path: Path, data: bytes) -> list[_Line]:
    """From the headings on."""
    from python_calamine import CalamineWorkbook

    names = list(read_workbook(Source(file=path), data))  # refuses a workbook that is damaged or too large
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names]
    readings = [[line for line in enumerate(sheet, 1) if _is_filled(line[1])] for sheet in sheets]
    tables = [lines for lines in readings if any(_NAME in map(_key_of, cells) for _, cells in lines)]
    if len(tables) > 1:
        raise InputError(f"{path}: several sheets have a column `name`; save the one that you mean as CSV")
    reading, at = _find_headings(path, readings)
    return readings[reading][at:]
