"""Whether text that was read as Windows-1252 was really saved in it.

A file does not say which code page it is in. But Western European words have few accented letters among
plain ones, while Cyrillic, Greek or Japanese come out as runs of them, or as stray symbols.
"""

import re
from collections.abc import Iterator
from typing import Any

_ACCENTED = "À-ÖØ-öø-ÿŠŒŽšœžŸ"
_LETTER = f"A-Za-z{_ACCENTED}"
_OTHER_ALPHABET = re.compile(
    rf"""
    (?<![{_LETTER}]) (?![þÞçÇ][áàúóæ]\b) [À-ÿ]{{2,}} (?![{_LETTER}])  # a word with no plain letter, but "çà"
    | [À-ÿ]{{5}}
    """,
    re.VERBOSE,
)
# Shift JIS has two bytes to a letter, and its first bytes are Windows-1252's quotation marks and dashes.
_STRAY_SYMBOL = re.compile(
    rf"""
    # Signs that are in no Western name, or never beside a letter
    [\ufffdƒ\u02c6\u02dc¤¦¨¬¯\xb8] | \xad(?![a-z]) | (?<![\d ])‰ | [£¥³†‡‰][A-Za-z]
    | [¢£¥§©±²³µ¶¹¼½¾€†‡‰•™®][{_ACCENTED}] | [{_ACCENTED}][¡¢£¥§©±³¶¹¼½¾¿†‡‰•]
    # Capitals in odd places, and a word of two bytes
    | [a-zà-ÿ][ŠŒŽŸ] | [ŒŽ][A-ZÀ-Þ](?![A-Z]) | \b[ŠŒŽšœž]\S?$
    # Second bytes of Shift JIS, and its half-width katakana
    | [^\x00-\x7f][@\\^`{{|}}~] | [\xa1-\xdf]{{4}}(?<![À-ß]{{2}}.)(?<![À-ß]{{2}}..)
    # Quotation marks that never close
    | \u201a(?!.*[\u2018\u2019]) | \u2039(?!.*\u203a) | ^[^„]*“(?!.*[”"])
    | ^\u2018(?![A-Za-z]{{2}})[^\u2019]*$
    # Marks that cannot begin a name, but for the Dutch 's and 't
    | ^[\u2013—”•\u203a][^\s\d] | ^\u2019(?![st][ -]|\d)
    """,
    re.VERBOSE,
)


def is_garbled(text: str) -> bool:
    return not text.isascii() and bool(_OTHER_ALPHABET.search(text) or _STRAY_SYMBOL.search(text))


def garbled_key(keys: dict[str, Any], whole_text: str) -> str | None:
    """A lone letter, as in "Block À", is told by the rest of the file, comments included."""
    is_foreign = bool(_OTHER_ALPHABET.search(whole_text))
    for key, text in _texts("", keys):
        if is_garbled(text) or (is_foreign and re.search(f"[{_ACCENTED}]", text)):
            return key
    return None


def _texts(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _texts(f"{key}, {name}" if key else name, inner)
    elif isinstance(value, list):
        for number, inner in enumerate(value, 1):
            yield from _texts(f"[[{key}]] {number}" if isinstance(inner, dict) else key, inner)
