"""The flags that say how to read an ambiguous table. A scenario has the same names as keys."""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safepulse.scenario import spelling
from safepulse_device.errors import InputError

if TYPE_CHECKING:
    from safepulse.tables.source import Source

Column = Annotated[str | None, typer.Option(metavar="NAME", help="The table's column of values.")]
Unit = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The values' unit, such as MW or F, if the heading has none."),
]
TimeColumn = Annotated[str | None, typer.Option(metavar="NAME", help="The table's column of times.")]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which sheet of a workbook, or file of a zip, to read.")
]
DateOrder = Annotated[
    str | None, typer.Option(metavar="dmy|mdy|ymd", help="How to read dates such as 01/02/24.")
]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The table's decimal mark.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The table's text encoding, such as cp1251.")
]
Interval = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="The time between rows, such as 15min, in a table with no times."),
]

_FLAGS = {
    "column": Column,
    "unit": Unit,
    "time_column": TimeColumn,
    "sheet": Sheet,
    "date_order": DateOrder,
    "decimal": Decimal,
    "encoding": Encoding,
    "interval": Interval,  # last, so that a command may have its own
}
_KEYS = tuple(_FLAGS)

Answers = Sequence[str | None]  # the flags' values, in that order


def takes_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the flags in place of the command's `answers`, and passes their values in it."""
    own = inspect.signature(command).parameters
    flags = [
        inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for key, option in _FLAGS.items()
        if key not in own
    ]

    @functools.wraps(command)
    def with_answers(**given: Any) -> None:
        answers = [given.pop(flag.name) for flag in flags]
        command(**given, answers=answers)

    shown = [*(each for each in own.values() if each.name != "answers"), *flags]
    with_answers.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    with_answers.__annotations__ = {each.name: each.annotation for each in shown}
    return with_answers


def _as_typed(answer: str) -> str:
    """An ASCII locale hands over the "°" of `--unit °F` as undecoded bytes."""
    return answer.encode(errors="surrogateescape").decode(errors="replace")


def with_flags(text: str, keys: Sequence[str] = _KEYS) -> str:
    """The readers name a scenario's keys, where the command line has flags."""
    return spelling.with_flags(text, keys)


def table_keys(answers: Answers) -> dict[str, str]:
    """`answers` are the flags above, in that order; the last may be left out."""
    return {key: _as_typed(answer) for key, answer in zip(_KEYS, answers, strict=False) if answer is not None}


@contextmanager
def errors_with_flags(answers: Answers, options: Sequence[str] = ()) -> Iterator[None]:
    """For the table flags that the command has, and its other `options`."""
    try:
        yield
    except InputError as error:
        raise InputError(
            with_flags(str(error), (*_KEYS[: len(answers)], "sun_column", "sun_unit", *options))
        ) from None


@contextmanager
def table(file: Path, *answers: str | None) -> Iterator["Source"]:
    from safepulse.tables.source import Source

    with errors_with_flags(answers):
        yield Source.checked({"file": file, **table_keys(answers)}, str(file))
