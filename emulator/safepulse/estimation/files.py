"""What `estimate` writes."""

from pathlib import Path

import tomli_w

from safepulse.estimation.fleet_model import Estimate
from safepulse.estimation.house import HouseFit, as_device_table, as_scenario
from safepulse.results.folder import check_output_file, staged
from safepulse.scenario.files import holds_scenario, to_toml
from safepulse.scenario.spelling import ESTIMATING, with_flags
from safepulse_device.errors import InputError

_HOUSES_HEADING = "Estimates from thermostat logs:"
_HEADING = "Estimates, give or take two standard deviations:"


def check_file(out: Path, are_logs: bool, *inputs: Path | None) -> None:
    check_output_file(out, *inputs)
    if holds_scenario(out, unless_headed=f"# {_HEADING}") and holds_scenario(out, f"# {_HOUSES_HEADING}"):
        raise InputError(f"{out}: holds a scenario that is no earlier estimate; give --out another file")
    if (
        are_logs
        and out.suffix.lower() == ".csv"
        and out.is_file()
        and not out.read_bytes().startswith(b"log,")
    ):
        raise InputError(f"{out}: holds a table that is no earlier estimate; give --out another file")


def save(found: Estimate | list[HouseFit], out: Path) -> list[str]:
    """Returns the estimate in words."""
    text, lines = _of_fleet(found) if isinstance(found, Estimate) else _of_houses(found, out)
    with staged(out.parent) as folder:
        (folder / out.name).write_text(text, encoding="utf-8")
    return lines


def _commented(lines: list[str]) -> str:
    return "".join(f"# {line}\n" for line in lines)


def _of_fleet(found: Estimate) -> tuple[str, list[str]]:
    lines = [
        _HEADING,
        f"  devices  {found.devices.value:,.0f} ± {2 * found.devices.deviation:,.0f}",
        f"  duty     {found.duty.value:.1%} ± {2 * found.duty.deviation:.1%}",
        f"  cycle    {found.cycle_s.value / 60:.1f} ± {2 * found.cycle_s.deviation / 60:.1f} min",
        *found.assumptions,
    ]
    return _commented(lines) + to_toml(found.scenario), lines


def _of_houses(fits: list[HouseFit], out: Path) -> tuple[str, list[str]]:
    lines = [_HOUSES_HEADING]
    for fit in fits:
        lines.append(f"{fit.group.name}: a {fit.group.house} house that {fit.group.mode}s")
        lines += [f"  {key:<23}{value:g}" for key, value in fit.keys.items()]
        lines += [f"  {with_flags(note, ESTIMATING)}" for note in fit.assumptions]
    if out.suffix.lower() != ".csv":
        lines.append("ambient_c is the mean while the equipment ran; a weather file can take its place.")
        return _commented(lines) + to_toml(as_scenario(fits)), lines
    text, keys = as_device_table(fits)
    group = tomli_w.dumps(keys | {"device_table": out.name}).strip()
    return text, [*lines, f"Use the table in a group with these keys:\n[[fleet]]\n{group}"]
