"""Prints a table of docs/explanation/performance.md.

python benchmarks/table_speed.py CHECKOUT [MEGABYTES] [TRIES] [FORM...]

CHECKOUT is a checkout of an earlier release. Made-up meter files of 30 MB are read and printed by both
programs in turn, as a whole `safepulse table feeder`, and the best of three counts. They must print the same.
Then the first form is read at other sizes, up to the limit.
"""

import hashlib
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path

from checkouts import environment_of

FIRST = datetime(2015, 1, 1)
# Each form's headings, the seconds between its rows, and a row from its time and a number
FORMS: dict[str, tuple[str, int, Callable[[datetime, float], str]]] = {
    "ISO times": ("time,power_kw", 10, lambda at, kw: f"{at},{kw:.2f}"),
    "ISO times with an offset": ("time,power_kw", 60, lambda at, kw: f"{at.isoformat()}-07:00,{kw}"),
    "US dates, energy": (
        "Date,Time,Usage (kWh)",
        300,
        lambda at, kw: f"{at.month}/{at.day}/{at.year},{at.hour % 12 or 12}:{at:%M %p},{kw / 12:.3f}",
    ),
    "Unix seconds": (
        "timestamp,power_w",
        1,
        lambda at, kw: f"{(at - datetime(1970, 1, 1)).total_seconds():.0f},{1000 * kw:.0f}",
    ),
    "nine columns": (
        "Meter,Address,Time,Power (kW),Voltage,Current,Hertz,Phase,Status",
        60,
        lambda at, kw: f"M-104233,12 Long Lane,{at},{kw:.2f},{230 + kw % 9:.1f},{kw / 7:.2f},50.01,L1,actual",
    ),
    "quotes, a few blanks": (
        '"time","power_kw"',
        60,
        lambda at, kw: f'"{at:%m/%d/%Y %H:%M}","{f"{kw:,.1f}" * (kw % 1 > 0.002)}"\r',
    ),
    "semicolons, decimal commas": (
        "\ufeffZeit;Leistung (kW)",
        60,
        lambda at, kw: f"{at:%d.%m.%Y %H:%M};{f'{kw:.2f}'.replace('.', ',')}",
    ),
}


def write(path: Path, form: str, megabytes: float) -> None:
    (headings, step_s, row), draw = FORMS[form], random.Random(1)
    with path.open("w", encoding="utf-8", newline="") as file:
        size, at, step = file.write(headings + "\n"), FIRST, timedelta(seconds=step_s)
        while size < 1e6 * megabytes:
            size, at = size + file.write(row(at, draw.uniform(500, 1500)) + "\n"), at + step


def measure(checkout: Path, table: Path) -> tuple[float, float, float, str]:
    """The seconds by the clock and of the processor, the peak memory in MB, and a digest of the output."""
    words, out = [sys.executable, "-m", "safepulse", "table", "feeder", str(table)], table.with_name("out")
    with out.open("wb") as file:
        started_s = time.perf_counter()
        environment = environment_of(checkout)
        child = subprocess.Popen(words, stdout=file, stderr=subprocess.DEVNULL, env=environment)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        wall_s = time.perf_counter() - started_s
    if child.returncode:
        sys.exit(f"{checkout} did not read {table}")
    with out.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return wall_s, usage.ru_utime + usage.ru_stime, peak_mb, digest


if __name__ == "__main__":
    checkouts = Path(sys.argv[1]).absolute(), Path(__file__).absolute().parents[1]
    megabytes, tries = float((sys.argv[2:] or [30])[0]), int((sys.argv[3:] or [3])[0])
    forms = sys.argv[4:] or list(FORMS)
    print(
        f"| {megabytes:g} MB | earlier release | this one | times as fast | in CPU time | share of memory |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "meter.csv")
        for form in forms:
            write(path, form, megabytes)
            runs = [[measure(checkout, path) for checkout in checkouts] for _ in range(tries)]
            old, new = (min(own) for own in zip(*runs, strict=True))
            if old[3] != new[3]:
                sys.exit(f"{form}: the two releases print different values")
            both = " | ".join(f"{wall_s:.1f} s, {peak_mb:,.0f} MB" for wall_s, _, peak_mb, _ in (old, new))
            ratios = f"{old[0] / new[0]:.1f} | {old[1] / new[1]:.1f} | {new[2] / old[2]:.0%}"
            print(f"| {form} | {both} | {ratios} |", flush=True)
        print(f"\n| {forms[0]} | time | CPU time | peak memory |\n|--:|--:|--:|--:|")
        for size in (8, 16, 32, 67):  # the limit is 64 MiB
            write(path, forms[0], size)
            wall_s, cpu_s, peak_mb, _ = min(measure(checkouts[1], path) for _ in range(tries))
            print(f"| {size} MB | {wall_s:.1f} s | {cpu_s:.1f} s | {peak_mb:,.0f} MB |", flush=True)
