"""Power against time."""

import textwrap
from pathlib import Path
from typing import BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator
from matplotlib.transforms import ScaledTranslation

from safepulse.report import style
from safepulse.report.comparison import CloseUp, Comparison
from safepulse.results.metrics import Event, cluster
from safepulse.results.result import Result
from safepulse.scenario.model import Scenario
from safepulse.scenario.units import power_unit

_MARK_SHARE = 1 / 70  # of a panel's width. Marks that are closer become thin lines
_TITLE_LETTERS = 52  # as many as fit over half of a figure


def _draw_power(axes: Axes, shown: Comparison, from_s: int, until_s: int, zero_s: int, unit_s: int) -> None:
    result = shown.result
    unit, size_kw = power_unit(result.metrics.baseline_kw)
    steps = slice(from_s // result.scenario.step_s, until_s // result.scenario.step_s)
    time = (result.time_s[steps] - zero_s) / unit_s
    kinds = [("naive control", style.NAIVE), ("safe protocol", style.SAFE)]
    other_kind, own_kind = kinds[::-1] if shown.is_naive else kinds
    if not shown.other or any(command.is_naive != shown.is_naive for command in result.commands):
        own_kind = ("this run", own_kind[1])

    axes.plot(
        *style.thinned(time, result.baseline_kw[steps] / size_kw),
        "--",
        c=style.GREY,
        lw=0.9,
        label="baseline",
    )
    if shown.other:
        other = style.thinned(time, shown.other.power_kw[steps] * shown.other_scale / size_kw)
        axes.plot(*other, label=other_kind[0], c=other_kind[1], lw=1.1)
    axes.plot(*style.thinned(time, result.power_kw[steps] / size_kw), label=own_kind[0], c=own_kind[1])
    outages = [each for each in result.scenario.outages if from_s <= each.at_s < until_s]
    for number, outage in enumerate(outages):
        ends = [
            (end_s - zero_s) / unit_s
            for end_s in (outage.at_s, min(until_s, outage.at_s + outage.duration_s))
        ]
        axes.axvspan(ends[0], ends[1], color=style.SHADE, lw=0, zorder=0, label=None if number else "outage")
    starts_s = [command.at_s for command in result.commands]
    hold_ends_s = [command.at_s + command.hold_s for command in result.commands if command.hold_s]
    # Each kind has a row of its own, above the curves.
    for label, times_s, colour, points in (
        ("command", starts_s, style.INK, 10),
        ("hold ends", hold_ends_s, style.GREY, 3),
    ):
        marks_s = np.unique([time_s for time_s in times_s if from_s <= time_s < until_s])
        if len(marks_s):
            is_crowded = (np.diff(marks_s) < _MARK_SHARE * (until_s - from_s)).any()
            row = axes.get_xaxis_transform() + ScaledTranslation(0, points / 72, axes.figure.dpi_scale_trans)
            places, shape = ((marks_s - zero_s) / unit_s, np.ones(len(marks_s))), "|" if is_crowded else "v"
            axes.plot(*places, shape, c=colour, ms=5, transform=row, clip_on=False, label=label)
    axes.set_ylabel(f"Power ({unit})")


def _time_unit_s(result: Result) -> int:
    return 3600 if result.scenario.duration_s > 2 * 3600 else 60


def _name_events(axes: Axes, result: Result) -> None:
    """Above the marks, leaving out any name that would touch the one before it."""
    free_from, width = 0.0, 0.9 * axes.figure.bbox.width  # the axes' own width is not settled yet
    for first, *more in cluster(result.commands):
        if not free_from <= (place := first.at_s / result.scenario.duration_s) < 1:
            continue
        label = first.describe().split(",")[0] + (f" and {len(more):,} more" if more else "")
        text = axes.annotate(label, (0, 1), (-3, 17), "axes fraction", "offset points", fontsize=9)
        share = text.get_window_extent().width / width
        text.xy = (min(place, 1 - share), 1)
        if text.xy[0] < free_from:
            text.remove()
        else:
            free_from = text.xy[0] + share + _MARK_SHARE


def draw_whole_run(shown: Comparison, path: Path | BinaryIO) -> None:
    result, unit_s = shown.result, _time_unit_s(shown.result)
    with style.figure(path, 3.8) as figure:
        axes = figure.subplots()
        _draw_power(axes, shown, 0, result.scenario.duration_s, 0, unit_s)
        _name_events(axes, result)
        style.time_axis(axes, result.scenario, unit_s)
        axes.set_ylim(bottom=0)
        figure.legend(loc="outside upper right", ncols=6)


def draw_groups(result: Result, path: Path) -> None:
    """Each group's power, and under it the weather where there is any."""
    unit_s = _time_unit_s(result)
    scenario, time = result.scenario, result.time_s / unit_s
    unit, size_kw = power_unit(max(power_kw.max() for power_kw in result.group_power_kw.values()))
    in_weather = [index for index, group in enumerate(scenario.groups) if group.weather]
    with style.figure(path, 5.0 if in_weather else 3.6) as figure:
        rows = figure.subplots(1 + bool(in_weather), sharex=True, squeeze=False)[:, 0]
        lines = [rows[0].plot(*style.thinned(time, kw / size_kw))[0] for kw in result.group_power_kw.values()]
        for index in in_weather:
            ambient_c = scenario.ambient_c(index, result.time_s)
            rows[1].plot(*style.thinned(time, ambient_c), c=lines[index].get_color())
            rows[1].set_ylabel("Ambient (°C)")
        rows[0].set_ylabel(f"Power ({unit})")
        rows[0].set_ylim(bottom=0)
        style.time_axis(rows[-1], scenario, unit_s)
        figure.legend(lines[:12], scenario.group_names[:12], loc="outside upper right", ncols=4)


def panel_title(close_up: CloseUp) -> str:
    title = close_up.event.description if close_up.event else "No command"
    return "\n".join(textwrap.fill(part, _TITLE_LETTERS) for part in title.split("; "))


def minute_axis(axes: Axes, close_up: CloseUp, scenario: Scenario) -> None:
    if scenario.clock:
        style.time_axis(axes, scenario, 60, close_up.zero_s, most_ticks=7)
        return
    which = "the first command" if len(close_up.commands) > 1 else "the command"
    axes.set_xlabel(f"Minutes after {which}" if close_up.event else "Minutes")
    if 90 * 60 <= close_up.until_s - close_up.from_s <= 5 * 3600:
        axes.xaxis.set_major_locator(MultipleLocator(30))


def grid_shape(panels: int) -> tuple[int, int]:
    return (-(-panels // 2), 2) if panels > 1 else (1, 1)


def _note_swings(axes: Axes, event: Event | None, colour: str, height: float) -> None:
    if event:
        notes = [] if event.ringing_percent is None else [f"ringing {event.ringing_percent:.1f}%"]
        text = ", ".join(notes + [f"echo {event.echo_in_words}"] * (event.echo_percent is not None))
        axes.text(0.98, height, text, c=colour, ha="right", transform=axes.transAxes, fontweight="bold")


def draw_pulses(shown: Comparison, path: Path) -> None:
    rows, columns = grid_shape(len(shown.close_ups))
    colours = (style.NAIVE, style.SAFE) if shown.is_naive else (style.SAFE, style.NAIVE)
    with style.figure(path, 1.0 + 2.7 * rows) as figure:
        panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
        for number, (axes, close_up) in enumerate(zip(panels, shown.close_ups, strict=False)):
            _draw_power(axes, shown, close_up.from_s, close_up.until_s, close_up.zero_s, 60)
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
        figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=6, **tight)
        figure.suptitle(
            f"{shown.result.scenario.devices:,} thermostats", x=0.01, y=0.985, ha="left", weight="bold"
        )
