"""Text files as people save them: any usual encoding and line ending, with or without a byte-order mark."""

import codecs
from pathlib import Path

from safepulse_device.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > max_bytes else file.read(max_bytes + 1)
            too_large = len(data) > max_bytes or path.stat().st_size > max_bytes
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {(error.strerror or str(error)).lower()}") from None
    except UnicodeEncodeError:
        raise InputError(f"{path}: this locale cannot encode the file's name; set PYTHONUTF8=1") from None
    if too_large:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB")
    return data


def guess_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:  # a piece at a time, as a large file's text could take four times its bytes
        for _ in codecs.iterdecode((data[at : at + 2**20] for at in range(0, len(data), 2**20)), "utf-8"):
            pass
    except UnicodeDecodeError:
        # Keys, numbers and dates are ASCII in every code page, so a wrong guess only misspells a label.
        return "cp1252"
    return "utf-8"


def tidy_text(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\xa0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def decode_text(data: bytes) -> str:
    return tidy_text(data.decode(guess_encoding(data), errors="replace"))


def trimmed(row: list[str]) -> list[str]:
    """Without padding, and without empty cells at its end."""
    cells = [cell.strip(" \t\ufeff\u200b") for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_text(path: Path, max_bytes: int) -> str:
    return decode_text(read_bytes(path, max_bytes))
