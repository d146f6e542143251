"""Prints a table of docs/explanation/performance.md.

python benchmarks/beside_release.py CHECKOUT WEATHER [DEVICES]

CHECKOUT is a checkout of an earlier release, and WEATHER an EPW file. Each scenario is run by both programs
in turn, as a whole `run --no-report`, and the best of three counts. Their power.csv files must be the same.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import tomli_w
from checkouts import environment_of

HYBRID = {"protocol": "hybrid", "direction": "down", "shift_c": 0.9, "sp1_share": 0.36}
CURVES_AND_SUN = {"curves": "single-stage", "solar_aperture_m2": 2}
SCHEDULE = {"schedule": [{"at": "08:00", "setback_c": 3}, {"at": "17:00", "setback_c": 0}]}
TRIES = 3


def scenarios(weather: Path, devices: int) -> dict[str, dict[str, Any]]:
    houses = {"devices": devices, "preset": "air-conditioner", "house": "two-node", "weather": str(weather)}
    in_weather = {"duration": "12h", "start": "07-15 09:00", "fleet": [houses]}
    return {
        "the paper's fleet, command at 1 h": {
            "duration": "12h",
            "fleet": [{"devices": devices}],
            "command": [HYBRID | {"at": "1h"}],
        },
        "two-node air conditioners in weather, no command": in_weather,
        "the same, command at 6 h": in_weather | {"command": [HYBRID | {"at": "6h"}]},
    }


def time_run(checkout: Path, scenario: Path, *flags: str) -> tuple[float, bytes]:
    out = scenario.with_name("out")
    words = [
        sys.executable,
        "-m",
        "safepulse",
        "run",
        str(scenario),
        "--out",
        str(out),
        "--no-report",
        *flags,
    ]
    started_s = time.perf_counter()
    subprocess.run(words, check=True, capture_output=True, env=environment_of(checkout))
    return time.perf_counter() - started_s, (out / "power.csv").read_bytes()


if __name__ == "__main__":
    checkouts = Path(sys.argv[1]).absolute(), Path(__file__).absolute().parents[1]
    devices = int(sys.argv[3]) if sys.argv[3:] else 1_000_000
    print("| 12 hours | earlier release | this one | times as fast |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.toml")
        for name, keys in scenarios(Path(sys.argv[2]).absolute(), devices).items():
            path.write_text(tomli_w.dumps(keys), encoding="utf-8")
            for checkout in checkouts:
                time_run(checkout, path, "--devices", "10")  # compiles, outside the timing
            tries = [[time_run(checkout, path) for checkout in checkouts] for _ in range(TRIES)]
            if len({power for pair in tries for _, power in pair}) > 1:
                sys.exit(f"{name}: the power differs")
            earlier_s, now_s = (min(seconds for seconds, _ in own) for own in zip(*tries, strict=True))
            print(f"| {name} | {earlier_s:.1f} s | {now_s:.1f} s | {earlier_s / now_s:.2f} |", flush=True)

        keys = list(scenarios(Path(sys.argv[2]).absolute(), devices).values())[1]
        variants = {"plain": {}, "curves and sun": CURVES_AND_SUN, "a schedule": SCHEDULE}
        best_s = dict.fromkeys(variants, float("inf"))
        for name, more in [*variants.items()] * TRIES:
            path.write_text(tomli_w.dumps(keys | {"fleet": [keys["fleet"][0] | more]}), encoding="utf-8")
            best_s[name] = min(best_s[name], time_run(checkouts[1], path)[0])
        for name in list(variants)[1:]:
            print(f"With {name}, the second row keeps {best_s['plain'] / best_s[name]:.0%} of its speed.")
