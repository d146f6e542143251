"""Prints the tables of docs/operate/delivered.md.

python benchmarks/delivered.py emulated [FIRST_SEED [EVENTS [DAYS]]]
python benchmarks/delivered.py montreal FOLDER
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.deliveries import Score, emulated_fleet, feeder, montreal_ordinary_days, score

HOMES = 500


def row(name: str, found: Score, digits: int) -> str:
    errors_kw = [
        " / ".join(f"{kw:.{digits}f}" for kw in (np.abs(each).mean(), np.sqrt(np.mean(each**2)), each.mean()))
        for each in (found.ours_kw, found.rule_kw)
    ]
    held = f"{found.held:,} of {found.count:,} ({found.held / found.count:.0%})"
    return f"| {' | '.join([name, held, f'±{found.reach_kw:.{digits}f}', *errors_kw])} |"


def emulated(first_seed: int = 1000, events: int = 40, days: int = 30) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fleet = emulated_fleet(Path(folder), HOMES)
        feeders = [feeder(seed, fleet, days) for seed in range(first_seed, first_seed + events)]
    for name, with_weather in (("with weather", True), ("meter alone", False)):
        found = score((each.estimate(with_weather), each.truth_kw) for each in feeders)
        print(row(name, found, 0))
    load_kw = np.mean([each.power_kw.mean() for each in feeders])
    print(f"The mean true reduction is {found.truth_kw:.0f} kW, and the mean load {load_kw:.0f} kW.")


def montreal(folder: Path) -> None:
    for hours in ((6, 10), (17, 21)):
        for name, with_weather in (("with weather", True), ("meter alone", False)):
            tried = list(montreal_ordinary_days(folder, hours, with_weather))
            found = score((each, 0) for each in tried if each)
            print(row(f"{hours[0]:02}:00 to {hours[1]}:00, {name}", found, 3), flush=True)
        load_kw = np.mean([np.nanmean(each.metered_kw) for each in tried if each])
        print(f"Of {len(tried)} days, {tried.count(None)} were refused. The load is {load_kw:.2f} kW a home.")


if __name__ == "__main__":
    if sys.argv[1:2] != ["emulated"] and (sys.argv[1:2] != ["montreal"] or len(sys.argv) != 3):
        sys.exit(__doc__)
    print(
        "| case | range holds the truth | range | ours: mean absolute / RMS / bias | ten-in-ten: the same |"
    )
    print("|---|---|---|---|---|")
    if sys.argv[1] == "montreal":
        montreal(Path(sys.argv[2]))
    else:
        emulated(*map(int, sys.argv[2:]))
