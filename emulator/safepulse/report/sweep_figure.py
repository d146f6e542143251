"""A sweep: each value's response, and its metrics, with 95% confidence bands over the seeds."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from safepulse.results import style
from safepulse.results.metrics import Floats
from safepulse.running.sweep import METRICS, Case, confidence
from safepulse.scenario.clock import Clock
from safepulse.units import parse_duration_s, power_unit

_MOST_CURVES = 7
_LONGEST_LABEL = 18


def draw_sweep(key: str, cases: Sequence[Case], path: Path, clock: Clock | None = None) -> None:
    unit, size_kw = power_unit(max(case.metrics[0, 0] for case in cases))
    unit_s = style.time_unit_s(max(case.time_s[-1] for case in cases))
    has_load = any(case.metrics[:, 0].any() for case in cases)
    panels = {
        "pulse_depth_kw": (f"Pulse depth ({unit})", size_kw),
        "rebound_kw": (f"Rebound ({unit})", size_kw),
        "ringing_percent": ("Ringing (%)", 1),
        "echo_percent": ("Echo (%)", 1),
    }
    with style.figure(path, 6.4 if len(cases) > 1 else 3.8) as figure:
        grid = figure.add_gridspec(1 + (len(cases) > 1), len(panels))
        power = figure.add_subplot(grid[0, :])
        for case in cases[:: -(-len(cases) // _MOST_CURVES)]:
            time, (mean, half) = case.time_s / unit_s, confidence(case.change_kw / size_kw)
            (line,) = power.plot(time, mean, lw=1.1, label=_short(case.value) or "mean")
            power.fill_between(time, mean - half, mean + half, color=line.get_color(), alpha=0.25, lw=0)
        power.set_ylabel(f"Change from baseline ({unit})")
        style.time_axis(power, clock, unit_s)
        power.set_title(f"Mean of {len(cases[0].seeds)} seeds, with 95% confidence bands")
        power.legend(loc="upper left", bbox_to_anchor=(1, 1), title=key)
        for column, (name, (label, size)) in enumerate(panels.items() if len(cases) > 1 else ()):
            samples = np.array([case.metrics[:, METRICS.index(name)] for case in cases]).T / size
            axes = figure.add_subplot(grid[1, column], xlabel=key, ylabel=label)
            _draw_metric(axes, [case.value for case in cases], samples, has_load)


def _short(value: str) -> str:
    return value if len(value) <= _LONGEST_LABEL else "…" + value[1 - _LONGEST_LABEL :]


def _on_a_scale(values: Sequence[str]) -> Floats | None:
    """None for values that have no order, such as presets."""
    for parse in (float, parse_duration_s):
        with suppress(ValueError):
            return np.array([parse(value) for value in values], float)
    return None


def _draw_metric(axes: Axes, values: Sequence[str], samples: Floats, has_load: bool) -> None:
    if np.isnan(samples).all():
        why = "needs a command,\nand 3 h after it" if has_load else "no load"
        axes.text(0.5, 0.5, why, ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    (mean, half), places = confidence(samples), _on_a_scale(values)
    low, high = np.maximum(mean - half, 0), mean + half
    if places is None:
        places = np.arange(len(values), dtype=float)
        axes.errorbar(places, mean, [mean - low, half], fmt="o", c=style.SAFE, ms=4, capsize=3)
        axes.tick_params("x", labelrotation=20)
    else:
        order = np.argsort(places)
        axes.plot(places[order], mean[order], "o-", c=style.SAFE, ms=4)
        axes.fill_between(places[order], low[order], high[order], color=style.SAFE, alpha=0.25, lw=0)
    ticks = np.argsort(places)[:: -(-len(values) // 5)]
    axes.set_xticks(places[ticks], [_short(values[tick]) for tick in ticks])
    axes.margins(x=0.08)
