"""What a sweep found, in words."""

from collections.abc import Sequence

import numpy as np

from safepulse.results.verdict import Judgement
from safepulse.running.sweep import METRICS, Case, confidence

# Each one's name and unit
_SHOWN = {
    "baseline_kw": ("baseline", "kW"),
    "pulse_depth_kw": ("pulse depth", "kW"),
    "rebound_kw": ("rebound", "kW"),
    "ringing_percent": ("ringing", "%"),
    "echo_percent": ("echo", "%"),
}
_WITHOUT_PULSES = {"baseline_kw": ("baseline", "kW"), "highest_kw": ("highest minute", "kW")}


def _shown(cases: Sequence[Case]) -> tuple[list[int], list[tuple[str, str]]]:
    """The columns that say something about these runs, and their names and units."""
    is_found = dict(
        zip(METRICS, map(np.any, np.nan_to_num(np.vstack([c.metrics for c in cases])).T), strict=True)
    )
    shown = _SHOWN if is_found["pulse_depth_kw"] or is_found["echo_percent"] else _WITHOUT_PULSES
    shown = shown | ({"overrides": ("overrides", "times")} if is_found["overrides"] else {})
    return [METRICS.index(name) for name in shown], [*shown.values()]


def _cell(mean: float, half: float = np.nan) -> str:
    places = 0 if abs(mean) >= 100 else 2
    return " ± ".join(f"{number:,.{places}f}" for number in (mean, half) if not np.isnan(number)) or "-"


def sweep_table(cases: Sequence[Case]) -> tuple[list[str], list[tuple[str, ...]]]:
    columns, shown = _shown(cases)
    rows = [(case.value, *map(_cell, *confidence(case.metrics[:, columns]))) for case in cases]
    return ["value", *(f"{name} ({unit})" for name, unit in shown)], rows


def judge_sweep(key: str, cases: Sequence[Case], unfinished_runs: int) -> Judgement:
    """A figure depends on the key if the intervals of some two values do not overlap."""
    if unfinished_runs:
        done = sum(len(case.seeds) for case in cases)
        runs = f"{done:,} of {done + unfinished_runs:,} runs"
        return Judgement(f"Stopped early: these are the {runs} that had finished.", is_met=False)
    columns, shown = _shown(cases)
    # Each [figure, value]
    means, halves = np.array([confidence(case.metrics[:, columns]) for case in cases]).transpose(1, 2, 0)
    found = []
    for (name, unit), mean, half in zip(shown, means, halves, strict=True):
        suffix = unit if unit == "%" else f" {unit}"
        if len(cases) == 1 and not np.isnan(mean[0]):
            found.append(f"{name} {_cell(mean[0])}{suffix}")
        elif np.fmax.reduce(mean - half) > np.fmin.reduce(mean + half):
            found.append(f"{name} ({_cell(np.nanmin(mean))} to {_cell(np.nanmax(mean))}{suffix})")
    if len(cases) == 1:
        return Judgement(f"On average: {', '.join(found)}.")
    if not found:
        return Judgement(f"No figure changes with {key} by more than it does from seed to seed.")
    return Judgement(f"These change with {key}, beyond chance: {', '.join(found)}.")
