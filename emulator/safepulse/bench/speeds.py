"""Speed, in device-steps a second."""

import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from safepulse.bench import gridlabd, rivals
from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import SHARD_DEVICES, Shard, Span
from safepulse.fleet.totals import start_totals
from safepulse.fleet.workers import Progress, Workers, available_cores
from safepulse.scenario.files import example, to_toml
from safepulse.scenario.model import Scenario
from safepulse.scenario.presets import MODELS
from safepulse_device.errors import SafepulseError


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


def time_ceiling(threads: int | None) -> Speed:
    shards, steps = 8 * (threads or available_cores()), 21_600

    def work() -> None:
        with Workers(threads) as workers:
            workers.start_each(lambda _: rivals.ceiling_loop(SHARD_DEVICES, steps), range(shards))
            workers.finish()

    return Speed(
        "ceiling: noise and temperature only", shards * SHARD_DEVICES * steps, _best_of_three_s(work)
    )


def time_whole_run(name: str, scenario: Scenario, threads: int | None) -> Speed:
    """`safepulse run --no-report` in a new process, from its start to its exit."""
    with tempfile.TemporaryDirectory() as out:
        path = Path(out, "scenario.toml")
        path.write_text(to_toml(scenario), encoding="utf-8")
        arguments = [sys.executable, "-m", "safepulse", "run", str(path), "--out", out, "--no-report"]
        arguments += ["--threads", str(threads)] if threads else []
        started_s, peak_bytes = time.perf_counter(), 0
        with psutil.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
            while child.poll() is None:
                peak_bytes = max(peak_bytes, child.memory_info().rss)
                time.sleep(0.02)
        seconds = time.perf_counter() - started_s
    if child.returncode:
        raise SafepulseError(
            f"the timed run of {scenario.devices:,} devices ended with status {child.returncode}"
        )
    return Speed(name, scenario.devices * scenario.steps, seconds, peak_bytes)


def compare(devices: int, threads: int | None, progress: Progress) -> list[Speed]:
    """The NumPy loop comes first: the others are given as multiples of it."""
    scenario = example("hybrid").replace(devices=devices)
    houses, steps = 20_000, 1000  # few enough for the processor's cache, where NumPy is at its fastest
    plain: tuple[Any, ...] = (*rivals.plain_fleet(scenario, houses), steps)
    speeds = [
        Speed(f"{name}, one thread", houses * steps, _best_of_three_s(partial(loop, *plain)))
        for name, loop in (("NumPy loop", rivals.numpy_loop), ("scalar Numba", rivals.scalar_loop))
    ]
    if gridlabd.is_installed():
        seconds = gridlabd.time_houses(200, 1, scenario.step_s)
        speeds.append(Speed("GridLAB-D, 200 richer houses", 200 * 3600 // scenario.step_s, seconds))
    progress(0.3)
    speeds += [time_ceiling(threads), time_kernel(scenario.replace(devices=min(devices, 262_144)), threads)]
    progress(0.7)
    runs = [time_whole_run(f"whole run, {devices:,} devices, 12 hours", scenario, threads) for _ in range(3)]
    return [*speeds, min(runs, key=lambda run: run.seconds)]


def by_plant(devices: int, threads: int | None, progress: Progress) -> list[Speed]:
    speeds = []
    for preset, house in MODELS:
        fleet = [{"preset": preset, "house": house, "devices": devices}]
        speeds.append(time_whole_run(f"{preset}, {house}", example("hybrid").replace(fleet=fleet), threads))
        progress(len(speeds) / len(MODELS))
    return speeds


def by_size(up_to: int, threads: int | None, progress: Progress) -> list[Speed]:
    sizes = [10**power for power in range(4, 10) if 10**power <= up_to]
    speeds: list[Speed] = []
    for devices in sizes:
        progress(len(speeds) / len(sizes))
        speeds.append(
            time_whole_run(f"{devices:,} devices", example("sp3").replace(devices=devices), threads)
        )
    return speeds


def beyond_start_up_ns(speed: Speed, smallest: Speed) -> float:
    """The time per device-step, without the time that any run takes to start."""
    return 1e9 * (speed.seconds - smallest.seconds) / (speed.device_steps - smallest.device_steps)
