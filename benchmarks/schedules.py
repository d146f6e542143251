"""Prints the table of docs/explanation/schedules.md, and draws its picture: python benchmarks/schedules.py"""

import runpy
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
COOLING = {"preset": "air-conditioner", "setback_h": 9}
FLEETS = {
    'heat pumps at 5 °C, `recovery = "0s"`': {"recovery": "0s"},
    "heat pumps at 5 °C": {},
    "at 8 °C": {"ambient_c": 8},
    "at 2 °C": {"ambient_c": 2},
    "at −5 °C": {"ambient_c": -5},
    "one-node, at 5 °C": {"house": "one-node"},
    "air conditioners at 32 °C": COOLING,
    "at 36 °C": COOLING | {"ambient_c": 36},
}

if __name__ == "__main__":
    town = runpy.run_path(str(ROOT / "tests/support/schedules.py"))
    print("| homes | peak | steepest five minutes | comfortable | energy saved |\n|---|--:|--:|--:|--:|")
    for name, keys in FLEETS.items():
        peak, steepest, comfortable, saved = town["night"](**keys)
        print(f"| {name} | {peak:+.0%} | {steepest:.0%} | {comfortable:.0%} | {saved:.1%} |", flush=True)

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    for recovery, colour in (("0s", "#d55e00"), ("3h", "#0072b2")):
        power = town["power_and_comfort"](recovery=recovery)[0]
        axes.plot(20 + np.arange(len(power)) / 60, 100 * power, colour, label=f'recovery = "{recovery}"')
    axes.set_xticks(range(20, 34, 2), [f"{hour % 24:02}:00" for hour in range(20, 34, 2)])
    axes.set(ylabel="Power, % of no schedule", xlim=(20, 33), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(ROOT / "docs/images/schedule.png", dpi=110)
