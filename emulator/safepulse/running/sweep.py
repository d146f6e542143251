"""One scenario run over several seeds, and over several values of one key."""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from safepulse.fleet.workers import Progress, Workers
from safepulse.results.metrics import Floats, interval_means
from safepulse.running.whole import run
from safepulse.scenario.clock import Clock
from safepulse.scenario.model import Scenario
from safepulse_device.errors import InputError

METRICS = (
    "baseline_kw",
    "pulse_depth_kw",
    "rebound_kw",
    "ringing_percent",
    "net_energy_kwh",
    "extra_switches_per_device",
    "echo_percent",
    "overrides",
    "highest_kw",  # of any minute. With no commands, it is what a schedule changes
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
    minutes_kw = interval_means(result.power_kw, scenario.step_s, 0, scenario.duration_s, min(interval_s, 60))
    found = [*(getattr(result.metrics, name) for name in METRICS[:-1]), minutes_kw.max()]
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
