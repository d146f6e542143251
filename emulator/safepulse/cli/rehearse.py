"""`safepulse rehearse`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import safepulse
from safepulse.cli.console import note, print_table, print_verdict, print_written, progress, say, warn
from safepulse.cli.dispatch import Levels, PositiveSheds
from safepulse.cli.emulate import load
from safepulse.cli.options import Devices, NoReport, OutFolder, Seed, Threads
from safepulse.cli.planning import (
    At,
    HomeBy,
    Interpolate,
    Prepare,
    PrepareCeiling,
    Rebound,
)
from safepulse.cli.table_options import Answers, errors_with_flags, table_keys, takes_table_flags
from safepulse.scenario.spelling import REHEARSING, with_flags
from safepulse_device.errors import InputError


@takes_table_flags
def rehearse(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The scenario that the plan is made for.")],
    out: OutFolder,
    target: Annotated[
        str | None, typer.Argument(metavar="[TARGET]", help="The power that you want, as for `plan`.")
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="SCENARIO", help="The fleet that gets the commands. A target needs one."),
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="In place of a target: what an OpenADR 3.1 server lists, as JSON."),
    ] = None,
    levels: Levels = "5%,10%,15%",
    positive_sheds: PositiveSheds = False,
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
    """Try the dispatcher on a target, or on days of events, with no waiting."""
    from safepulse.report.rehearsal import EVENT_HEADINGS, event_rows, judge_rehearsal
    from safepulse.results.folder import check_writable
    from safepulse.results.goal_words import goal_table
    from safepulse.results.judging import beyond_the_verdict

    if bool(target) == bool(events):
        raise InputError('give either a target, such as "20 MW less for 1h", or --events FILE')
    if events and (at != "0s" or interpolate):
        raise InputError("--at and --interpolate are for a target; events have their own times")
    check_writable(out)
    believed, keys = load(model, devices, None if truth else seed), table_keys(answers)
    real = truth and load(truth, devices, seed)
    options: dict[str, Any] = {
        "meter_interval": meter_interval,
        "meter_delay": meter_delay,
        "meter_noise": meter_noise,
    }
    options |= {
        "rebound": rebound,
        "prepare": prepare,
        "prepare_ceiling": prepare_ceiling,
        "home_by": home_by,
    }
    # The table flags are the target's if that is a table too.
    options |= {
        "other_load": other_load,
        "other_load_table": None if target and Path(target).is_file() else keys,
    }
    with errors_with_flags(answers, REHEARSING), progress("Rehearsing") as show:
        options |= {"threads": threads, "progress": show, "on_note": note}
        if events:
            played = safepulse.rehearse_events(
                believed, events, real, levels=levels, positive_sheds=positive_sheds, **options
            )
        elif real:
            rehearsed = safepulse.rehearse(
                believed, target, real, at=at, interpolate=interpolate, table=keys, **options
            )
        else:
            raise InputError("--truth: give the scenario of the fleet that gets the commands")
    (played if events else rehearsed).save(out, report=not no_report)

    if events:
        print_verdict(played.judgement)
        print_table(EVENT_HEADINGS, event_rows(played.found), is_text=True)
        say(*played.summary)
    else:
        found = rehearsed.found
        assert found.plan.goal
        print_verdict(judge_rehearsal(found))
        print_table(*goal_table(found.plan.goal, found.runs), is_text=True)
        say("", *rehearsed.summary, "", "As planned for the model:")
        say(*(f"  {with_flags(line, REHEARSING)}" for line in rehearsed.plan.summary))
        warn(*beyond_the_verdict(found.closed, rehearsed.warnings))
    print_written(out / ("power.csv" if no_report else "report.html"))


COMMANDS = (rehearse,)
