"""`safepulse estimate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import safepulse
from safepulse.cli.console import progress
from safepulse.cli.options import Threads
from safepulse.cli.table_options import Answers, table, takes_table_flags, with_flags
from safepulse_device.errors import InputError

if TYPE_CHECKING:
    from safepulse.estimation.house import HouseFit

_LOG_KEYS = (
    "mode",
    "like",
    "device_kw",
    "meter",
    "meter_column",
    "meter_unit",
    "indoor_column",
    "outdoor_column",
)
_HOUSES_HEADING = "Estimates from thermostat logs:"
_HEADING = "Estimates, give or take two standard deviations:"
_ROUTES = "give --probe PLAN for a feeder's record, or --share 5% for volunteers' records"
_TEMPLATE = {"duration": "6h", "fleet": [{"preset": "paper", "devices": 10_000}]}


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = 0
    if not 0 < share <= 1:
        raise InputError(f"--share: {text!r} is not a share of the fleet; write it like 5% or 0.05")
    return share


def _write(out: Path, text: str, lines: list[str]) -> None:
    from safepulse.results.folder import staged

    with staged(out.parent) as folder:
        (folder / out.name).write_text(text, encoding="utf-8")
    print(*lines, f"Wrote {out}", sep="\n")


def _commented(lines: list[str]) -> str:
    return "".join(f"# {line}\n" for line in lines)


def _write_houses(out: Path, fits: list["HouseFit"]) -> None:
    import tomli_w

    from safepulse.estimation.house import as_device_table, as_scenario
    from safepulse.scenario.files import to_toml

    lines = [_HOUSES_HEADING]
    for fit in fits:
        lines.append(f"{fit.group.name}: a {fit.group.house} house that {fit.group.mode}s")
        lines += [f"  {key:<23}{value:g}" for key, value in fit.keys.items()]
        lines += [f"  {with_flags(note, _LOG_KEYS)}" for note in fit.assumptions]
    if out.suffix.lower() != ".csv":
        lines.append("ambient_c is the mean while the equipment ran; a weather file can take its place.")
        return _write(out, _commented(lines) + to_toml(as_scenario(fits)), lines)
    text, keys = as_device_table(fits)
    group = tomli_w.dumps(keys | {"device_table": out.name}).strip()
    return _write(out, text, [*lines, f"Use the table in a group with these keys:\n[[fleet]]\n{group}"])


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
        Path, typer.Option(metavar="FILE", help="The scenario to write; for logs, a .csv is a device table.")
    ],
    probe: Annotated[
        Path | None,
        typer.Option(metavar="PLAN", help="For a feeder: the commands sent, on the record's clock."),
    ] = None,
    share: Annotated[
        str | None, typer.Option(metavar="5%", help="For volunteers: the share of the fleet that they are.")
    ] = None,
    device_kw: Annotated[
        float | None, typer.Option(metavar="KW", min=0.01, max=1000, help="What one running device draws.")
    ] = None,
    like: Annotated[
        Path | None,
        typer.Option(metavar="SCENARIO", help="Gives what is not estimated; a preset by default."),
    ] = None,
    mode: Annotated[
        str | None, typer.Option(metavar="cool|heat", help="For a log: which to fit, if it has both.")
    ] = None,
    meter: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="For each log: the equipment's power.")
    ] = None,
    meter_column: Annotated[str | None, typer.Option(metavar="NAME", help="The meter's column.")] = None,
    meter_unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its unit, such as W or kWh.")
    ] = None,
    indoor_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="A log's indoor temperature.")
    ] = None,
    outdoor_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="A log's outdoor temperature.")
    ] = None,
    threads: Threads = None,
    answers: Answers = (),
) -> None:
    """Estimate a fleet's size, duty and cycle time, or fit houses to their logs. Writes a scenario."""
    from safepulse.estimation.feeder import estimate_from_feeder
    from safepulse.estimation.fleet_model import check_template
    from safepulse.estimation.house import estimate_from_log
    from safepulse.estimation.volunteers import estimate_from_volunteers
    from safepulse.fleet.workers import Workers
    from safepulse.results.folder import check_output_file
    from safepulse.scenario.files import holds_scenario, load_plan, to_toml
    from safepulse.scenario.source import Source
    from safepulse.tables.log import read_log
    from safepulse.tables.series import read_power, read_switching

    meters, are_logs = meter or [], probe is None and share is None
    if probe is not None and share is not None:
        raise InputError(f"{_ROUTES}, not both")
    if not are_logs and (len(records) > 1 or meters or mode or indoor_column or outdoor_column):
        raise InputError("--probe and --share take one record, and none of the flags for a thermostat's log")
    if (meters or meter_column or meter_unit) and len(meters) != len(records):
        raise InputError("give --meter once for each log, in the same order")
    check_output_file(out, *records, *meters, probe, like)
    if holds_scenario(out, unless_headed=f"# {_HEADING}") and holds_scenario(out, f"# {_HOUSES_HEADING}"):
        raise InputError(f"{out}: holds a scenario that is no earlier estimate; give --out another file")
    if are_logs:
        if out.suffix.lower() == ".csv" and out.is_file() and not out.read_bytes().startswith(b"log,"):
            raise InputError(f"{out}: holds a table that is no earlier estimate; give --out another file")
        group, *others = safepulse.load_scenario(like).groups if like else [None]
        if others or (group and group.has_draws):
            raise InputError("--like: needs a scenario of one group of houses")
        fits = []
        for at, record in enumerate(records):
            try:
                with table(record, *answers) as source:
                    own = {"column": meter_column, "unit": meter_unit, "date_order": source.date_order}
                    metered = Source(file=meters[at], **own) if meters else None
                    log = read_log(source, metered, indoor_column, outdoor_column)
                    print(log.note)
                    fits.append(estimate_from_log(log, mode and mode.lower(), device_kw, group))
            except InputError as error:
                hint = f". If it is no thermostat's log, {_ROUTES}" * (" temperature among" in str(error))
                raise InputError(with_flags(str(error), _LOG_KEYS) + hint) from None
        return _write_houses(out, fits)
    template = safepulse.load_scenario(like or _TEMPLATE)
    check_template(template)
    with (
        table(records[0], *answers) as source,
        progress("Estimating") as show,
        Workers(threads, show) as workers,
    ):
        if probe:
            commands, power = load_plan(probe).commands, read_power(source)
            print(power.note)
            found = estimate_from_feeder(power.time_s, power.values, commands, device_kw, template, workers)
        else:
            sampled, states = _share(str(share)), read_switching(source)
            print(states.note)
            if states.on_kw and not device_kw:
                device_kw = sum(states.on_kw.values()) / len(states.on_kw)
            found = estimate_from_volunteers(states.devices, sampled, device_kw, template, workers)
    lines = [
        _HEADING,
        f"  devices  {found.devices.value:,.0f} ± {2 * found.devices.deviation:,.0f}",
        f"  duty     {found.duty.value:.1%} ± {2 * found.duty.deviation:.1%}",
        f"  cycle    {found.cycle_s.value / 60:.1f} ± {2 * found.cycle_s.deviation / 60:.1f} min",
        *found.assumptions,
    ]
    return _write(out, _commented(lines) + to_toml(found.scenario), lines)


COMMANDS = (estimate,)
