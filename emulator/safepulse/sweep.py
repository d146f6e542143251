"""One scenario run over several seeds, and over several values of one key."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from safepulse.fleet.workers import Workers
from safepulse.results.folder import staged
from safepulse.results.metrics import Floats, interval_means
from safepulse.running import run
from safepulse.scenario.clock import Clock
from safepulse.scenario.model import Scenario
from safepulse.scenario.variants import as_toml
from safepulse_device.errors import InputError

METRICS = (
    "baseline_kw",
    "pulse_depth_kw",
    "rebound_kw",
    "ringing_percent",
    "net_energy_kwh",
    "extra_switches_per_device",
    "echo_percent",
)
MOST_RUNS = 10_000
_MOST_POINTS = 1500


@dataclass(frozen=True)
class Case:
    """One value's runs: one row a seed."""

    value: str
    seeds: list[int]
    metrics: Floats  # [seed, metric]; NaN where a run has none
    time_s: Floats
    change_kw: Floats  # [seed, time]
    clock: Clock | None = None


def confidence(samples: Floats) -> tuple[Floats, Floats]:
    """The mean over the first axis, and half the width of its 95% confidence interval."""
    from scipy.special import stdtrit

    count = len(samples)
    return samples.mean(axis=0), stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(count)


def _run_one(job: tuple[str, Scenario]) -> tuple[list[float], Floats, Floats]:
    scenario = job[1]
    result = run(scenario, threads=1)
    interval_s = min(scenario.duration_s, 60 * -(-scenario.duration_s // (60 * _MOST_POINTS)))
    change_kw = interval_means(
        result.power_kw - result.baseline_kw, scenario.step_s, 0, scenario.duration_s, interval_s
    )
    found = [getattr(result.metrics, name) for name in METRICS]
    return (
        [np.nan if value is None else value for value in found],
        (np.arange(len(change_kw), dtype=np.float64) + 0.5) * interval_s,
        change_kw,
    )


def sweep(variants: dict[str, Scenario], seeds: int, workers: Workers) -> list[Case]:
    """Every value gets the same seeds, counted from the scenario's own."""
    if seeds * len(variants) > MOST_RUNS:
        raise InputError(f"that is {seeds * len(variants):,} runs; the limit is {MOST_RUNS:,}")
    jobs = [
        (value, each.replace(seed=each.seed + n)) for value, each in variants.items() for n in range(seeds)
    ]
    runs = {}

    def keep(job: tuple[str, Scenario], found: tuple[list[float], Floats, Floats]) -> None:
        runs[job[0], job[1].seed] = found
        workers.did(1)

    workers.expect(len(jobs))
    workers.start_remote(_run_one, jobs, keep)
    workers.finish()
    cases = []
    for value, scenario in variants.items():
        numbers = list(range(scenario.seed, scenario.seed + seeds))
        metrics, times_s, changes_kw = zip(*(runs[value, seed] for seed in numbers), strict=True)
        cases.append(
            Case(value, numbers, np.array(metrics), times_s[0], np.array(changes_kw), scenario.clock)
        )
    return cases


def _write_csv(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.7g}"
        is_formula = str(value).startswith(("=", "+", "-", "@")) and isinstance(as_toml(str(value)), str)
        return "'" * is_formula + str(value)

    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [header, *([cell(value) for value in row] for row in rows)]
        )


def save_sweep(key: str, cases: Sequence[Case], out: Path) -> None:
    from safepulse.report.sweep_figure import draw_sweep
    from safepulse.results.files import FORMAT_VERSION, write_json

    with staged(out) as folder:
        runs = [[c.value, seed, *row] for c in cases for seed, row in zip(c.seeds, c.metrics, strict=True)]
        _write_csv(folder / "runs.csv", ["value", "seed", *METRICS], runs)
        header = ["value", *(f"{name}{end}" for name in METRICS for end in ("", "_ci95"))]
        rows = [[case.value, *np.column_stack(confidence(case.metrics)).ravel()] for case in cases]
        _write_csv(folder / "sweep.csv", header, rows)
        write_json(
            {"format": FORMAT_VERSION, "key": key, "values": [c.value for c in cases]}, folder / "sweep.json"
        )
        clocks = {case.clock for case in cases}
        draw_sweep(key, cases, folder / "sweep.png", clocks.pop() if len(clocks) == 1 else None)
