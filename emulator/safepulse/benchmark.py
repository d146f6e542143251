"""Speed, in device-steps a second. docs/performance.md has the method and the figures."""

import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse.fleet.totals import start_totals
from safepulse.fleet.workers import Progress, Workers, available_cores
from safepulse.scenario.files import example, example_path
from safepulse.scenario.model import Scenario
from safepulse_device.errors import SafepulseError

_EXAMPLE = "hybrid"


@dataclass(frozen=True)
class Speed:
    name: str
    device_steps: int
    seconds: float
    peak_bytes: int = 0

    @property
    def per_s(self) -> float:
        return self.device_steps / self.seconds


def describe_machine(threads: int | None) -> str:
    from llvmlite.binding import get_host_cpu_name

    cores = threads or available_cores()
    return f"{platform.machine()} {get_host_cpu_name()}, {cores} threads, Python {platform.python_version()}"


def _best_of_three_s(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(3):
        started_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - started_s)
    return min(times_s)


def numpy_loop(scenario: Scenario, devices: int, steps: int) -> list[float]:
    """The loop that anyone would write: the same plant and noise, hysteresis only, one thread."""
    group, random = scenario.groups[0], np.random.default_rng(scenario.seed)
    resistance, capacitance, power_kw = (
        mean * random.lognormal(0, group.spread, devices)
        for mean in (group.resistance_c_per_kw, group.capacitance_kwh_per_c, group.thermal_kw)
    )
    leak, pull_c = scenario.step_s / (3600 * resistance * capacitance), power_kw * resistance
    noise_c = group.noise_c_per_sqrt_min * (scenario.step_s / 60) ** 0.5
    low_c, high_c = group.setpoint_c - group.deadband_c / 2, group.setpoint_c + group.deadband_c / 2
    temp_c, is_on = random.uniform(low_c, high_c, devices), random.random(devices) < 0.43
    totals_kw = []
    for _ in range(steps):
        is_on = (temp_c >= high_c) | (is_on & (temp_c > low_c))
        totals_kw.append(float((power_kw * is_on).sum()))
        temp_c += leak * (group.ambient_c - temp_c - is_on * pull_c) + noise_c * random.standard_normal(
            devices
        )
    return totals_kw


def time_kernel(scenario: Scenario, threads: int | None) -> Speed:
    broadcasts = broadcast_table(scenario.commands)

    def work() -> None:
        with Workers(threads) as workers:
            start_totals(
                scenario, [group.devices for group in scenario.groups], broadcasts, "compiled", workers
            )
            workers.finish()

    Shard(scenario, Span(0, 0, 1))  # compile, or load the cache, outside the timing
    return Speed("kernel, with the controller", scenario.devices * scenario.steps, _best_of_three_s(work))


def time_whole_run(scenario_path: Path, devices: int, steps: int, threads: int | None) -> Speed:
    """`safepulse run --no-report` in a new process, from its start to its exit."""
    with tempfile.TemporaryDirectory() as out:
        arguments = [
            sys.executable,
            "-m",
            "safepulse",
            "run",
            str(scenario_path),
            "--out",
            out,
            "--no-report",
        ]
        arguments += ["--devices", str(devices), *(["--threads", str(threads)] if threads else [])]
        started_s, peak_bytes = time.perf_counter(), 0
        with psutil.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
            while child.poll() is None:
                peak_bytes = max(peak_bytes, child.memory_info().rss)
                time.sleep(0.02)
        seconds = time.perf_counter() - started_s
    if child.returncode:
        raise SafepulseError(f"the timed run of {devices:,} devices failed with status {child.returncode}")
    return Speed(f"whole run, {devices:,} devices", devices * steps, seconds, peak_bytes)


def measure_speeds(devices: int, threads: int | None, progress: Progress) -> list[Speed]:
    """The NumPy loop comes first: the others are given as multiples of it."""
    scenario = example(_EXAMPLE).replace(devices=devices)
    # 20,000 houses fit the processor's cache, where NumPy is at its fastest.
    loop_s = _best_of_three_s(lambda: numpy_loop(scenario, 20_000, 1000))
    speeds = [Speed("NumPy loop, one thread", 20_000 * 1000, loop_s)]
    progress(0.2)
    speeds.append(time_kernel(scenario.replace(devices=min(devices, 262_144)), threads))
    progress(0.5)
    speeds.append(time_whole_run(example_path(_EXAMPLE), devices, scenario.steps, threads))
    return speeds
