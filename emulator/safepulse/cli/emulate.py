"""The commands that run a fleet from a scenario."""

from collections.abc import Callable
from contextlib import ExitStack
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import safepulse
from safepulse.cli.console import print_table, progress, warn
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

    check_writable(out)
    with progress("Running a fleet with and without scattering") as show:
        both = scattering.run_both_ways(safepulse.example("scatter"), show)
    print_table(*both.table())
    print()
    _run_and_save(safepulse.example("demo"), out, "embedded", more_sections=partial(scattering.section, both))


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


def load(path: Path, devices: int | None, seed: int | None) -> "Scenario":
    scenario = safepulse.load_scenario(path)
    for note in scenario.notes:
        print(note)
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
    from safepulse.results.cautions import cautions
    from safepulse.results.files import clock_of
    from safepulse.results.folder import check_writable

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
    warn(*cautions(result))
    print(f"Wrote {out / ('report.html' if report else 'power.csv')}")


def print_metrics(result: "Result") -> None:
    from safepulse.results.goal_words import goal_table
    from safepulse.units import format_power

    metrics = result.metrics
    baseline_kw = metrics.baseline_kw
    print(f"{result.scenario.devices:,} thermostats, baseline {format_power(baseline_kw, baseline_kw)}")
    if goal := result.scenario.goal:
        print_table(("Goal", " ".join(goal.text.split())), goal_table(goal, {"": result})[1], is_text=True)
    rows = [
        (
            event.description,
            result.scenario.spell_time(event.start_s),
            format_power(event.pulse_depth_kw, baseline_kw),
            format_power(event.rebound_kw, baseline_kw),
            event.ringing_in_words,
            event.echo_in_words,
        )
        for event in sorted(metrics.events, key=lambda event: event.start_s)[:_MOST_EVENTS_PRINTED]
    ]
    if result.has_pulses:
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
            print(f"{known:<14}{path.read_text(encoding='utf-8').splitlines()[0].removeprefix('# ')}")
        return
    source, target = example_path(name), out or Path(f"{name}.toml")
    files = [(target, source.read_bytes())]
    for table in source.parent.glob(f"{source.stem}.csv"):
        beside, content = target.parent / table.name, table.read_bytes()
        if beside == target:
            raise InputError(f"{target}: is the name of the example's table; name another file with --out")
        files.append((beside, content))
    written = " and ".join(map(str, _write_new(files)))
    print(f"Wrote {written}. Run it with: safepulse run {target} --out out/{name}")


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
