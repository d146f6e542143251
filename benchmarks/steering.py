"""Prints the table of docs/operate/steering.md: python benchmarks/steering.py [ROW ...]"""

import sys
from typing import Any

import numpy as np

import safepulse
from safepulse.dispatch.rehearsal import Meter, rehearse
from safepulse.fleet.workers import Workers
from safepulse.planning.findings import as_plan
from safepulse.planning.limits import Wishes
from safepulse.planning.planner import make_plan
from safepulse.planning.target import from_shorthand
from safepulse.results.metrics import interval_means
from safepulse.scenario.model import Plan

GROUP = {"preset": "air-conditioner", "house": "two-node", "devices": 400_000, "ambient_c": 35}
MODEL = safepulse.load_scenario({"duration": "4h", "fleet": [GROUP]})
USUAL = Meter(noise_kw=750)
HOT, LIGHT, NARROW = {"ambient_c": 38}, {"capacitance_kwh_per_c": 1.96}, {"deadband_c": 0.6}
SWELL_KW = 1e6 + 3e4 * np.sin(2 * np.pi * np.arange(MODEL.steps) / (2 * MODEL.steps))
CASES: list[tuple[str, dict[str, Any], float, Meter]] = [
    ("is as modelled", {}, 0, USUAL),
    ("is 3 °C hotter", HOT, 0, USUAL),
    ("has 30% less thermal mass", LIGHT, 0, USUAL),
    ("has a 0.6 °C band", NARROW, 0, USUAL),
    ("has one-node houses", {"house": "one-node"}, 0, USUAL),
    ("has a fifth of its devices offline", {}, 0.2, USUAL),
    ("is hotter, lighter and a fifth offline", HOT | LIGHT, 0.2, USUAL),
    ("is all that, with the narrow band", HOT | LIGHT | NARROW, 0.2, USUAL),
    ("is hotter; the meter reads each minute, a minute late, with 0.5% noise", HOT, 0, Meter(60, 60, 3750)),
    ("is hotter; the meter also sees 1 GW that swells by 30 MW", HOT, 0, Meter(4, 4, 750, SWELL_KW)),
]


def row(plan: Plan, name: str, group: dict[str, Any], offline: float, meter: Meter) -> str:
    truth = MODEL.replace(seed=99, fleet=[GROUP | group], channel={"offline": offline})
    with Workers() as workers:
        found = rehearse(plan, truth, meter, workers)
    alone_kw, wanted_kw = safepulse.run(truth).power_kw, -1e5 * (np.arange(180) < 60)
    errors = [
        np.sqrt(np.mean((interval_means(run.power_kw - alone_kw, 2, 3600, 4 * 3600) - wanted_kw) ** 2)) / 1e5
        for run in (found.open, found.closed)
    ]
    return (
        f"| {name} | {errors[0]:.1%} | {errors[1]:.1%} | {len(found.closed.commands) - len(plan.commands)} |"
    )


if __name__ == "__main__":
    with Workers() as pool:
        target = from_shorthand("100 MW less for 1h at 1h", 0)
        made = as_plan(make_plan(MODEL, target, Wishes(37_000, is_steered=True), pool))
    print("| the true fleet | plan alone | steered | corrections |\n|---|---|---|---|")
    for number in map(int, sys.argv[1:]) if sys.argv[1:] else range(len(CASES)):
        print(row(made, *CASES[number]), flush=True)
