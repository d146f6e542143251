"""`safepulse rehearse`."""

from pathlib import Path
from typing import Annotated

import typer

import safepulse
from safepulse.cli.console import print_table, progress, warn
from safepulse.cli.emulate import load
from safepulse.cli.options import Devices, NoReport, OutFolder, Seed, Threads
from safepulse.cli.planning import (
    At,
    HomeBy,
    Interpolate,
    Prepare,
    PrepareCeiling,
    Rebound,
    TargetText,
)
from safepulse.cli.table_options import Answers, errors_with_flags, table_keys, takes_table_flags
from safepulse.scenario.spelling import REHEARSING, with_flags


@takes_table_flags
def rehearse(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The scenario that the plan is made for.")],
    target: TargetText,
    truth: Annotated[Path, typer.Option(metavar="SCENARIO", help="The fleet that gets the commands.")],
    out: OutFolder,
    meter_interval: Annotated[
        str, typer.Option(metavar="TIME", help="The time between the meter's readings.")
    ] = "4s",
    meter_delay: Annotated[str, typer.Option(metavar="TIME", help="How late each reading arrives.")] = "4s",
    meter_noise: Annotated[
        str,
        typer.Option(
            metavar="POWER", help="Each reading's standard deviation: 500kW, 0.1% of the baseline, or 0."
        ),
    ] = "0.1%",
    other_load: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table of time and power that the meter sees as well."),
    ] = None,
    rebound: Rebound = "5%",
    prepare: Prepare = "0s",
    prepare_ceiling: PrepareCeiling = None,
    home_by: HomeBy = None,
    at: At = "0s",
    interpolate: Interpolate = False,
    devices: Devices = None,
    seed: Seed = None,
    threads: Threads = None,
    no_report: NoReport = False,
    answers: Answers = (),
) -> None:
    """Try the dispatcher against a fleet that differs from its model."""
    from safepulse.results.folder import check_writable
    from safepulse.results.goal_words import goal_table

    check_writable(out)
    believed, real, keys = load(model, devices, None), load(truth, devices, seed), table_keys(answers)
    with errors_with_flags(answers, REHEARSING), progress("Rehearsing") as show:
        rehearsed = safepulse.rehearse(
            believed,
            target,
            real,
            meter_interval=meter_interval,
            meter_delay=meter_delay,
            meter_noise=meter_noise,
            other_load=other_load,
            rebound=rebound,
            prepare=prepare,
            prepare_ceiling=prepare_ceiling,
            home_by=home_by,
            at=at,
            interpolate=interpolate,
            table=keys,
            # The table flags are the target's if that is a table too.
            other_load_table=None if Path(target).is_file() else keys,
            threads=threads,
            progress=show,
            on_note=print,
        )
    rehearsed.save(out, report=not no_report)

    found = rehearsed.found
    assert found.plan.goal
    print(*(with_flags(line, REHEARSING) for line in rehearsed.plan.summary), *rehearsed.summary, sep="\n")
    print_table(*goal_table(found.plan.goal, found.runs), is_text=True)
    warn(*rehearsed.warnings)
    print(f"Wrote {out / ('power.csv' if no_report else 'report.html')}")


COMMANDS = (rehearse,)
