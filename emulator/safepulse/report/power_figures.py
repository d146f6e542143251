"""The report's close-ups of pulses, and each group's power."""

import textwrap
from pathlib import Path
from typing import BinaryIO

from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

from safepulse.report.comparison import CloseUp, Comparison
from safepulse.results import style
from safepulse.results.metrics import Event
from safepulse.results.power_figure import draw_power
from safepulse.results.result import Result
from safepulse.scenario.model import Scenario
from safepulse.units import power_unit

_TITLE_LETTERS = 52  # as many as fit over half of a figure


def draw_groups(result: Result, path: Path | BinaryIO) -> None:
    """Each group's power, unless one is the whole fleet, and the weather where there is any."""
    unit_s = style.time_unit_s(result.scenario.duration_s)
    scenario, time = result.scenario, result.time_s / unit_s
    unit, size_kw = power_unit(result.metrics.baseline_kw)
    in_weather = [index for index, group in enumerate(scenario.groups) if group.weather]
    is_several = len(scenario.groups) > 1
    with style.figure(path, 0.6 + 3.0 * is_several + 1.6 * bool(in_weather)) as figure:
        rows = figure.subplots(is_several + bool(in_weather), sharex=True, squeeze=False)[:, 0]
        if is_several:
            powers_kw = result.group_power_kw.values()
            lines = [rows[0].plot(*style.thinned(time, kw / size_kw))[0] for kw in powers_kw]
            rows[0].set(ylabel=f"Power ({unit})", ylim=(0, None))
            style.legend(figure, lines[:12], scenario.group_names[:12], ncols=4)
        for index in in_weather:
            rows[-1].plot(*style.thinned(time, scenario.ambient_c(index, result.time_s)), c=f"C{index}")
            rows[-1].set_ylabel("Ambient (°C)")
        style.time_axis(rows[-1], scenario, unit_s)


def panel_title(close_up: CloseUp) -> str:
    title = close_up.event.description if close_up.event else "No command"
    return "\n".join(
        style.title(part) if style.is_narrow() else textwrap.fill(part, _TITLE_LETTERS)
        for part in title.split("; ")
    )


def minute_axis(axes: Axes, close_up: CloseUp, scenario: Scenario) -> None:
    if scenario.clock:
        style.time_axis(axes, scenario, 60, close_up.zero_s, most_ticks=7)
        return
    which = "the first command" if len(close_up.commands) > 1 else "the command"
    axes.set_xlabel(f"Minutes after {which}" if close_up.event else "Minutes")
    if 90 * 60 <= close_up.until_s - close_up.from_s <= 5 * 3600:
        axes.xaxis.set_major_locator(MultipleLocator(30))


def grid_shape(panels: int) -> tuple[int, int]:
    return (-(-panels // 2), 2) if panels > 1 and not style.is_narrow() else (panels, 1)


def _note_swings(axes: Axes, event: Event | None, colour: str, height: float) -> None:
    if event:
        notes = [] if event.ringing_percent is None else [f"ringing {event.ringing_percent:.1f}%"]
        text = ", ".join(notes + [f"echo {event.echo_in_words}"] * (event.echo_percent is not None))
        axes.text(0.98, height, text, c=colour, ha="right", transform=axes.transAxes, fontweight="bold")


def draw_pulses(shown: Comparison, path: Path | BinaryIO) -> None:
    rows, columns = grid_shape(len(shown.close_ups))
    colours = (style.NAIVE, style.SAFE) if shown.is_naive else (style.SAFE, style.NAIVE)
    with style.figure(path, 1.0 + 2.7 * rows) as figure:
        panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
        for number, (axes, close_up) in enumerate(zip(panels, shown.close_ups, strict=False)):
            draw_power(axes, shown, close_up.from_s, close_up.until_s, close_up.zero_s, 60)
            axes.set_title(panel_title(close_up), pad=18)
            minute_axis(axes, close_up, shown.result.scenario)
            if number % columns:
                axes.set_ylabel("")
            _note_swings(axes, close_up.event, colours[0], 0.14)
            if shown.other:
                _note_swings(axes, shown.other.metrics.events[number], colours[1], 0.05)
        for unused in panels[len(shown.close_ups) :]:
            unused.remove()
        panels[0].set_ylim(bottom=0)
        entries = {
            name: line
            for axes in figure.axes
            for line, name in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        tight = {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4}  # leaves room for the title
        style.legend(figure, entries.values(), entries.keys(), ncols=6, **tight)
        if not style.is_narrow():
            figure.suptitle(
                f"{shown.result.scenario.devices:,} thermostats", x=0.01, y=0.985, ha="left", weight="bold"
            )
