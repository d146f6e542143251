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
    try:
        data.decode()
    except UnicodeDecodeError:
        # Keys, numbers and dates are ASCII in every code page, so a wrong guess only misspells a label.
        return "cp1252"
    return "utf-8"


def decode_text(data: bytes) -> str:
    text = data.decode(guess_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a\x00")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def read_text(path: Path, max_bytes: int) -> str:
    return decode_text(read_bytes(path, max_bytes))
