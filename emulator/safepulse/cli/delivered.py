"""`safepulse delivered`."""

from pathlib import Path
from typing import Annotated

import typer

import safepulse
from safepulse.cli.console import note, print_verdict, print_written, say
from safepulse.cli.options import NoReport, OutFolder
from safepulse.cli.table_options import Answers, errors_with_flags, table_keys, takes_table_flags
from safepulse_device.errors import InputError

_OF_A_FILE = {"time_column", "sheet", "decimal", "encoding", "interval"}


@takes_table_flags
def delivered(
    meter: Annotated[
        Path,
        typer.Argument(
            metavar="METER", help="A table of the feeder's load, on the event's day and on others."
        ),
    ],
    event: Annotated[
        str, typer.Option(metavar="WHEN", help='On the meter\'s clock, such as "2025-07-15 15:00 to 18:00".')
    ],
    out: OutFolder,
    weather: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of the outdoor temperature on the same days.")
    ] = None,
    other_event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHEN",
            help="Leave out another event or a holiday: 2025-07-08, or as for --event. Repeat for each.",
        ),
    ] = None,
    prepare: Annotated[
        str,
        typer.Option(metavar="TIME", help="How long before an event the load may already have been moved."),
    ] = "1h",
    after: Annotated[str, typer.Option(metavar="TIME", help="How long the rebound lasts.")] = "3h",
    stamps_end: Annotated[
        bool, typer.Option("--stamps-end", help="Each time ends its row, though the heading does not say so.")
    ] = False,
    weather_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The weather's column of temperatures.")
    ] = None,
    weather_unit: Annotated[
        str | None, typer.Option(metavar="C|F", help="The weather's unit, if its heading has none.")
    ] = None,
    no_report: NoReport = False,
    answers: Answers = (),
) -> None:
    """Estimate what an event delivered, with a 90% range, from the meter's other days."""
    estimate = safepulse.delivered  # first, since it says what to install
    from safepulse.report.delivery import describe, judge_delivery

    if not weather and (weather_column or weather_unit):
        raise InputError("--weather-column and --weather-unit need --weather FILE")
    keys = table_keys(answers)
    weather_keys = table_keys([weather_column, weather_unit])
    shared = {"date_order"} | (_OF_A_FILE if weather == meter else set())
    weather_keys |= {key: keys[key] for key in keys.keys() & shared}
    notes: list[str] = []

    def keep(text: str) -> None:
        notes.append(text)
        note(text)

    with errors_with_flags(answers, ("event", "prepare", "after")):
        try:
            result = estimate(
                meter,
                event,
                weather=weather,
                other_events=other_event or (),
                prepare=prepare,
                after=after,
                stamps_end=stamps_end,
                table=keys,
                weather_table=weather_keys,
                on_note=keep,
            )
        except InputError as error:
            text = str(error).replace("`other_events`", "--other-event")
            if notes:  # the meter has been read, so any question is about the weather
                text = text.replace("`column`", "--weather-column").replace("`unit`", "--weather-unit")
                if any(f"`{key}`" in text for key in _OF_A_FILE - shared):
                    text += ". That flag is the meter's alone, so save the weather as a plain CSV in UTF-8"
            raise InputError(text) from None
    result.save(out, report=not no_report)
    print_verdict(judge_delivery(result.found))
    say(*describe(result.found))
    print_written(out / ("summary.json" if no_report else "report.html"))


COMMANDS = (delivered,)
