"""A sweep: each value's response, and its metrics, with 95% confidence bands over the seeds."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from safepulse.report import style
from safepulse.scenario.units import power_unit
from safepulse.sweep import METRICS, Case, confidence

_MOST_CURVES = 7


def draw_sweep(key: str, cases: Sequence[Case], path: Path) -> None:
    unit, size_kw = power_unit(max(case.metrics[0, 0] for case in cases))
    panels = {
        "pulse_depth_kw": (f"Pulse depth ({unit})", size_kw),
        "rebound_kw": (f"Rebound ({unit})", size_kw),
        "ringing_percent": ("Ringing (%)", 1),
    }
    with style.figure(path, 6.4 if len(cases) > 1 else 3.8) as figure:
        grid = figure.add_gridspec(1 + (len(cases) > 1), len(panels))
        power = figure.add_subplot(grid[0, :])
        for case in cases[:: -(-len(cases) // _MOST_CURVES)]:
            hours, (mean, half) = case.time_s / 3600, confidence(case.change_kw / size_kw)
            (line,) = power.plot(hours, mean, lw=1.1, label=f"{key} = {case.value}" if key else "mean")
            power.fill_between(hours, mean - half, mean + half, color=line.get_color(), alpha=0.25, lw=0)
        power.set(xlabel="Time (h)", ylabel=f"Change from baseline ({unit})")
        power.set_title(f"Mean of {len(cases[0].seeds)} seeds, with 95% confidence bands")
        power.legend()
        for column, (name, (label, size)) in enumerate(panels.items() if len(cases) > 1 else ()):
            axes, places = figure.add_subplot(grid[1, column]), range(len(cases))
            mean, half = confidence(
                np.array([case.metrics[:, METRICS.index(name)] for case in cases]).T / size
            )
            axes.plot(places, mean, "o-", c=style.SAFE, ms=4, clip_on=False)
            axes.fill_between(places, mean - half, mean + half, color=style.SAFE, alpha=0.25, lw=0)
            every = -(-len(cases) // 6)
            axes.set_xticks(places[::every], [case.value for case in cases[::every]])
            axes.set(xlabel=key, ylabel=label)
