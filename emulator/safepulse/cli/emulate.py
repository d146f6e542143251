"""The commands that run a fleet from a scenario."""

import shlex
from collections.abc import Callable
from contextlib import ExitStack
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import safepulse
from safepulse.cli.console import note, print_table, print_verdict, print_written, progress, say, warn
from safepulse.cli.options import (
    ClockColumn,
    Devices,
    NoReport,
    OutFolder,
    ScenarioFile,
    Scheduler,
    Seed,
    Threads,
)
from safepulse_device.errors import InputError

if TYPE_CHECKING:
    from safepulse import Result, Scenario

_MOST_EVENTS_PRINTED = 12


class Engine(StrEnum):
    COMPILED = "compiled"
    PYTHON = "python"


def demo(out: OutFolder = Path("out/demo")) -> None:
    """Make the paper's pulses, through an MQTT broker, and show what scattering does."""
    from safepulse.report import scattering
    from safepulse.results.folder import check_writable
    from safepulse.results.protocol_words import explain_protocols

    check_writable(out)
    with progress("Running a fleet with and without scattering") as show:
        both = scattering.run_both_ways(safepulse.example("scatter"), show)
    pulses = safepulse.example("demo")
    _run_and_save(pulses, out, "embedded", more_sections=partial(scattering.section, both))
    say("")
    print_table(("", ""), explain_protocols(pulses.commands), is_text=True)
    say("", "Scattering spreads out homes that a pulse left in step, and so ends their echo:")
    print_table(*both.table())
    print_written(out / "report.html")


def run(
    scenario: ScenarioFile,
    out: OutFolder,
    devices: Devices = None,
    seed: Seed = None,
    broker: Annotated[
        str | None,
        typer.Option(metavar="embedded|URL", help="Send the commands through MQTT, as in mqtt://HOST:1883."),
    ] = None,
    engine: Annotated[
        Engine,
        typer.Option(
            metavar="compiled|python", help="With python, the same source runs uncompiled, and slowly."
        ),
    ] = Engine.COMPILED,
    threads: Threads = None,
    scheduler: Scheduler = None,
    plan: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Send this plan's commands in place of the scenario's. It may be repeated."
        ),
    ] = None,
    no_report: NoReport = False,
    clock_column: ClockColumn = False,
) -> None:
    """Emulate a scenario, and write its results and a report."""
    from safepulse.scenario.files import with_plan

    loaded = load(scenario, devices, seed)
    loaded = with_plan(loaded, *plan) if plan else loaded
    _run_and_save(loaded, out, broker, engine, threads, not no_report, scheduler, clock_column)
    print_written(out / ("power.csv" if no_report else "report.html"))


def load(path: Path, devices: int | None, seed: int | None) -> "Scenario":
    scenario = safepulse.load_scenario(path)
    note(*scenario.notes)
    return scenario.replace(devices=devices, seed=scenario.seed if seed is None else seed)


def _run_and_save(
    scenario: "Scenario",
    out: Path,
    broker: str | None,
    engine: Engine = Engine.COMPILED,
    threads: int | None = None,
    report: bool = True,
    scheduler: str | None = None,
    clock_column: bool = False,
    more_sections: Callable[[Path], list[str]] = lambda folder: [],
) -> None:
    from safepulse.results.files import clock_of
    from safepulse.results.folder import check_writable
    from safepulse.results.judging import beyond_the_verdict

    check_writable(out)
    if clock_column:
        clock_of(scenario)
    with progress(f"Running {scenario.devices:,} thermostats") as show:
        result = safepulse.run(
            scenario, broker=broker, engine=engine.value, threads=threads, scheduler=scheduler, progress=show
        )
    with progress("Writing the report" if report else "Writing") as show:
        safepulse.save(
            result,
            out,
            report=report,
            clock_column=clock_column,
            threads=threads,
            progress=show,
            more_sections=more_sections,
        )
    print_metrics(result)
    warn(*beyond_the_verdict(result, result.warnings))


def print_metrics(result: "Result") -> None:
    from safepulse.results.goal_words import goal_table
    from safepulse.results.judging import judge_run, rings
    from safepulse.results.verdict import marked
    from safepulse.units import format_power

    metrics = result.metrics
    baseline_kw = metrics.baseline_kw
    print_verdict(judge_run(result))
    fleet = f"{result.scenario.devices:,} thermostats"
    if goal := result.scenario.goal:
        print_table((fleet, " ".join(goal.text.split())), goal_table(goal, {"": result})[1], is_text=True)
    else:
        say(f"{fleet}, baseline {format_power(baseline_kw, baseline_kw)}")
    rows = [
        (
            event.description,
            result.scenario.spell_time(event.start_s),
            format_power(event.pulse_depth_kw, baseline_kw),
            format_power(event.rebound_kw, baseline_kw),
            marked(event.ringing_in_words, rings(event.ringing_percent, metrics.chance.ringing_percent)),
            event.echo_in_words,
        )
        for event in sorted(metrics.events, key=lambda event: event.start_s)[:_MOST_EVENTS_PRINTED]
    ]
    if result.has_pulses:
        say("")
        rows.append(("undisturbed (chance)", "", "", "", *metrics.chance.in_words))
        print_table(("event", "at", "pulse depth", "rebound", "ringing", "echo"), rows)


def example(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example. Leave it out to list them.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write; NAME.toml by default.")
    ] = None,
) -> None:
    """Write out an example scenario to start from."""
    from safepulse.scenario.files import example_path, example_paths

    if name is None:
        for known, path in example_paths().items():
            say(f"{known:<14}{path.read_text(encoding='utf-8').splitlines()[0].removeprefix('# ')}")
        return
    source, target = example_path(name), out or Path(f"{name}.toml")
    files = [(target, source.read_bytes())]
    for table in source.parent.glob(f"{source.stem}.csv"):
        beside, content = target.parent / table.name, table.read_bytes()
        if beside == target:
            raise InputError(f"{target}: is the name of the example's table; name another file with --out")
        files.append((beside, content))
    print_written(*_write_new(files))
    say(f"Run it with: safepulse run {shlex.quote(str(target))} --out out/{name}")


def _write_new(files: list[tuple[Path, bytes]]) -> list[Path]:
    """All or none. The first is a scenario; the rest are its tables, which an earlier copy may share."""
    written: list[Path] = []
    with ExitStack() as undo:
        for path, content in files:
            try:
                if written and path.is_file() and path.read_bytes() == content:
                    continue
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("xb") as file:
                    undo.callback(path.unlink)
                    file.write(content)
            except FileExistsError:
                mend = (
                    "move it away, or give --out another folder"
                    if written
                    else "name another file with --out"
                )
                raise InputError(f"{path}: exists already; {mend}") from None
            except OSError as error:
                raise InputError(f"{path}: cannot be written: {str(error.strerror).lower()}") from None
            written.append(path)
        undo.pop_all()
    return written


COMMANDS = (demo, example, run)
