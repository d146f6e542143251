"""A run's power against time, as a notebook and the report both show it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from safepulse.results import style
from safepulse.results.metrics import cluster
from safepulse.units import power_unit

if TYPE_CHECKING:
    from safepulse.results.result import Result

_MARK_SHARE = 1 / 70  # of a panel's width. Marks that are closer become thin lines


@dataclass(frozen=True)
class Shown:
    result: "Result"
    other: "Result | None"  # the same fleet and noise under the other kind of control
    other_scale: float  # a very large fleet is compared with a smaller one, scaled up
    is_naive: bool  # whether `result` is the naive one of the two


def draw_power(axes: Axes, shown: Shown, from_s: int, until_s: int, zero_s: int, unit_s: int) -> None:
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
    shade_outages(axes, result, from_s, until_s, zero_s, unit_s)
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


def shade_outages(axes: Axes, result: "Result", from_s: int, until_s: int, zero_s: int, unit_s: int) -> None:
    outages = [each for each in result.scenario.outages if from_s <= each.at_s < until_s]
    for number, outage in enumerate(outages):
        ends = [
            (end_s - zero_s) / unit_s
            for end_s in (outage.at_s, min(until_s, outage.at_s + outage.duration_s))
        ]
        axes.axvspan(ends[0], ends[1], color=style.SHADE, lw=0, zorder=0, label=None if number else "outage")


def _name_events(axes: Axes, result: "Result") -> None:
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


def draw_whole_run(shown: Shown, path: Path | BinaryIO) -> None:
    result, unit_s = shown.result, style.time_unit_s(shown.result.scenario.duration_s)
    with style.figure(path, 3.8) as figure:
        axes = figure.subplots()
        draw_power(axes, shown, 0, result.scenario.duration_s, 0, unit_s)
        _name_events(axes, result)
        style.time_axis(axes, result.scenario, unit_s)
        axes.set_ylim(bottom=0)
        style.legend(figure, ncols=6)
