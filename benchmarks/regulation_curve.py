"""Prints the tables of docs/study/regulation.md: python benchmarks/regulation_curve.py DAY_OF_REGD"""

import functools
import sys
from pathlib import Path

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.planning import regulation
from safepulse.planning.follower import PulseModel, measure_models
from safepulse.planning.responses import measure_baseline_kw
from safepulse.scenario.model import Scenario
from safepulse.tables.series import read_signal
from safepulse.tables.source import Source

FLEETS = {"paper": {}, "with timers": {"min_off": "5min", "min_on": "2min", "sensor_step_c": 0.0625}}
DEFAULT_SLACK = 0.08
CAPACITIES_AND_SLACKS = ((0.05, DEFAULT_SLACK), (0.1, DEFAULT_SLACK), (0.1, 0.2), (0.14, DEFAULT_SLACK))
TCLCONTROL = ("0.87, 1.58", "0.88, 3.16", "0.84, 1.13", "0.83, 2.17")


@functools.cache
def measured(name: str) -> tuple[Scenario, float, list[PulseModel]]:
    known = safepulse.load_scenario({"duration": "24h", "fleet": [{"devices": 100_000, **FLEETS[name]}]})
    with Workers() as workers:
        return known, measure_baseline_kw(known, workers), measure_models(known, workers)


def followed(name: str, duration: str, share: float, slack: float) -> regulation.Regulation:
    known, baseline_kw, models = measured(name)
    series = read_signal(Source(file=Path(sys.argv[1])))
    unseen = known.replace(seed=99, duration=duration)
    fleet, signal = regulation.signal_by_step(unseen, series.time_s, series.values)
    with Workers() as workers:
        return regulation.follow(fleet, models, signal, share * baseline_kw, slack, workers).regulation


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    print("The first two hours: current score, and extra switches a device\n")
    print_row("", "±5%", "±10%", "±5%, timers", "±10%, timers")
    print("|---" * 5 + "|")
    runs = [followed(name, "2h", share, DEFAULT_SLACK) for name in FLEETS for share in (0.05, 0.1)]
    print_row("safepulse", *(f"{r.scores.current:.2f}, {r.extra_switches_per_day / 12:.2f}" for r in runs))
    print_row("TCLcontrol", *TCLCONTROL)
    print("\nTCLcontrol's row was measured elsewhere, on one day of RegD. This script does not run it.")

    print("\nThe whole day, for each device\n")
    print_row(
        "fleet",
        "capacity",
        "slack",
        "current score",
        "earlier score",
        "uses",
        "extra switches",
        "extra °C·min",
    )
    print("|---" * 8 + "|")
    for name in FLEETS:
        for share, slack in CAPACITIES_AND_SLACKS:
            found = followed(name, "24h", share, slack)
            print_row(
                name,
                f"±{share:.0%}",
                slack,
                f"{found.scores.current:.2f}",
                f"{found.scores.earlier:.2f}",
                f"{found.uses_per_day:.1f}",
                f"{found.extra_switches_per_day:.1f}",
                f"{found.extra_degree_minutes_outside_band_per_day:.1f}",
            )
