"""The two-node house against GridLAB-D's: python benchmarks/gridlabd_house.py

Needs the `bench` extra. Prints a table of docs/explanation/validation.md, and fails if any figure differs
by more than 5%.
"""

import sys

import numpy as np

import safepulse
from safepulse.bench import gridlabd
from safepulse.results.metrics import Floats

KWH_PER_BTU = 0.000_293_071
CASES = ((90, 2500), (100, 1500), (45, 2500), (30, 1500))  # outdoor °F, floor area in square feet
HOURS = 5


def duty_and_cycle_min(is_on: Floats) -> tuple[float, float]:
    """Over whole cycles, after the first two hours. One value a second."""
    is_on = is_on[7200:] != 0
    starts = np.flatnonzero(is_on[1:] & ~is_on[:-1])
    return float(is_on[starts[0] : starts[-1]].mean()), float(np.diff(starts).mean() / 60)


def matched(house: dict[str, list[float]], outdoor_f: float) -> safepulse.Scenario:
    outward, air, mass, coupling = (house[name][-1] * KWH_PER_BTU * 1.8 for name in gridlabd.PARAMETERS)
    is_cooling = outdoor_f > 72
    group = {
        "devices": 1,
        "house": "two-node",
        "mode": "cool" if is_cooling else "heat",
        "ambient_c": (outdoor_f - 32) / 1.8,
        "setpoint_c": ((76 if is_cooling else 68) - 32) / 1.8,
        "deadband_c": 2 / 1.8,
        "resistance_c_per_kw": 1 / outward,
        "capacitance_kwh_per_c": air + mass,
        "air_share": air / (air + mass),
        "mass_coupling_kw_per_c": coupling,
        "thermal_kw": house["adj_cooling_cap" if is_cooling else "design_heating_capacity"][-1] * KWH_PER_BTU,
        "spread": 0,
        "noise_c_per_sqrt_min": 0,
    }
    return safepulse.load_scenario({"duration": f"{HOURS}h", "step": "1s", "fleet": [group]})


if __name__ == "__main__":
    print(
        "| case | duty, GridLAB-D | duty, safepulse | cycle, GridLAB-D | cycle, safepulse |\n"
        + "|---" * 5
        + "|"
    )
    worst = 0.0
    for outdoor_f, area_sq_ft in CASES:
        house = gridlabd.record_house(outdoor_f, area_sq_ft, HOURS)
        theirs = duty_and_cycle_min(np.array(house["hvac_load"]))
        ours = duty_and_cycle_min(safepulse.run(matched(house, outdoor_f)).power_kw)
        worst = max(worst, *np.abs(np.divide(ours, theirs) - 1))
        case = f"{'cooling' if outdoor_f > 72 else 'heating'}, {outdoor_f} °F, {area_sq_ft:,} ft²"
        print(f"| {case} | {theirs[0]:.1%} | {ours[0]:.1%} | {theirs[1]:.1f} min | {ours[1]:.1f} min |")
    sys.exit(int(worst > 0.05))
