"""Prints the tables of docs/study/estimation.md.

python benchmarks/estimation_accuracy.py [coverage [FLEETS]]
"""

import sys
from pathlib import Path

import numpy as np

import safepulse
from safepulse.estimation.feeder import estimate_from_feeder
from safepulse.estimation.fleet_model import measure_cycle
from safepulse.estimation.volunteers import estimate_from_volunteers
from safepulse.fleet.workers import Workers

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.records import PROBE, shed_error, volunteer_states, with_other_loads

DEVICES = 300_000
FLEETS = (
    {
        "resistance_c_per_kw": 2.6,
        "capacitance_kwh_per_c": 1.9,
        "thermal_kw": 12,
        "spread": 0.1,
        "ambient_c": 30,
    },
    {"resistance_c_per_kw": 1.6, "capacitance_kwh_per_c": 4, "thermal_kw": 13, "noise_c_per_sqrt_min": 0.035},
)
KINDS = (*FLEETS, {}, {"preset": "air-conditioner"}, {"preset": "heat-pump"})
SIZES = (50_000, 100_000, 200_000)


def misses(number: int) -> list[float]:
    """One fleet's errors of size, duty and cycle, in stated deviations, and then those deviations."""
    keys, devices = KINDS[number % len(KINDS)], SIZES[number % len(SIZES)]
    top = {"duration": "5h", "step": "10s"}
    template = safepulse.load_scenario(
        top | {"fleet": [{"devices": 1, "preset": keys.get("preset", "paper")}]}
    )
    fleet = safepulse.load_scenario(top | {"seed": 100 + number, "fleet": [{"devices": devices, **keys}]})
    probed, group = safepulse.run(fleet.replace(command=PROBE)), fleet.groups[0]
    feeder = (1.0 * probed.time_s, with_other_loads(probed, number), probed.scenario.commands)
    with Workers() as workers:
        truth = np.array([devices, *measure_cycle(fleet, workers)])
        found = estimate_from_feeder(*feeder, group.thermal_kw / group.cop, template, workers)
    values, deviations = np.array(
        [(f.value, f.deviation) for f in (found.devices, found.duty, found.cycle_s)]
    ).T
    return [*(values - truth) / deviations, *deviations / truth]


def print_coverage(fleets: int) -> None:
    rows = []
    for number in range(fleets):
        rows.append(misses(number))
        print(number, np.round(rows[-1], 3), file=sys.stderr, flush=True)
    errors, deviations = np.hsplit(np.array(rows), 2)
    print("| figure | truth inside | RMS error, in stated deviations | median ± |\n" + "|---" * 4 + "|")
    for name, error, deviation in zip(("size", "duty", "cycle"), errors.T, deviations.T, strict=True):
        inside, rms = np.sum(np.abs(error) <= 2), np.sqrt(np.mean(error**2))
        print(f"| {name} | {inside} of {fleets} | {rms:.2f} | {2 * np.median(deviation):.1%} |")


def print_accuracy() -> None:
    template = safepulse.load_scenario({"duration": "3h", "fleet": [{"devices": 1}]})
    print("| true fleet | route | size | duty | cycle | plan |\n" + "|---" * 6 + "|")
    for seed, keys in enumerate(FLEETS, 21):
        fleet = safepulse.load_scenario(
            {"duration": "5h", "seed": seed, "fleet": [{"devices": DEVICES, **keys}]}
        )
        probed = safepulse.run(fleet.replace(command=PROBE))
        time_s, states = volunteer_states(fleet, DEVICES // 20)
        volunteers = {str(number): (time_s, own) for number, own in enumerate(states.T)}
        with Workers() as workers:
            truth = (DEVICES, *measure_cycle(fleet, workers))
            feeder = (1.0 * probed.time_s, with_other_loads(probed), probed.scenario.commands)
            routes = {
                "feeder, the probe above, no `--device-kw`": estimate_from_feeder(
                    *feeder, None, template, workers
                ),
                "5% volunteers": estimate_from_volunteers(
                    volunteers, 0.05, keys["thermal_kw"], template, workers
                ),
            }
        for route, found in routes.items():
            figures = zip((found.devices, found.duty, found.cycle_s), truth, strict=True)
            cells = [
                f"{figure.value / true - 1:+.1%} ± {2 * figure.deviation / true:.1%}"
                for figure, true in figures
            ]
            name = f"{DEVICES:,}, duty {truth[1]:.0%}, {truth[2] / 60:.0f} min"
            print(
                f"| {name} | {route} | {' | '.join(cells)} | {shed_error(found.scenario, fleet):.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["coverage"]:
        print_coverage(int(sys.argv[2]) if sys.argv[2:] else 30)
    else:
        print_accuracy()
