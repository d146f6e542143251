"""Prints the table of planning's speed in docs/explanation/performance.md.

python benchmarks/planning_speed.py CHECKOUT [TRIES]

CHECKOUT is a checkout of an earlier release. Both programs plan each target in turn, as a whole `safepulse
plan`, and the best of TRIES (2) counts. Each try begins with an empty cache, which its later targets share.
The error is the RMS of the one-minute errors, as a share of the target's height, in runs of this release on
seeds that no planner saw. It includes the noise of the example's 100,000 homes.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from checkouts import environment_of

import safepulse
from safepulse.scenario.files import with_plan

TARGETS = (
    ("a new fleet", "20% less from 15:00 to 18:00"),
    ("the same fleet", "15% less from 15:00 to 18:00"),
    ("the same fleet", "20% less from 16:00 to 19:00"),
    ("the same fleet", "most from 14:00 to 17:00"),
)
SEEDS = (101, 102, 103)


def time_command(checkout: Path, folder: Path, cache: str, *words: str) -> float:
    environment = environment_of(checkout) | {"SAFEPULSE_CACHE": str(folder / cache)}
    started_s = time.perf_counter()
    command = [sys.executable, "-m", "safepulse", *words]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started_s


def error_percent(scenario: safepulse.Scenario, plan: Path) -> float:
    goals = [safepulse.run(with_plan(scenario, plan).replace(seed=seed)).metrics.goal for seed in SEEDS]
    return float(np.sqrt(np.mean([goal.error_percent**2 for goal in goals])))


def main(folder: Path, checkouts: tuple[Path, Path], tries: int) -> None:
    time_command(checkouts[0], folder, "", "example", "hot-day")
    for checkout in checkouts:  # compiles, outside the timing
        time_command(checkout, folder, "", "run", "hot-day.toml", "--devices", "10", "--out", "out")
    times_s = np.zeros((tries, len(TARGETS), 2))
    for attempt, row, side in np.ndindex(times_s.shape):
        words = ("plan", "hot-day.toml", TARGETS[row][1], "--out", f"plan-{row}-{side}.toml")
        times_s[attempt, row, side] = time_command(checkouts[side], folder, f"cache-{attempt}-{side}", *words)
    scenario = safepulse.load_scenario(folder / "hot-day.toml")
    print("| `hot-day` | target | earlier release | this one | times as fast | error before | error now |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for row, ((fleet, target), (earlier_s, now_s)) in enumerate(
        zip(TARGETS, times_s.min(axis=0), strict=True)
    ):
        errors = (f"{error_percent(scenario, folder / f'plan-{row}-{side}.toml'):.2f}%" for side in (0, 1))
        cells = (fleet, f'`"{target}"`', f"{earlier_s:.1f} s", f"{now_s:.1f} s", f"{earlier_s / now_s:.2f}")
        print(f"| {' | '.join([*cells, *errors])} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        both = Path(sys.argv[1]).absolute(), Path(__file__).absolute().parents[1]
        main(Path(temporary), both, int(sys.argv[2]) if sys.argv[2:] else 2)
