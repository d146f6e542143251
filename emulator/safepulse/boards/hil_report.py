"""What a hardware-in-the-loop run leaves: its verdicts, and a plot of every case."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from safepulse.results import style
from safepulse.results.folder import staged
from safepulse_hardware.hil.bench import HALF_BAND_C, SETPOINT_C
from safepulse_hardware.hil.suite import Verdict

_COLUMNS = 4
_RELAY_OPEN_C, _RELAY_SWING_C = SETPOINT_C - 2.1, 0.45  # where the relay is drawn, below the temperature


def save_verdicts(verdicts: Sequence[Verdict], firmware: str, out: Path) -> None:
    verdicts = [one for one in verdicts if not one.is_skipped]
    cases = [
        {"name": one.name, "steps": len(one.trace.time_s), "resets": one.resets, "failure": one.failure}
        for one in verdicts
    ]
    passed = not any(one.failure for one in verdicts)
    summary = {"version": 1, "firmware": firmware, "passed": passed, "cases": cases}
    with staged(out, "hil") as scratch:
        (scratch / "hil.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        _plot(verdicts, scratch / "hil.png")


def _plot(verdicts: Sequence[Verdict], path: Path) -> None:
    rows = math.ceil(len(verdicts) / _COLUMNS)
    with style.figure(path, 1.45 * rows + 0.8) as figure:
        for index, verdict in enumerate(verdicts):
            _draw(figure.add_subplot(rows, _COLUMNS, index + 1), verdict, index % _COLUMNS == 0)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
        figure.supxlabel("minutes", fontsize=10)


def _draw(axes: Axes, verdict: Verdict, with_scale: bool) -> None:
    trace = verdict.trace
    minutes = np.array(trace.time_s) / 60
    band_c = (SETPOINT_C - HALF_BAND_C, SETPOINT_C + HALF_BAND_C)
    axes.axhspan(*band_c, color=style.GREY, alpha=0.15, lw=0, label="owner's band")
    axes.plot(minutes, trace.temperature_c, color=style.SAFE, label="house, °C")
    board, host = (
        _RELAY_OPEN_C + _RELAY_SWING_C * np.array(r) for r in (trace.board_relay, trace.host_relay)
    )
    axes.fill_between(minutes, _RELAY_OPEN_C, board, step="post", color=style.ON, lw=0, label="board's relay")
    axes.step(minutes, host, where="post", color=style.INK, lw=0.7, label="host's relay")
    limits_c = (_RELAY_OPEN_C - 0.1, SETPOINT_C + 2)
    actions = np.array(trace.actions_s) / 60
    axes.vlines(actions, *limits_c, color=style.THIRD, lw=1, zorder=0.9, label="frame, fault or owner")
    title, color = (f"FAILED {verdict.name}", style.NAIVE) if verdict.failure else (verdict.name, style.INK)
    axes.set_title(title, color=color, fontsize=9.5)
    axes.set(ylim=limits_c, yticks=[SETPOINT_C - 1, SETPOINT_C, SETPOINT_C + 1] if with_scale else [])
    axes.locator_params(axis="x", nbins=4)
