"""The commands that work out broadcasts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import safepulse
from safepulse.cli.console import note, print_table, print_verdict, print_written, progress, say, warn
from safepulse.cli.emulate import load
from safepulse.cli.options import Devices, NoReport, OutFolder, ScenarioFile, Seed, Slack, Threads
from safepulse.cli.table_options import Answers, errors_with_flags, table_keys, takes_table_flags
from safepulse.scenario.spelling import FOLLOWING, PLANNING, with_flags

if TYPE_CHECKING:
    from safepulse.planning.forecast import Forecast

_PRINTED_ROWS = 18


TargetText = Annotated[
    str,
    typer.Argument(
        metavar="TARGET",
        help='The power that you want: "20 MW less for 30 minutes", "18% less from 15:00 to 18:00", '
        '"most from 3pm to 6pm", "under 900 MW from 14:00 to 20:00", or a table of time_s,delta_kw.',
    ),
]
Rebound = Annotated[
    str,
    typer.Option(metavar="POWER", help="The largest change of power after the target, such as 3MW or 5%."),
]
Prepare = Annotated[
    str,
    typer.Option(metavar="TIME", help="Allow pre-cooling or pre-heating for this long first, such as 4h."),
]
PrepareCeiling = Annotated[
    str | None,
    typer.Option(metavar="POWER", help="The most that the fleet may draw while it prepares, such as 900MW."),
]
HomeBy = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="When every set point must be the owner's again: 23:00, or 14h into the run."
    ),
]
At = Annotated[str, typer.Option(metavar="TIME", help="Begin the target this much later, such as 1h.")]
Interpolate = Annotated[
    bool,
    typer.Option(
        "--interpolate", help="Join a target's rows by lines. By default each holds until the next."
    ),
]


@takes_table_flags
def plan(
    scenario: ScenarioFile,
    target: TargetText,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The plan file to write. Its figure goes beside it.")
    ],
    prices: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help='A table of time and price. Give "cheapest" as the target.'),
    ] = None,
    rebound: Annotated[
        str | None,
        typer.Option(
            metavar="POWER",
            help="The largest change of power after the target, such as 3MW. "
            'The default is 5%, and for "cheapest" no limit.',
        ),
    ] = None,
    prepare: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Allow pre-cooling or pre-heating for this long first, such as 4h. "
            'The default is none, and for "cheapest" as long as it pays.',
        ),
    ] = None,
    prepare_ceiling: PrepareCeiling = None,
    home_by: HomeBy = None,
    steered: Annotated[
        bool,
        typer.Option(
            "--steered", help="Keep cohorts in reserve, so that `dispatch` can correct errors by a meter."
        ),
    ] = False,
    after: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PLAN", help="An earlier plan, whose cohorts must rest before reuse. It may be repeated."
        ),
    ] = None,
    at: At = "0s",
    interpolate: Interpolate = False,
    devices: Devices = None,
    seed: Seed = None,
    threads: Threads = None,
    answers: Answers = (),
) -> None:
    """Work out the broadcasts that give a power shape."""
    from safepulse.api.plan_result import check_plan_file
    from safepulse.planning import findings
    from safepulse.report import plan_files

    check_plan_file(out, scenario, prices or Path(target), *(after or ()))
    fleet = load(scenario, devices, seed)
    with errors_with_flags(answers, PLANNING):
        with progress("Planning") as show:
            planned = safepulse.plan(
                fleet,
                target,
                prices=prices,
                rebound=rebound,
                prepare=prepare,
                prepare_ceiling=prepare_ceiling,
                home_by=home_by,
                steered=steered,
                after=after or (),
                at=at,
                interpolate=interpolate,
                table=table_keys(answers),
                threads=threads,
                progress=show,
                on_note=note,
            )
        planned.save(out)

    forecast = planned.forecast
    print_verdict(findings.judge_forecast(forecast))
    say(*findings.forecast_details(forecast))
    if forecast.commands:
        say("")
        _print_forecast(forecast)
    warn(*(with_flags(line, PLANNING) for line in planned.doubts), *findings.forecast_cautions(forecast))
    print_written(out, plan_files.figure_path(out))


def _print_forecast(forecast: "Forecast") -> None:
    from safepulse.units import format_power

    tracked, typical_kw, in_use = forecast.line.tracked, forecast.typical_kw, forecast.in_use
    each = forecast.bill.prices.means(forecast.line.bounds_s) if forecast.bill else None
    most_rows = _PRINTED_ROWS if each is None else 24
    rows = [
        (
            forecast.scenario.spell_time(int(forecast.line.bounds_s[row])),
            format_power(forecast.baseline_kw[row], typical_kw),
            format_power(forecast.target_kw[row], typical_kw) if each is None else f"{each[row]:.4g}",
            format_power(forecast.change_kw[row], typical_kw),
            f"{in_use[row]:.0%}",
        )
        for row in range(tracked.start, tracked.stop, -((tracked.start - tracked.stop) // most_rows))
    ]
    print_table(("at", "baseline", "target" if each is None else "price", "predicted", "fleet in use"), rows)


@takes_table_flags
def follow(
    scenario: ScenarioFile,
    signal: Annotated[
        Path,
        typer.Argument(metavar="SIGNAL", help="A table of values from -1 to 1; positive asks for less load."),
    ],
    capacity: Annotated[
        str,
        typer.Option(
            metavar="POWER", help="What a signal of 1 asks for, such as 100MW, or 2% of the baseline."
        ),
    ],
    out: OutFolder,
    slack: Slack = 0.08,
    interval: Annotated[
        str, typer.Option(metavar="TIME", help="The time between values, in a file with no times.")
    ] = "2s",
    devices: Devices = None,
    seed: Seed = None,
    threads: Threads = None,
    no_report: NoReport = False,
    answers: Answers = (),
) -> None:
    """Track a regulation signal as it arrives, and score the result."""
    from safepulse.planning import findings
    from safepulse.results.folder import check_writable

    check_writable(out)
    fleet = load(scenario, devices, seed)
    with (
        errors_with_flags(answers, FOLLOWING),
        progress(f"Following with {fleet.devices:,} thermostats") as show,
    ):
        found = safepulse.follow(
            fleet,
            signal,
            capacity,
            slack=slack,
            interval=interval,
            table=table_keys(answers),
            threads=threads,
            progress=show,
            on_note=note,
        )
    found.save(out, report=not no_report)
    print_verdict(findings.judge_regulation(found.followed))
    print_table(("", ""), findings.describe_regulation(found.followed))
    warn(*(with_flags(line, FOLLOWING) for line in found.warnings))
    print_written(out / ("power.csv" if no_report else "report.html"))


COMMANDS = (plan, follow)
