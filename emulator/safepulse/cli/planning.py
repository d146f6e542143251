"""The commands that work out broadcasts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safepulse.cli.console import print_table, progress, warn
from safepulse.cli.emulate import load
from safepulse.cli.options import Devices, NoReport, OutFolder, ScenarioFile, Seed, Threads
from safepulse.cli.table_options import Answers, table, takes_table_flags
from safepulse_device.errors import InputError

if TYPE_CHECKING:
    from safepulse import Scenario
    from safepulse.fleet.workers import Workers
    from safepulse.planning.target import Target
    from safepulse.results.metrics import Floats

_PRINTED_ROWS = 18


TargetText = Annotated[
    str,
    typer.Argument(
        metavar="TARGET",
        help='"20 MW less for 30 minutes", "18% less from 15:00 to 18:00", "most from 3pm to 6pm", '
        '"under 900 MW from 14:00 to 20:00", or a table of time_s,delta_kw.',
    ),
]
Rebound = Annotated[
    str, typer.Option(metavar="POWER", help="The largest change allowed after the target, as 3MW or 5%.")
]
Prepare = Annotated[
    str, typer.Option(metavar="TIME", help="Allow pre-cooling or pre-heating for this long first, as 4h.")
]
PrepareCeiling = Annotated[
    str | None, typer.Option(metavar="POWER", help="The most that the fleet may draw while it prepares.")
]
HomeBy = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="When every band must be home, as 23:00, or 14h into the run."),
]
At = Annotated[str, typer.Option(metavar="TIME", help="Begin the target this much later.")]
Interpolate = Annotated[
    bool, typer.Option("--interpolate", help="Join the table's rows by lines; by default each holds.")
]


def read_target(
    text: str,
    fleet: "Scenario",
    at: str,
    interpolate: bool,
    answers: Answers,
    workers: "Workers",
) -> tuple["Target", "Floats"]:
    """With the baseline in each step. `answers` are the table flags."""
    from safepulse.planning import request
    from safepulse.planning import target as targets
    from safepulse.planning.responses import measure_baseline_by_step_kw
    from safepulse.scenario.units import parse_duration_s

    at_s = request.parsed("--at", parse_duration_s, at)
    with workers.stage(0.05):
        baseline_kw = measure_baseline_by_step_kw(fleet, workers)
    if targets.is_shorthand(text):
        wanted = targets.from_sentence(text, fleet, baseline_kw, at_s)
    else:
        with table(Path(text), *answers) as source:
            wanted = targets.from_table(source, baseline_kw, at_s, interpolate, fleet)
        if wanted.change_kw.min() > baseline_kw.mean() / 2:
            warn("the table looks like the fleet's whole power, but is read as a change from baseline")
    if wanted.note:
        print(wanted.note)
    return wanted, baseline_kw


@takes_table_flags
def plan(
    scenario: ScenarioFile,
    target: TargetText,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The plan. Its figure goes beside it.")],
    rebound: Rebound = "5%",
    prepare: Prepare = "0s",
    prepare_ceiling: PrepareCeiling = None,
    home_by: HomeBy = None,
    steered: Annotated[
        bool, typer.Option("--steered", help="Make it for `dispatch` with a meter: keep cohorts in reserve.")
    ] = False,
    after: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PLAN", help="An earlier plan, whose cohorts may not have rested; may be repeated."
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
    from safepulse.fleet.workers import Workers
    from safepulse.planning import files, request
    from safepulse.planning.planner import make_plan
    from safepulse.results.folder import check_output_file
    from safepulse.scenario.files import holds_scenario
    from safepulse.scenario.units import format_power

    check_output_file(out, scenario, Path(target), *(after or ()))
    if holds_scenario(out):
        raise InputError(f"{out}: holds a scenario, which the plan would replace; give --out another file")
    fleet = load(scenario, devices, seed)
    with progress("Planning") as show, Workers(threads, show) as workers:
        wanted, baseline_kw = read_target(target, fleet, at, interpolate, answers, workers)
        wishes = request.read_wishes(
            fleet, wanted, baseline_kw, rebound, prepare, prepare_ceiling, home_by, steered
        )
        earlier = [
            command for path in after or () for command in request.earlier_commands(fleet, wanted, path)
        ]
        with workers.stage(0.95):
            forecast = make_plan(fleet, wanted, wishes, workers, earlier)
    files.save_plan(forecast, out)

    tracked, typical_kw, in_use = forecast.line.tracked, forecast.height_kw, forecast.in_use
    rows = [
        (
            fleet.spell_time(int(forecast.line.bounds_s[row])),
            format_power(forecast.target_kw[row], typical_kw),
            format_power(forecast.change_kw[row], typical_kw),
            f"{in_use[row]:.0%}",
        )
        for row in range(tracked.start, tracked.stop, -((tracked.start - tracked.stop) // _PRINTED_ROWS))
    ]
    print(f"{fleet.devices:,} thermostats, baseline {format_power(baseline_kw.mean(), baseline_kw.mean())}")
    print_table(("at", "target", "predicted", "fleet in use"), rows)
    print(*files.describe_forecast(forecast), f"Wrote {out} and {files.figure_path(out)}", sep="\n")
    warn(*files.forecast_cautions(forecast))


@takes_table_flags
def follow(
    scenario: ScenarioFile,
    signal: Annotated[
        Path,
        typer.Argument(metavar="SIGNAL", help="A table of values from -1 to 1; positive asks for less load."),
    ],
    capacity: Annotated[
        str, typer.Option(metavar="POWER", help="What a signal of 1 asks for, as 100MW or 2%.")
    ],
    out: OutFolder,
    slack: Annotated[
        float,
        typer.Option(min=0.01, max=1, help="The error to leave, as a share of capacity. More is less wear."),
    ] = 0.08,
    interval: Annotated[
        str, typer.Option(metavar="TIME", help="Between values, in a file with no times.")
    ] = "2s",
    devices: Devices = None,
    seed: Seed = None,
    threads: Threads = None,
    no_report: NoReport = False,
    answers: Answers = (),
) -> None:
    """Track a regulation signal as it arrives, and score the result."""
    from safepulse.fleet.workers import Workers
    from safepulse.planning import files, regulation, request
    from safepulse.planning.follower import measure_models
    from safepulse.planning.responses import measure_baseline_kw
    from safepulse.results.folder import check_writable
    from safepulse.scenario.units import format_duration, parse_duration_s, parse_power_kw
    from safepulse.tables.series import read_signal

    check_writable(out)
    with table(signal, *answers) as source:
        series = read_signal(source, request.parsed("--interval", parse_duration_s, interval))
    fleet, values = regulation.signal_by_step(load(scenario, devices, seed), series.time_s, series.values)
    print(series.note)
    print(f"Following for {format_duration(fleet.duration_s)}, the shorter of the scenario and the signal")
    with progress("Measuring the fleet's responses") as show, Workers(threads, show) as workers:
        baseline_kw = measure_baseline_kw(fleet, workers)
        capacity_kw = request.parsed("--capacity", parse_power_kw, capacity, baseline_kw)
        models = measure_models(fleet, workers)
    with progress(f"Running {fleet.devices:,} thermostats") as show, Workers(threads, show) as workers:
        followed = regulation.follow(fleet, models, values, capacity_kw, slack, workers)
    files.save_regulation(followed, series.note, out, not no_report)
    header, *rows = files.describe_regulation(followed)
    print_table(header, rows)
    warn(*files.regulation_cautions(followed))
    print(f"Wrote {out / ('power.csv' if no_report else 'report.html')}")


COMMANDS = (plan, follow)
