"""One scenario run over several seeds, and over several values of one key."""

import csv
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from safepulse.fleet.workers import Progress, Workers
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


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the values of which any run had finished."""

    def __init__(self, cases: list[Case]) -> None:
        self.cases = cases


def confidence(samples: Floats) -> tuple[Floats, Floats]:
    """The mean over the first axis, and half the width of its 95% confidence interval: NaN for one run."""
    from scipy.special import stdtrit

    if (count := len(samples)) == 1:
        return samples[0], np.full_like(samples[0], np.nan)
    return samples.mean(axis=0), stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(count)


def _stop_if_dask_has_cancelled(_: float) -> None:
    """Dask cannot stop a task that has begun. It only marks it, once no client waits for the result."""
    from distributed import get_worker

    worker: Any = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled" or worker.status.name.startswith("clos"):
        raise CancelledError


def _run_one(stop_if_unwanted: Progress, job: tuple[str, Scenario]) -> tuple[list[float], Floats, Floats]:
    scenario = job[1]
    result = run(scenario, threads=1, progress=stop_if_unwanted)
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
    """Every value gets the same seeds, counted from the scenario's own. Ctrl-C raises Interrupted."""
    if seeds * len(variants) > MOST_RUNS:
        raise InputError(f"that is {seeds * len(variants):,} runs; the limit is {MOST_RUNS:,}")
    # Seed by seed, so that a sweep that is cut short has about as many runs of each value
    jobs = [
        (value, each.replace(seed=each.seed + n)) for n in range(seeds) for value, each in variants.items()
    ]
    runs = {}

    def keep(job: tuple[str, Scenario], found: tuple[list[float], Floats, Floats]) -> None:
        runs[job[0], job[1].seed] = found
        workers.did(1)

    def finished() -> list[Case]:
        cases = []
        for value, each in variants.items():
            if numbers := [seed for seed in range(each.seed, each.seed + seeds) if (value, seed) in runs]:
                metrics, times_s, changes_kw = zip(*(runs[value, seed] for seed in numbers), strict=True)
                cases.append(
                    Case(value, numbers, np.array(metrics), times_s[0], np.array(changes_kw), each.clock)
                )
        return cases

    stop_if_unwanted = _stop_if_dask_has_cancelled if workers.cluster else lambda _: workers.did(0)
    workers.expect(len(jobs))
    try:
        workers.start_remote(partial(_run_one, stop_if_unwanted), jobs, keep)
        workers.finish()
    except KeyboardInterrupt:
        raise Interrupted(finished()) from None
    return finished()


def count_seeds(cases: Sequence[Case]) -> str:
    """As in "8 seeds", or "2 to 3 seeds" after an interruption."""
    counts = [len(case.seeds) for case in cases]
    return " to ".join(map(str, sorted({min(counts), max(counts)}))) + " seed" + "s" * (max(counts) > 1)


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


def save_sweep(key: str, cases: Sequence[Case], out: Path, unfinished_runs: int = 0) -> None:
    from safepulse.report.sweep_figure import draw_sweep
    from safepulse.results.files import FORMAT_VERSION, write_json

    with staged(out) as folder:
        runs = [[c.value, seed, *row] for c in cases for seed, row in zip(c.seeds, c.metrics, strict=True)]
        _write_csv(folder / "runs.csv", ["value", "seed", *METRICS], runs)
        header = ["value", *(f"{name}{end}" for name in METRICS for end in ("", "_ci95"))]
        rows = [[case.value, *np.column_stack(confidence(case.metrics)).ravel()] for case in cases]
        _write_csv(folder / "sweep.csv", header, rows)
        about = {"key": key, "values": [case.value for case in cases], "unfinished_runs": unfinished_runs}
        write_json({"format": FORMAT_VERSION, **about}, folder / "sweep.json")
        clocks = {case.clock for case in cases}
        even = slice(min(len(case.seeds) for case in cases))  # the figure gives each value as many runs
        drawn = [
            replace(c, seeds=c.seeds[even], metrics=c.metrics[even], change_kw=c.change_kw[even])
            for c in cases
        ]
        draw_sweep(key, drawn, folder / "sweep.png", clocks.pop() if len(clocks) == 1 else None)
