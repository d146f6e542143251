"""Prints the table of peak shaving in docs/study/planning.md.

python benchmarks/peak_shaving.py DATA [ROW ...]

DATA is a folder with weather/phoenix.epw and weather/greensboro-tmy3.csv.
"""

import sys
from pathlib import Path
from typing import Any

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.planning.findings import as_plan
from safepulse.planning.planner import make_plan
from safepulse.planning.request import read_wishes
from safepulse.planning.responses import measure_baseline_by_step_kw
from safepulse.planning.target import from_sentence

JULY = ("air-conditioner", "phoenix.epw", "07-15 09:00")
AUGUST = ("air-conditioner", "phoenix.epw", "08-20 09:00")
WINTER = ("heat-pump", "greensboro-tmy3.csv", "01-15 00:00")
CASES: list[tuple[tuple[str, str, str], int, str, dict[str, str]]] = [
    (JULY, 1, "20% less from 15:00 to 18:00", {}),
    (JULY, 2, "most from 15:00 to 18:00", {}),
    (JULY, 2, "most from 15:00 to 18:00", {"prepare": "4h"}),
    (JULY, 2, "under 1450 MW from 14:00 to 20:00", {}),
    (AUGUST, 2, "25% less from 5pm to 7pm", {"home_by": "23:00", "rebound": "20%"}),
    (WINTER, 2, "most from 06:00 to 09:00", {"prepare": "3h"}),
]


# The sun replaces half of the air conditioners' steady gain, so a day's heat stays much the same.
CURVES_AND_SUN = {"curves": "single-stage", "solar_aperture_m2": 2, "sizing": "design-day"}


def row(data: Path, number: int) -> str:
    (preset, weather, start), firmware, text, flags = CASES[number]
    group: dict[str, Any] = {"preset": preset, "house": "two-node", "devices": 400_000, "firmware": firmware}
    if preset == "air-conditioner":
        group["gain_kw"] = 0.8
    fleet = [group | {"weather": data / "weather" / weather} | CURVES_AND_SUN]
    scenario = safepulse.load_scenario({"duration": "24h", "start": start, "fleet": fleet})
    with Workers() as workers:
        baseline_kw = measure_baseline_by_step_kw(scenario, workers)
        target = from_sentence(text, scenario, baseline_kw)
        wishes = read_wishes(scenario, target, baseline_kw, **flags)
        plan = as_plan(make_plan(scenario, target, wishes, workers))
    metrics = safepulse.run(scenario.replace(seed=99, command=plan.commands, goal=plan.goal)).metrics
    found, (homes,) = metrics.goal, metrics.homes
    assert found
    error = (
        f"{found.error_percent:.1f}%" if found.error_percent else f"{found.highest_kw / 1000:.0f} MW at most"
    )
    cells = (
        f"{Path(weather).stem}, {start.split()[0]}",
        str(firmware),
        " ".join([f'`"{text}"', *(f"--{flag.replace('_', '-')} {value}" for flag, value in flags.items())])
        + "`",
        f"{-found.achieved_kw / found.baseline_kw:.1%}",
        error,
        f"{(found.rebound_kw or 0) / wishes.rebound_limit_kw:.0%}",
        f"{homes.clearly_past_limit_by_command / homes.watched:.1%}, {homes.furthest_past_limit_c:.2f} °C",
        str(len(plan.commands)),
    )
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| day | firmware | target | shed | error | rebound / limit | past comfort | broadcasts |")
    print("|---" * 8 + "|")
    for number in map(int, sys.argv[2:]) if sys.argv[2:] else range(len(CASES)):
        print(row(Path(sys.argv[1]), number), flush=True)
