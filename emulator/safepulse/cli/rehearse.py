"""`safepulse rehearse`."""

from pathlib import Path
from typing import Annotated

import typer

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
    read_target,
)
from safepulse.cli.table_options import Answers, table, takes_table_flags


@takes_table_flags
def rehearse(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="The scenario that the dispatcher believes.")
    ],
    target: TargetText,
    truth: Annotated[Path, typer.Option(metavar="SCENARIO", help="The fleet that it really drives.")],
    out: OutFolder,
    meter_interval: Annotated[str, typer.Option(metavar="TIME", help="Between the meter's readings.")] = "4s",
    meter_delay: Annotated[str, typer.Option(metavar="TIME", help="How late each reading arrives.")] = "4s",
    meter_noise: Annotated[
        str,
        typer.Option(
            metavar="POWER", help="The deviation of each reading, as 500kW, 0.1% of baseline, or 0."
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
    from safepulse.dispatch import rehearsal
    from safepulse.fleet.workers import Workers
    from safepulse.planning import files, request
    from safepulse.planning.planner import make_plan
    from safepulse.report.rehearsal import save_rehearsal
    from safepulse.results.cautions import cautions
    from safepulse.results.folder import check_writable
    from safepulse.results.goal_words import goal_table

    check_writable(out)
    believed, real = load(model, devices, None), load(truth, devices, seed)
    other_kw = None
    if other_load:
        # The table flags are the target's if that is a table too.
        with table(other_load, *([None] * len(answers) if Path(target).is_file() else answers)) as source:
            other_kw, note = rehearsal.read_other_load(source, real)
        print(note)
    with progress("Rehearsing") as show, Workers(threads, show) as workers:
        wanted, baseline_kw = read_target(target, believed, at, interpolate, answers, workers)
        rehearsal.check_covers(real, believed, wanted)
        meter = rehearsal.read_meter(meter_interval, meter_delay, meter_noise, baseline_kw.mean(), other_kw)
        wishes = request.read_wishes(
            believed, wanted, baseline_kw, rebound, prepare, prepare_ceiling, home_by, True
        )
        with workers.stage(0.6):
            forecast = make_plan(believed, wanted, wishes, workers)
        with workers.stage(0.35):
            found = rehearsal.rehearse(files.as_plan(forecast), real, meter, workers)
    save_rehearsal(found, out, not no_report)

    assert found.plan.goal
    print(*files.describe_forecast(forecast), *found.account, sep="\n")
    print_table(*goal_table(found.plan.goal, found.runs), is_text=True)
    warn(*cautions(found.closed))
    print(f"Wrote {out / ('power.csv' if no_report else 'report.html')}")


COMMANDS = (rehearse,)
