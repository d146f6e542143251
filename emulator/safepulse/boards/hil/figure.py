"""Each case's temperature and relay."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from safepulse.boards.hil.suite import Verdict
from safepulse.results import style

_COLUMNS = 4


def draw_verdicts(verdicts: Sequence[Verdict], path: Path) -> None:
    columns = min(len(verdicts), _COLUMNS)
    rows = math.ceil(len(verdicts) / columns)
    is_long = max(max(one.trace.time_s, default=0) for one in verdicts) > 6 * 3600
    with style.figure(path, max(1.45 * rows + 0.8, 4)) as figure:
        for index, verdict in enumerate(verdicts):
            axes = figure.add_subplot(rows, columns, index + 1)
            _draw(axes, verdict, 3600 if is_long else 60, is_alone=len(verdicts) == 1)
            axes.tick_params(axis="y", labelleft=index % columns == 0, left=index % columns == 0)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
        figure.supxlabel("hours" if is_long else "minutes", fontsize=10)


def _draw(axes: Axes, verdict: Verdict, unit_s: int, is_alone: bool) -> None:
    trace = verdict.trace
    times = np.array(trace.time_s) / unit_s
    # Cases that stand side by side share one scale.
    shown_c = (
        [*trace.band_c, *trace.temperature_c] if is_alone else np.mean(trace.band_c) + np.array([-1.5, 1.9])
    )
    low_c, high_c = min(shown_c), max(shown_c)
    swing_c = 0.13 * (high_c - low_c)
    open_c = low_c - 1.3 * swing_c  # the relay is drawn below the temperature
    axes.axhspan(*trace.band_c, color=style.GREY, alpha=0.15, lw=0, label="owner's band")
    axes.plot(times, trace.temperature_c, color=style.SAFE, label="house, °C")
    board, host = (open_c + swing_c * np.array(relay) for relay in (trace.board_relay, trace.host_relay))
    axes.fill_between(times, open_c, board, step="post", color=style.ON, lw=0, label="board's relay")
    axes.step(times, host, where="post", color=style.INK, lw=0.7, label="host's relay")
    limits_c = (open_c - swing_c / 4, high_c + swing_c / 4)
    actions = [at_s / unit_s for at_s in trace.actions_s if at_s <= max(trace.time_s, default=0)]
    axes.vlines(actions, *limits_c, color=style.THIRD, lw=1, zorder=0.9, label="frame, fault or owner")
    title, color = (f"FAILED {verdict.name}", style.NAIVE) if verdict.failure else (verdict.name, style.INK)
    axes.set_title(title, color=color, fontsize=9.5, parse_math=False)
    axes.locator_params(nbins=10 if is_alone else 4)
    axes.set(ylim=limits_c)
    ticks_c = axes.get_yticks() if is_alone else range(math.ceil(low_c), math.ceil(high_c))
    axes.set(yticks=[tick for tick in ticks_c if low_c <= tick <= high_c])
