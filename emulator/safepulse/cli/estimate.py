"""`safepulse estimate`."""

from pathlib import Path
from typing import Annotated

import typer

import safepulse
from safepulse.cli.console import note, print_verdict, print_written, progress, say
from safepulse.cli.options import Threads
from safepulse.cli.table_options import Answers, errors_with_flags, table_keys, takes_table_flags, with_flags
from safepulse.scenario.spelling import ESTIMATING


@takes_table_flags
def estimate(
    records: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORD...",
            help="Thermostats' logs, or one table of a feeder's power or of volunteers' on/off states.",
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The scenario to write. For logs, a .csv name gives a device table."
        ),
    ],
    probe: Annotated[
        Path | None,
        typer.Option(
            metavar="PLAN", help="For a feeder: the commands that were sent, timed from the record's start."
        ),
    ] = None,
    share: Annotated[
        str | None, typer.Option(metavar="5%", help="For volunteers: the share of the fleet that they are.")
    ] = None,
    device_kw: Annotated[
        float | None,
        typer.Option(metavar="KW", min=0.01, max=1000, help="What one running device draws, in kW."),
    ] = None,
    like: Annotated[
        Path | None,
        typer.Option(
            metavar="SCENARIO",
            help="Take what the records cannot show from this scenario, not from a preset.",
        ),
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(metavar="cool|heat", help="Which to fit, in a log that has cooling and heating."),
    ] = None,
    meter: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A table of the equipment's power. Give one for each log."),
    ] = None,
    meter_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The meter's column of power.")
    ] = None,
    meter_unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="The unit of the meter's column, such as W or kWh.")
    ] = None,
    indoor_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="A log's column of indoor temperatures.")
    ] = None,
    outdoor_column: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A log's or the weather's column of outdoor temperatures."),
    ] = None,
    weather: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The outdoor temperature on the logs' dates, in place of their own."
        ),
    ] = None,
    weather_unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="The unit of the weather's temperatures, such as F.")
    ] = None,
    threads: Threads = None,
    answers: Answers = (),
) -> None:
    """Estimate a fleet's size, duty and cycle time, or fit houses to their logs, and write a scenario."""
    from safepulse.estimation import files

    files.check_file(out, probe is None and share is None, *records, *(meter or ()), weather, probe, like)
    template = safepulse.load_scenario(like) if like else None
    with errors_with_flags(answers, ESTIMATING), progress("Estimating") as show:
        estimated = safepulse.estimate(
            *records,
            probe=probe,
            share=share,
            device_kw=device_kw,
            like=template,
            mode=mode,
            meter=meter,
            meter_column=meter_column,
            meter_unit=meter_unit,
            indoor_column=indoor_column,
            outdoor_column=outdoor_column,
            weather=weather,
            weather_unit=weather_unit,
            table=table_keys(answers),
            threads=threads,
            progress=show,
            on_note=lambda text: note(with_flags(text)),
        )
    details = files.save(estimated.found, out)
    print_verdict(files.judge(estimated.found))
    say(*details)
    print_written(out)


COMMANDS = (estimate,)
