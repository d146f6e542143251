"""One run or several against a goal: the power that was asked for, and what the homes felt."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import BinaryIO

import numpy as np
from matplotlib.axes import Axes

from safepulse.report import html
from safepulse.results import style
from safepulse.results.goal_words import goal_table
from safepulse.results.metrics import Floats, interval_means
from safepulse.results.power_figure import shade_outages
from safepulse.results.result import Result
from safepulse.scenario.goal import Goal
from safepulse.units import power_unit

_COLOURS = (style.SAFE, style.NAIVE, style.ON, style.THIRD)
_MOST_GROUPS = 3
_EXPLAINED = (
    "Powers are one-minute means, and changes are from the same fleet with no commands. The error is their "
    "root mean square distance from the target. Each watched home is compared with a twin that gets no "
    "commands, so a home whose equipment cannot keep up is not blamed on the plan. A thermostat "
    "acts when its sensor reads the comfort limit, so a home may pass it by a few hundredths of a degree."
)


def section(goal: Goal, runs: Mapping[str, Result], folder: Path) -> list[str]:
    """`runs` are of one fleet, by the names that they are shown under."""
    caption = "Power and indoor temperature against the goal. Thin lines are the warmest and coolest homes."
    return [
        html.heading(f"The goal: {goal.text}" if goal.text else "The goal"),
        html.drawing(partial(draw_goal, goal, runs), folder / "goal.png", caption),
        html.table(*goal_table(goal, runs)),
        html.paragraph(_EXPLAINED),
    ]


def draw_goal(goal: Goal, runs: Mapping[str, Result], path: Path | BinaryIO) -> None:
    """The baseline and the clock are the first run's. Temperatures are drawn for the largest groups."""
    first = next(iter(runs.values()))
    scenario, groups = first.scenario, first.scenario.groups
    shown = sorted(range(len(first.twins)), key=lambda index: -groups[index].devices)[:_MOST_GROUPS]
    unit, size_kw = power_unit(first.metrics.baseline_kw)
    unit_s = style.time_unit_s(scenario.duration_s)
    with style.figure(path, 5.2 + 2.2 * len(shown)) as figure:
        power, change, *homes = panels = figure.subplots(2 + len(shown), sharex=True)
        power.plot(*_minutes(first, first.baseline_kw / size_kw), "--", c=style.GREY, label="no commands")
        shade_outages(power, first, 0, scenario.duration_s, 0, unit_s)
        _draw_asked(power, change, goal, size_kw, scenario.duration_s)
        for (name, result), colour in zip(runs.items(), cycle(_COLOURS)):
            power.plot(*_minutes(result, result.power_kw / size_kw), c=colour, label=name)
            change.plot(*_minutes(result, (result.power_kw - result.baseline_kw) / size_kw), c=colour)
            for axes, index in zip(homes, shown if result.twins else (), strict=False):
                _draw_homes(axes, result, index, 0, colour, "-")
        for axes, index in zip(homes, shown, strict=True):
            _draw_homes(axes, first, index, 1, style.GREY, "--")
            limit_c = groups[index].deadband_c / 2 + groups[index].comfort_c
            for side in (-1, 1):
                label = "comfort limit" if side > 0 and axes is homes[0] else None
                axes.axhline(side * limit_c, c=style.INK, lw=0.8, ls=":", label=label)
            axes.set_title(style.title(f"{scenario.group_names[index]}: the median and the worst homes"))
            axes.set_ylabel("Above set point (°C)")
        power.set(ylabel=f"Power ({unit})", ylim=(0, None), xlim=(0, scenario.duration_s / unit_s))
        change.set_ylabel(f"Change ({unit})")
        style.time_axis(panels[-1], scenario, unit_s)
        style.legend(figure, ncols=6)


def _minutes(result: Result, values: Floats) -> tuple[Floats, Floats]:
    duration_s = result.scenario.duration_s
    interval_s = min(60, duration_s)
    means = interval_means(values, result.scenario.step_s, 0, duration_s, interval_s)
    return style.thinned((np.arange(len(means)) + 0.5) * interval_s / style.time_unit_s(duration_s), means)


def _draw_asked(power: Axes, change: Axes, goal: Goal, size_kw: float, duration_s: int) -> None:
    unit_s = style.time_unit_s(duration_s)
    time, end = np.array(goal.time_s) / unit_s, duration_s / unit_s
    if goal.ceiling_kw is None:
        wanted = np.array([0, *goal.change_kw, 0]) / size_kw
        change.plot([time[0], *time, time[-1]], wanted, c=style.OFF, lw=3.5, label="target")
    else:
        power.plot(time[[0, -1]], [goal.ceiling_kw / size_kw] * 2, c=style.OFF, lw=3.5, label="ceiling")
    if goal.rebound_kw and time[-1] < end:
        limit = goal.rebound_kw / size_kw * (-1 if sum(goal.change_kw) > 0 else 1)
        change.fill_between([time[-1], end], 0, limit, color=style.SHADE, label="rebound limit")
    change.axhline(0, c=style.GREY, lw=0.6)


def _draw_homes(axes: Axes, result: Result, group_index: int, twin: int, colour: str, line: str) -> None:
    time = result.temperatures[group_index].time_s / style.time_unit_s(result.scenario.duration_s)
    for offset_c, width in zip(result.twins[group_index].offsets_c[:, twin].T, (0.7, 1.8, 0.7), strict=True):
        axes.plot(time, offset_c, line, c=colour, lw=width, zorder=3 - twin)
