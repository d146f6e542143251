"""Draws the protocols and the peak shave in docs/images: python benchmarks/pictures.py [NAME ...]

Every number comes from the public API. Only the look is borrowed from the reports.
"""

import io
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

import safepulse
from safepulse.results import style

IMAGES = Path(__file__).parents[1] / "docs/images"
PAPER = {"duration": "210min", "step": "5s", "fleet": [{"devices": 100_000, "firmware": 2}]}
COMMAND_S = 1800
PROTOCOLS: dict[str, tuple[str, dict[str, Any]]] = {
    "naive-switch": ("Naive switch, 10 minutes", {"width": "10min"}),
    "sp1": ("SP-1", {}),
    "sp2": ("SP-2, 0.4 °C", {"shift_c": 0.4}),
    "sp3": ("SP-3, 3 minutes", {"width": "3min"}),
    "hybrid": ("Hybrid, 36% on SP-1 and the rest on SP-2 by 0.9 °C", {"sp1_share": 0.36, "shift_c": 0.9}),
    "ramp": ("Ramp, 0.9 °C within 15 minutes", {"shift_c": 0.9, "within": "15min"}),
}
TARGET = "20% less from 15:00 to 18:00"


def telling_homes(result: safepulse.Result) -> list[int]:
    """A home that was running and kept its band if any did, another that was running, and one at rest."""
    homes = result.traces(range(64), every="5min")
    row = np.searchsorted(homes.time_s, COMMAND_S)
    running = homes.relay[row]
    is_mid_band = abs(homes.temperature_c[row] - (homes.low_edge_c[0] + homes.high_edge_c[0]) / 2) < 0.25
    candidates = np.flatnonzero(running & is_mid_band)
    by_shift = candidates[np.argsort(homes.high_edge_c[-1, candidates], kind="stable")]
    return [int(by_shift[0]), int(by_shift[-1]), int(np.flatnonzero(~running & is_mid_band)[0])]


def draw_home(axes: Axes, homes: safepulse.Traces, column: int, time: Any) -> None:
    temperature_c, relay = homes.temperature_c[:, column], homes.relay[:, column]
    edges_c = homes.low_edge_c[:, column], homes.high_edge_c[:, column]
    axes.fill_between(time, *edges_c, color=style.SHADE, linewidth=0, label="band")
    axes.plot(time, temperature_c, color=style.OFF, label="resting")
    axes.plot(time, np.where(relay | np.roll(relay, -1), temperature_c, np.nan), style.SAFE, label="cooling")
    axes.set_ylabel(f"Home {column + 1}\n(°C)")


def draw_power(axes: Axes, result: safepulse.Result, unit_s: int, zero_s: int) -> None:
    minute = 60 // result.scenario.step_s
    time_s, baseline_kw, power_kw = (
        values.reshape(-1, minute).mean(axis=1)
        for values in (result.time_s, result.baseline_kw, result.power_kw)
    )
    time = (time_s - zero_s) / unit_s
    axes.plot(time, baseline_kw / 1000, "--", color=style.GREY, label="baseline")
    axes.plot(time, power_kw / 1000, color=style.INK, label=f"{result.scenario.devices:,} homes")
    axes.set_ylabel("Fleet's power (MW)")
    axes.set_ylim(bottom=0)
    axes.legend(loc="lower right", ncols=2)


def draw_protocol(file: io.BytesIO, protocol: str) -> None:
    title, keys = PROTOCOLS[protocol]
    command = {"at": f"{COMMAND_S}s", "protocol": protocol, "direction": "down", **keys}
    result = safepulse.run(safepulse.load_scenario(PAPER | {"command": [command]}))
    chosen = telling_homes(result)
    homes = result.traces(chosen, every="20s")
    left_alone = safepulse.run(safepulse.load_scenario(PAPER)).traces(chosen, every="20s")
    minutes = (homes.time_s - COMMAND_S) / 60
    with style.figure(file, 5.6) as canvas:
        *above, below = canvas.subplots(4, sharex=True, height_ratios=[1, 1, 1, 2.2])
        for column, axes in enumerate(above):
            alone_c = left_alone.temperature_c[:, column]
            axes.plot(minutes, alone_c, ":", color=style.GREY, linewidth=1, label="with no command")
            draw_home(axes, homes, column, minutes)
            axes.set_ylim(19.3, max(21, homes.high_edge_c.max() + 0.2))
        above[0].set_title(title)
        above[0].legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=4, borderaxespad=0)
        draw_power(below, result, 60, COMMAND_S)
        below.set_xlabel("Minutes after the command")
        for axes in (*above, below):
            axes.axvline(0, color=style.NAIVE, linewidth=0.8)


def draw_peak_shave(file: io.BytesIO) -> None:
    scenario = safepulse.example("hot-day")
    plan = safepulse.plan(scenario, TARGET)
    result = safepulse.run(plan.on(scenario.replace(seed=2)))
    print(*plan.summary, result.metrics.goal, result.metrics.homes, *result.warnings, sep="\n")
    homes = result.traces(range(2000), every="5min")
    coolest_c, median_c, warmest_c = np.percentile(homes.temperature_c, [5, 50, 95], axis=1)
    hours = homes.time_s / 3600
    with style.figure(file, 4.2) as canvas:
        above, below = canvas.subplots(2, sharex=True, height_ratios=[2.4, 1])
        above.set_title(f'Air conditioners on a 43 °C day, asked for "{TARGET}"')
        draw_power(above, result, 3600, 0)
        below.fill_between(hours, coolest_c, warmest_c, color=style.SHADE, label="nine homes in ten")
        below.plot(hours, median_c, label="median")
        below.set_ylabel("Indoors (°C)")
        below.legend(loc="lower right", bbox_to_anchor=(1, 0.85), ncols=2, borderaxespad=0)
        style.time_axis(below, scenario)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*PROTOCOLS, "peak-shave"]:
        drawn = io.BytesIO()
        if name == "peak-shave":
            draw_peak_shave(drawn)
        else:
            draw_protocol(drawn, name)
        small = Image.open(drawn).convert("RGB").quantize(128)
        small.save(IMAGES / f"{name}.png", optimize=True)
