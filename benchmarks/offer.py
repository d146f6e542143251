"""A plan's predicted error and safe offer, against runs of small fleets: python benchmarks/offer.py"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.planning.offer import with_offer
from safepulse.scenario import files

HOT_DAY = safepulse.load_scenario(Path(files.__file__).parent / "examples" / "hot-day.toml")
TARGET = "most from 15:00 to 18:00"
SEEDS = range(100, 120)


def main() -> None:
    print("| homes | predicted error | in 20 runs | range | safe | least of 20 runs |")
    for devices in (500, 5000):
        planned = safepulse.plan(HOT_DAY.replace(step="20s", devices=devices), TARGET)
        goals = [safepulse.run(planned.scenario.replace(seed=seed)).metrics.goal for seed in SEEDS]
        error = np.sqrt(np.mean([goal.error_percent**2 for goal in goals]))
        least_kw = min(-goal.achieved_kw for goal in goals)
        offer = "{:.0f} to {:.0f} kW | {:.0f} kW".format(*planned.range_kw, planned.safe_kw)
        print(f"| {devices:,} | {planned.error_share:.1%} | {error:.1f}% | {offer} | {least_kw:.0f} kW |")
    began_s = time.process_time()
    with Workers() as workers:
        with_offer(replace(planned.forecast, scenario=HOT_DAY), workers)
    print(*planned.summary, f"The offer takes {time.process_time() - began_s:.1f} s of one core", sep="\n")


if __name__ == "__main__":
    main()
