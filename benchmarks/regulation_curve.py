"""Prints the table of docs/regulation.md: python benchmarks/regulation_curve.py SIGNAL"""

import sys
from pathlib import Path

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.planning import regulation
from safepulse.planning.follower import measure_models
from safepulse.planning.responses import measure_baseline_kw
from safepulse.scenario.source import Source
from safepulse.tables.series import read_signal

FLEETS = {"paper": {}, "with timers": {"min_off": "5min", "min_on": "2min", "sensor_step_c": 0.0625}}
CAPACITIES_AND_SLACKS = ((0.02, 0.08), (0.05, 0.08), (0.05, 0.2), (0.08, 0.12), (0.11, 0.15), (0.14, 0.15))

if __name__ == "__main__":
    series = read_signal(Source(file=Path(sys.argv[1])))
    print(
        "| fleet | capacity | slack | current score | earlier score | uses | extra switches | extra °C·min |"
    )
    print("|---" * 8 + "|")
    for name, keys in FLEETS.items():
        known = safepulse.load_scenario({"duration": "24h", "fleet": [{"devices": 1_000_000, **keys}]})
        unseen, signal = regulation.signal_by_step(known.replace(seed=99), series.time_s, series.values)
        with Workers() as workers:
            baseline_kw, models = measure_baseline_kw(known, workers), measure_models(known, workers)
            for share, slack in CAPACITIES_AND_SLACKS:
                found = regulation.follow(
                    unseen, models, signal, share * baseline_kw, slack, workers
                ).regulation
                print(
                    f"| {name} | ±{share:.0%} | {slack} | "
                    f"{found.scores.current:.2f} | {found.scores.earlier:.2f} | "
                    f"{found.uses_per_day:.1f} | {found.extra_switches_per_day:.1f} | "
                    f"{found.extra_degree_minutes_outside_band_per_day:.1f} |",
                    flush=True,
                )
