"""The flags that answer what a table file leaves open. A scenario has the same names as keys."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safepulse_device.errors import InputError

if TYPE_CHECKING:
    from safepulse.scenario.source import Source

Column = Annotated[str | None, typer.Option(metavar="NAME", help="The table's column of values.")]
Unit = Annotated[str | None, typer.Option(metavar="NAME", help="Their unit, if the header has none.")]
TimeColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The table's column of times.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The workbook's sheet.")]
DateOrder = Annotated[str | None, typer.Option(metavar="dmy|mdy|ymd", help="For dates such as 01/02/24.")]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The table's decimal mark.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The table's text encoding.")]

_KEYS = ("column", "unit", "time_column", "sheet", "date_order", "decimal", "encoding")


def _as_typed(answer: str) -> str:
    """An ASCII locale hands over the "°" of `--unit °F` as undecoded bytes."""
    return answer.encode(errors="surrogateescape").decode(errors="replace")


@contextmanager
def table(file: Path, *answers: str | None) -> Iterator["Source"]:
    """`answers` are the flags above, in that order. Errors in reading it ask for flags rather than keys."""
    from safepulse.scenario.source import Source

    given = {key: _as_typed(answer) for key, answer in zip(_KEYS, answers, strict=True) if answer is not None}
    try:
        yield Source.checked({"file": file, **given}, str(file))
    except InputError as error:
        text = str(error)
        for key in _KEYS:
            text = text.replace(f"`{key}`", f"--{key.replace('_', '-')}")
        raise InputError(text) from None
