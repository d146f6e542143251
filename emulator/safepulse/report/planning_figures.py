"""A plan's predicted response, and a followed signal."""

from pathlib import Path

import numpy as np

from safepulse.planning.planner import Forecast
from safepulse.planning.regulation import Followed
from safepulse.report import style
from safepulse.results.metrics import interval_means
from safepulse.scenario.units import power_unit


def draw_forecast(forecast: Forecast, path: Path) -> None:
    unit, size_kw = power_unit(np.abs(forecast.target_kw).max())
    hours, tracked = forecast.bounds_s / 3600, forecast.tracked
    with style.figure(path, 5.2) as figure:
        power, fleet = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        limit = forecast.rebound_limit_kw / size_kw
        power.fill_between(hours[[tracked, -1]], -limit, limit, color=style.SHADE, label="rebound limit")
        wanted = forecast.target_kw[:tracked] / size_kw
        power.stairs(wanted, hours[: tracked + 1], color=style.OFF, lw=3, label="target")
        power.stairs(forecast.change_kw / size_kw, hours, color=style.SAFE, label="predicted")
        power.axhline(0, c=style.GREY, lw=0.6)
        power.use_sticky_edges = False
        power.set_ylabel(f"Change from baseline ({unit})")
        fleet.stairs(100 * forecast.in_use, hours, fill=True, color=style.GREY, alpha=0.5)
        sent_h = [command.at_s / 3600 for command in forecast.commands]
        fleet.plot(sent_h, [110] * len(sent_h), "|", c=style.INK, label="broadcast")
        end_h = min(hours[-1], max(forecast.home_by_s / 3600 + 0.5, hours[tracked]))
        fleet.set(xlabel="Time (h)", ylabel="Fleet in use (%)", ylim=(0, 120), xlim=(hours[0] - 0.25, end_h))
        figure.legend(loc="outside upper right", ncols=4)


def draw_tracking(followed: Followed, path: Path) -> None:
    """The first hour and the worst."""
    result, step_s = followed.result, followed.result.scenario.step_s
    unit, size_kw = power_unit(followed.regulation.capacity_kw)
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
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
