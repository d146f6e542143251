"""Prints the table of docs/estimation.md: python benchmarks/estimation_accuracy.py"""

import sys
from pathlib import Path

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

if __name__ == "__main__":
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
