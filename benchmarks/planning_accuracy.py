"""Prints the table of docs/study/planning.md: python benchmarks/planning_accuracy.py DATA

DATA is a folder with weather/phoenix.epw and wind/bpa-2014.csv.
"""

import sys
from pathlib import Path

import numpy as np

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.planning.planner import make_plan
from safepulse.planning.responses import measure_baseline_kw
from safepulse.planning.target import Target, from_shorthand
from safepulse.results.metrics import interval_means

MINUTES_S = np.arange(0, 3 * 3600 + 1, 60)


def wind_error(path: Path) -> Target:
    """BPA's wind against its forecast, from 17:00 on 15 July 2014, scaled to a height of 15%."""
    rows = [line.split(",") for line in path.read_text().splitlines() if line.startswith("07/15/14 17:")]
    error_mw = np.array([float(row[2]) - float(row[1]) for row in rows])
    return Target(
        np.repeat(np.arange(13) * 300.0, 2)[1:-1], 0.15 * error_mw.repeat(2) / np.abs(error_mw).max()
    )


def row(name: str, scenario: safepulse.Scenario, shape: Target) -> str:
    """`shape` is in shares of baseline."""
    with Workers() as workers:
        baseline_kw = measure_baseline_kw(scenario, workers)
        target = Target(shape.time_s, shape.change_kw * baseline_kw)
        forecast = make_plan(scenario, target, 0.05 * baseline_kw, workers)
    result = safepulse.run(scenario.replace(seed=99, command=forecast.commands))
    wanted_kw = target.means_kw(MINUTES_S)
    error_kw = interval_means(result.power_kw - result.baseline_kw, 2, 0, 3 * 3600) - wanted_kw
    error = np.sqrt(np.mean(error_kw**2)) / np.abs(wanted_kw).max()
    switches = result.metrics.extra_switches_per_device
    return f"| {name} | {error:.1%} | {len(forecast.commands)} | {switches:.2f} |"


if __name__ == "__main__":
    data = Path(sys.argv[1])
    paper = safepulse.load_scenario({"duration": "3h", "fleet": [{"devices": 400_000}]})
    real = {
        "min_off": "5min",
        "min_on": "2min",
        "sensor_step_c": 0.0625,
        "weather": data / "weather/phoenix.epw",
    }
    phoenix = paper.replace(start="07-15 13:00", fleet=[{"devices": 400_000, **real}])
    shapes = {
        text: from_shorthand(text, 1)
        for text in ("25% less for 30min", "15% less for 1h", "20% more for 45min")
    }
    shapes["±15% sine, period 40 min"] = Target(1.0 * MINUTES_S, 0.15 * np.sin(2 * np.pi * MINUTES_S / 2400))
    shapes["triangle to −20% over 90 min"] = Target(np.array([0.0, 2700, 5400]), np.array([0, -0.2, 0]))
    shapes["an hour of BPA's wind forecast error, ±15%"] = wind_error(data / "wind/bpa-2014.csv")
    print("| target | error | broadcasts | extra switches per device |\n" + "|---" * 4 + "|")
    for title, wanted in shapes.items():
        print(row(title, paper, wanted), flush=True)
    print(
        row(
            "15% less for 1h: timers, 1/16 °C sensor, Phoenix at 13:00 on 15 July",
            phoenix,
            shapes["15% less for 1h"],
        )
    )
