"""Prints the first run's table of docs/explanation/performance.md: python benchmarks/first_run.py CHECKOUT

CHECKOUT is a checkout of an earlier release. Both programs run each command in turn with empty caches, as
after a fresh install, and the best of two counts.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from checkouts import environment_of

from safepulse.scenario.files import example_path

COMMANDS = {"demo": ("demo",), "run sp3.toml": ("run", str(example_path("sp3")))}
TRIES = 2


def first_s(checkout: Path, words: tuple[str, ...]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        empty = dict.fromkeys(("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME"), folder)
        command = [sys.executable, "-m", "safepulse", *words, "--out", str(Path(folder, "out"))]
        started_s = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=environment_of(checkout) | empty)
        return time.perf_counter() - started_s


if __name__ == "__main__":
    checkouts = Path(sys.argv[1]).absolute(), Path(__file__).absolute().parents[1]
    print("| first command | earlier release | this one | share |\n|---|--:|--:|--:|")
    for name, words in COMMANDS.items():
        tries = [[first_s(checkout, words) for checkout in checkouts] for _ in range(TRIES)]
        earlier_s, now_s = map(min, zip(*tries, strict=True))
        print(f"| `{name}` | {earlier_s:.1f} s | {now_s:.1f} s | {now_s / earlier_s:.0%} |", flush=True)
