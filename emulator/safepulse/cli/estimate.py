"""`safepulse estimate`."""

from pathlib import Path
from typing import Annotated

import typer

import safepulse
from safepulse.cli.console import progress
from safepulse.cli.options import Threads
from safepulse.cli.table_options import (
    Column,
    DateOrder,
    Decimal,
    Encoding,
    Interval,
    Sheet,
    TimeColumn,
    Unit,
    table,
)
from safepulse_device.errors import InputError

_HEADING = "Estimates, give or take two standard deviations:"
_TEMPLATE = {"duration": "6h", "fleet": [{"preset": "paper", "devices": 10_000}]}


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = 0
    if not 0 < share <= 1:
        raise InputError(f"--share: {text!r} is not a share of the fleet; write it like 5% or 0.05")
    return share


def estimate(
    record: Annotated[
        Path,
        typer.Argument(
            metavar="RECORD", help="A table of a feeder's power, or of volunteers' on/off states."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The scenario to write.")],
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
        typer.Option(metavar="SCENARIO", help="Gives what is not estimated; the paper's by default."),
    ] = None,
    threads: Threads = None,
    column: Column = None,
    unit: Unit = None,
    time_column: TimeColumn = None,
    sheet: Sheet = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    interval: Interval = None,
) -> None:
    """Estimate a fleet's size, duty and cycle time. Writes a scenario to plan with."""
    from safepulse.estimation.feeder import estimate_from_feeder
    from safepulse.estimation.fleet_model import check_template
    from safepulse.estimation.volunteers import estimate_from_volunteers
    from safepulse.fleet.workers import Workers
    from safepulse.results.folder import check_output_file, staged
    from safepulse.scenario.files import holds_scenario, load_plan, to_toml
    from safepulse.tables.series import read_power, read_switching

    if (probe is None) == (share is None):
        raise InputError("give --probe PLAN for a feeder's record, or --share 5% for volunteers' records")
    check_output_file(out, record, probe, like)
    if holds_scenario(out, unless_headed=f"# {_HEADING}"):
        raise InputError(f"{out}: holds a scenario that is no earlier estimate; give --out another file")
    template = safepulse.load_scenario(like or _TEMPLATE)
    check_template(template)
    with (
        table(record, column, unit, time_column, sheet, date_order, decimal, encoding, interval) as source,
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
    with staged(out.parent) as folder:
        text = "".join(f"# {line}\n" for line in lines) + to_toml(found.scenario)
        (folder / out.name).write_text(text, encoding="utf-8")
    print(*lines, f"Wrote {out}", sep="\n")


COMMANDS = (estimate,)
