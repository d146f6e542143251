"""The demo's second part: one fleet with and without scattering."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from safepulse.fleet.workers import Progress, Workers
from safepulse.report import html
from safepulse.results import style
from safepulse.results.result import Result
from safepulse.running.channel import Reception
from safepulse.running.whole import emulate
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse.units import format_power, power_unit


@dataclass(frozen=True)
class Scattering:
    plain: Result
    scattered: Result

    @property
    def title(self) -> str:
        scenario = self.plain.scenario
        return f"{scenario.devices:,} {scenario.groups[0].house} houses"

    def table(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        rows: list[tuple[str, ...]] = []
        for result in (self.plain, self.scattered):
            metrics, event = result.metrics, result.metrics.events[0]
            rebound = format_power(event.rebound_kw, metrics.baseline_kw)
            switches = f"{metrics.extra_switches_per_device:.2f}"
            rows.append((event.description, rebound, switches, event.echo_in_words))
        rows.append(("undisturbed (chance)", "", "", self.plain.metrics.chance.in_words[1]))
        return (self.title, "rebound", "extra switches", "echo"), rows


def run_both_ways(scenario: Scenario, progress: Progress | None = None) -> Scattering:
    plain = tuple(Command.model_validate(each.to_dict() | {"scatter": False}) for each in scenario.commands)
    results = []
    with Workers(None, progress) as workers:
        for commands in (plain, scenario.commands):
            with workers.stage(0.5):
                results.append(emulate(scenario, Reception(commands, {}), "compiled", workers))
    return Scattering(*results)


def _draw(both: Scattering, path: Path | BinaryIO) -> None:
    unit, size_kw = power_unit(both.plain.metrics.baseline_kw)
    minutes = (both.plain.time_s - both.plain.commands[0].at_s) / 60
    with style.figure(path, 3.2) as figure:
        axes = figure.subplots()
        axes.plot(minutes, both.plain.baseline_kw / size_kw, "--", c=style.GREY, lw=0.9, label="baseline")
        for result, name, colour in (
            (both.plain, "plain", style.NAIVE),
            (both.scattered, "scattered", style.SAFE),
        ):
            label = f"{name}: echo {result.metrics.events[0].echo_in_words}"
            axes.plot(minutes, result.power_kw / size_kw, c=colour, label=label)
        axes.set(xlabel="Minutes after the command", ylabel=f"Power ({unit})", ylim=(0, None))
        axes.set_title(style.title(f"{both.plain.commands[0].describe()}, on {both.title}"))
        axes.legend(loc="lower right")


def section(both: Scattering, folder: Path) -> list[str]:
    header, rows = both.table()
    return [
        html.heading("Scattering"),
        html.drawing(
            partial(_draw, both),
            folder / "scattering.png",
            "Another fleet, with and without scattering. In a two-node house the air warms and cools faster "
            "than the walls, so a plain SP-3 leaves such houses in step. With scatter = true each thermostat "
            "shifts its own cycle by a private amount, which spreads them out again. "
            "To run it yourself, start from: safepulse example scatter",
        ),
        html.table([name.capitalize() for name in header], rows),
    ]
