"""A plan's predicted response, and a followed signal."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from safepulse.planning.forecast import Forecast
from safepulse.planning.regulation import Followed
from safepulse.results import style
from safepulse.results.earlier import PLAN_FIGURE_TITLE
from safepulse.results.metrics import Floats, interval_means
from safepulse.results.result import Result
from safepulse.units import power_unit


def draw_forecast(forecast: Forecast, path: Path | BinaryIO) -> None:
    line, target, baseline_kw = forecast.line, forecast.target, forecast.baseline_kw
    hours, tracked = line.bounds_s / 3600, line.tracked
    tracked_h = hours[tracked.start : tracked.stop + 1]
    with style.figure(path, 7.2, PLAN_FIGURE_TITLE) as figure:
        whole, change, fleet = figure.subplots(3, sharex=True, height_ratios=(2, 2.4, 1))
        unit, size_kw = power_unit(forecast.typical_kw)
        whole.stairs(baseline_kw / size_kw, hours, baseline=None, color=style.GREY, label="left alone")
        whole.stairs((baseline_kw + forecast.change_kw) / size_kw, hours, baseline=None, color=style.SAFE)
        whole.set_ylabel(f"Power ({unit})")
        limit = forecast.wishes.rebound_limit_kw / size_kw
        if np.isfinite(limit):
            change.fill_between(
                hours[[forecast.rebound_from, -1]], -limit, limit, color=style.SHADE, label="rebound limit"
            )
        if forecast.bill:
            price = whole.twinx()
            each = forecast.bill.prices.means(line.bounds_s)
            price.stairs(each, hours, baseline=None, color=style.OFF, label="price")
            price.set_ylabel("Price")
            price.grid(False)
        elif target.ceiling_kw is None:
            change.stairs(
                forecast.target_kw[tracked] / size_kw, tracked_h, color=style.OFF, lw=3, label="target"
            )
        else:
            whole.plot(
                tracked_h[[0, -1]],
                [target.ceiling_kw / size_kw] * 2,
                c=style.OFF,
                lw=3,
                zorder=0,
                label="ceiling",
            )
        change.stairs(forecast.change_kw / size_kw, hours, color=style.SAFE, label="predicted")
        change.axhline(0, c=style.GREY, lw=0.6)
        change.use_sticky_edges = False
        change.set_ylabel(f"Change from baseline ({unit})")
        fleet.stairs(100 * forecast.in_use, hours, fill=True, color=style.GREY, alpha=0.5)
        sent_h = [command.at_s / 3600 for command in forecast.commands]
        fleet.plot(sent_h, [110] * len(sent_h), "|", c=style.INK, label="broadcast")
        end_h = min(hours[-1], max(forecast.rested_by_s / 3600 + 0.5, tracked_h[-1]))
        fleet.set(ylabel="Fleet in use (%)", ylim=(0, 120), xlim=(hours[0] - 0.25, end_h))
        style.time_axis(fleet, forecast.scenario)
        style.legend(figure, ncols=5)


def draw_tracking(followed: Followed, path: Path | BinaryIO) -> None:
    """The first hour and the worst."""
    result, step_s = followed.result, followed.result.scenario.step_s
    unit, size_kw = power_unit(followed.typical_kw)
    change_kw = result.power_kw - result.baseline_kw
    errors_kw = interval_means(
        np.abs(change_kw - followed.target_kw), step_s, 0, result.scenario.duration_s, 3600
    )
    titles = {0: "The first hour" if result.scenario.duration_s > 3600 else "The whole run"} | (
        {int(errors_kw.argmax()): "The worst hour"} if len(errors_kw) > 1 else {}
    )
    with style.figure(path, 0.6 + 2.6 * len(titles)) as figure:
        for axes, (hour, title) in zip(
            figure.subplots(len(titles), squeeze=False).flat, titles.items(), strict=True
        ):
            steps = slice(hour * 3600 // step_s, (hour + 1) * 3600 // step_s)
            minutes = result.time_s[steps] / 60
            axes.plot(minutes, followed.target_kw[steps] / size_kw, c=style.OFF, lw=2.5, label="asked for")
            axes.plot(minutes, change_kw[steps] / size_kw, c=style.SAFE, lw=1, label="delivered")
            axes.set(title=title, xlabel="Minutes", ylabel=f"Change from baseline ({unit})")
        style.legend(figure, *figure.axes[0].get_legend_handles_labels(), ncols=2)


def draw_programme(result: Result, asked_kw: Floats, path: Path | BinaryIO) -> None:
    step_s, duration_s = result.scenario.step_s, result.scenario.duration_s
    interval_s, change_kw = min(300, duration_s), result.power_kw - result.baseline_kw
    unit, size_kw = power_unit(float(np.abs(change_kw).max()))
    with style.figure(path, 3.6) as figure:
        axes = figure.subplots()
        for power_kw, label, colour, width in (
            (asked_kw, "asked for", style.OFF, 2.5),
            (change_kw, "delivered", style.SAFE, 1),
        ):
            means_kw = interval_means(power_kw, step_s, 0, duration_s, interval_s)
            hours = np.arange(len(means_kw) + 1) * interval_s / 3600
            axes.stairs(means_kw / size_kw, hours, baseline=None, color=colour, lw=width, label=label)
        axes.set_ylabel(f"Change from baseline ({unit})")
        style.time_axis(axes, result.scenario)
        style.legend(figure, ncols=2)
