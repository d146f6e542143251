"""What `estimate` writes."""

import textwrap
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from safepulse.estimation.fleet_model import Estimate
from safepulse.estimation.house import HouseFit, as_device_table, as_scenario
from safepulse.estimation.ranges import Range
from safepulse.results.folder import check_output_file, staged
from safepulse.results.verdict import Judgement, marked
from safepulse.scenario.files import holds_scenario, to_toml
from safepulse.scenario.spelling import ESTIMATING, with_flags
from safepulse_device.errors import InputError

_HOUSES_HEADING = "Estimates from thermostat logs:"
_HEADING = "Estimates, give or take two standard deviations:"


@dataclass(frozen=True)
class House:
    fit: HouseFit
    ranges: dict[str, Range]

    @property
    def warning(self) -> str:
        """Empty if the log pins down every fitted value."""
        if not (loose := [key for key, own in self.ranges.items() if own.is_loose]):
            return ""
        listed = " or ".join(filter(None, [", ".join(loose[:-1]), loose[-1]]))
        mend = "give a longer log, in which the weather and the set point change"
        return f"{self.fit.group.name} cannot pin down {listed}; {mend}."


def judge(found: Estimate | list[House]) -> Judgement:
    if isinstance(found, Estimate):
        return Judgement(
            f"The fleet has about {float(f'{found.devices.value:.3g}'):,.0f} devices, which run "
            f"{found.duty.value:.0%} of the time, in cycles of {found.cycle_s.value / 60:.0f} min."
        )
    group, warnings = found[0].fit.group, tuple(filter(None, (house.warning for house in found)))
    sentence = f"{len(found)} houses are fitted."
    if len(found) == 1:
        sentence = (
            f"The house has a resistance of {group.resistance_c_per_kw:.3g} °C/kW and a capacitance of "
            f"{group.capacitance_kwh_per_c:.3g} kWh/°C."
        )
    return Judgement(sentence + " Every fitted value is pinned down." * (not warnings), passed=warnings)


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


def save(found: Estimate | list[House], out: Path) -> list[str]:
    """Returns the estimate in words."""
    text, lines = _of_fleet(found) if isinstance(found, Estimate) else _of_houses(found, out)
    with staged(out.parent) as folder:
        (folder / out.name).write_text(text, encoding="utf-8")
    return lines


def _commented(lines: list[str]) -> str:
    return "".join(
        f"# {part}\n" for line in lines for part in textwrap.wrap(line, 108, subsequent_indent="    ")
    )


def _of_fleet(found: Estimate) -> tuple[str, list[str]]:
    lines = [
        _HEADING,
        f"  devices  {found.devices.value:,.0f} ± {2 * found.devices.deviation:,.0f}",
        f"  duty     {found.duty.value:.1%} ± {2 * found.duty.deviation:.1%}",
        f"  cycle    {found.cycle_s.value / 60:.1f} ± {2 * found.cycle_s.deviation / 60:.1f} min",
        *found.assumptions,
    ]
    return _commented(lines) + to_toml(found.scenario), lines


def _spell_range(own: Range | None) -> str:
    if own is None:
        return "assumed"
    span = " to ".join(f"{float(f'{end:.3g}'):g}" for end in (own.least, own.most))
    return f"{span:<18}{marked('not pinned down') * own.is_loose}".rstrip()


def _of_houses(houses: list[House], out: Path) -> tuple[str, list[str]]:
    lines, fits = [_HOUSES_HEADING], [house.fit for house in houses]
    for house in houses:
        fit = house.fit
        lines.append(f"{fit.group.name}: a {fit.group.house} house that {fit.group.mode}s")
        lines.append(f"  {'':<24}{'value':<9}range")
        lines += [
            f"  {key:<24}{value:<9g}{_spell_range(house.ranges.get(key))}" for key, value in fit.keys.items()
        ]
        lines += [f"  {with_flags(note, ESTIMATING)}" for note in fit.assumptions]
    if out.suffix.lower() != ".csv":
        lines.append("ambient_c is the mean while the equipment ran; a weather file can take its place.")
        return _commented(lines) + to_toml(as_scenario(fits)), lines
    text, keys = as_device_table(fits)
    group = tomli_w.dumps(keys | {"device_table": out.name}).strip()
    return text, [*lines, f"Use the table in a group with these keys:\n[[fleet]]\n{group}"]
