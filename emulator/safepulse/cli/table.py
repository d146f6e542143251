"""`safepulse table`."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from safepulse.cli.console import note, warn
from safepulse.cli.table_options import Answers, table, takes_table_flags, with_flags


class Kind(StrEnum):
    WEATHER = "weather"
    TARGET = "target"
    PRICES = "prices"
    FEEDER = "feeder"
    SIGNAL = "signal"
    DRAWS = "draws"
    DEVICES = "devices"
    VOLUNTEERS = "volunteers"


@takes_table_flags
def show_table(
    kind: Annotated[
        Kind,
        typer.Argument(
            metavar="KIND", case_sensitive=False, help=f"What the table holds: {', '.join(Kind)}."
        ),
    ],
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A text table, a workbook, a zip or Green Button XML.")
    ],
    start: Annotated[
        str | None,
        typer.Option(
            metavar="DATE", help='The clock at time 0, such as "07-15 10:00"; the first row by default.'
        ),
    ] = None,
    sun: Annotated[bool, typer.Option("--sun", help="Show a weather table's sun too.")] = False,
    sun_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The weather table's column of irradiance.")
    ] = None,
    sun_unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="The unit of its irradiance, such as MJ/m2.")
    ] = None,
    answers: Answers = (),
) -> None:
    """Show how a table file will be read, as tidy CSV."""
    from safepulse.planning.tidy import read_tidy

    with table(file, *answers) as source:
        source = source.model_copy(update={"sun_column": sun_column, "sun_unit": sun_unit})
        found = read_tidy(kind, source, start, with_sun=sun or bool(sun_column or sun_unit))
    note(*found.notes)
    warn(*map(with_flags, found.warnings))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")  # a file of data, whatever the terminal
    sys.stdout.writelines(found.text())
    sys.stdout.flush()  # here, where a closed pipe ends the command quietly
