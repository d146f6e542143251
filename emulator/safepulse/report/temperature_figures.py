"""Temperatures: single houses, and the fleet's distribution."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from safepulse.report.comparison import CloseUp, Comparison
from safepulse.report.power_figures import grid_shape, minute_axis, panel_title
from safepulse.results import style
from safepulse_device import command as cmd

_SNAPSHOT_MINUTES = (0, 3, 15, 35, 90)
_MOST_DISTRIBUTION_ROWS = 4


def _pick_houses(close_up: CloseUp) -> list[int]:
    """One that was on and one that was off, both addressed and nearest the middle of their bands."""
    traces = close_up.traces
    look = max(0, int(np.searchsorted(traces.time_s, close_up.zero_s)) - 1)
    middle_c = (traces.low_edge_c[look] + traces.high_edge_c[look]) / 2
    distance = np.abs(traces.temperature_c[look] - middle_c)
    if close_up.commands:
        fields = close_up.commands[0].encode()
        distance += [0 if cmd.addresses(fields, position) else 100 for position in traces.position]
    picked = [int(np.argmin(distance + 1000 * (traces.relay[look] != relay))) for relay in (1, 0)]
    return list(dict.fromkeys(picked))


def _draw_house(axes: Axes, close_up: CloseUp, house: int) -> None:
    traces = close_up.traces
    minutes = (traces.time_s - close_up.zero_s) / 60
    temp_c, is_on = traces.temperature_c[:, house], traces.relay[:, house] == 1
    low_c, high_c = traces.low_edge_c[:, house], traces.high_edge_c[:, house]
    axes.fill_between(minutes, low_c, high_c, color=style.SHADE, lw=0, label="band in force")
    for shown, colour, label in ((is_on, style.ON, "on"), (~is_on, style.OFF, "off")):
        joined = shown | np.append(shown[1:], False)
        axes.plot(minutes, np.where(joined, temp_c, np.nan), c=colour, label=label)
    if close_up.event:
        axes.axvline(0, c=style.INK, lw=0.7, ls=":")


def draw_houses(shown: Comparison, path: Path) -> None:
    rows, columns = grid_shape(len(shown.close_ups))
    with style.figure(path, 0.6 + 3.2 * rows) as figure:
        grid = figure.add_gridspec(2 * rows, columns)
        for number, close_up in enumerate(shown.close_ups):
            row, column = divmod(number, columns)
            for place, house in enumerate(_pick_houses(close_up)):
                axes = figure.add_subplot(grid[2 * row + place, column])
                _draw_house(axes, close_up, house)
                minute_axis(axes, close_up, shown.result.scenario)
                axes.set_ylabel(f"House {house + 1} (°C)")
                if place == 0:
                    axes.set_title(panel_title(close_up))
                    axes.set_xlabel("")
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)


def draw_distributions(shown: Comparison, path: Path) -> None:
    seen, group = shown.result.temperatures[0], shown.result.scenario.groups[0]
    close_ups = shown.close_ups[:_MOST_DISTRIBUTION_ROWS]
    edges_c = seen.bin_edges_c
    density = seen.counts / (seen.counts[0].sum() * (edges_c[1] - edges_c[0]))
    used = np.flatnonzero(density.max(axis=(0, 1)) > 0.01 * density.max())
    with style.figure(path, 1.0 + 1.8 * len(close_ups)) as figure:
        panels = figure.subplots(
            len(close_ups), len(_SNAPSHOT_MINUTES), sharex=True, sharey=True, squeeze=False
        )
        for row, close_up in zip(panels, close_ups, strict=True):
            wanted_s = close_up.zero_s + 60 * np.array(_SNAPSHOT_MINUTES)
            looks = (np.searchsorted(seen.time_s, wanted_s, side="right") - 1).clip(0)
            for axes, look in zip(row, looks, strict=True):
                for relay, sign, colour, label in ((0, 1, style.OFF, "off"), (1, -1, style.ON, "on")):
                    axes.stairs(sign * density[look, relay], edges_c, fill=True, color=colour, label=label)
                    before = "before" if relay else None
                    axes.stairs(
                        sign * density[looks[0], relay], edges_c, color=style.INK, lw=0.5, label=before
                    )
                for edge_c in (-group.deadband_c / 2, group.deadband_c / 2):
                    axes.axvline(edge_c, c=style.GREY, lw=0.7, ls=":")
                minutes = max(0, seen.time_s[look] - close_up.zero_s) / 60
                axes.text(1, 0.02, f"{minutes:.0f} min", ha="right", transform=axes.transAxes, fontsize=9)
            row[0].set_title(panel_title(close_up)).set_in_layout(False)
            row[-1].set_title(" " + "\n" * panel_title(close_up).count("\n"))  # keeps room for the wide title
        panels[0, 0].set_xlim(edges_c[max(used[0] - 1, 0)], edges_c[min(used[-1] + 2, len(edges_c) - 1)])
        low, high = panels[0, 0].get_ylim()
        panels[0, 0].set_ylim(low - 0.15 * (high - low), high)  # room for the times
        panels[0, 0].yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        figure.supxlabel("Temperature above the owner's set point (°C)", fontsize=10)
        figure.supylabel("Share of homes per °C", fontsize=10)
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
