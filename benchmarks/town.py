"""Prints the last table of docs/explanation/schedules.md: python benchmarks/town.py"""

import safepulse

TARGET = "most from 15:00 to 18:00"

if __name__ == "__main__":
    print("| example | baseline a home | shed | error | overrides, for 100 homes |\n|---|--:|--:|--:|--:|")
    for name in ("hot-day", "households"):
        scenario = safepulse.example(name)
        metrics = safepulse.run(safepulse.plan(scenario, TARGET).on(scenario.replace(seed=2))).metrics
        goal, homes = metrics.goal, scenario.devices
        shed = f"{-goal.achieved_kw / goal.baseline_kw:.1%}, {-goal.achieved_kw / homes:.2f} kW a home"
        cells = (f"`{name}`", f"{goal.baseline_kw / homes:.2f} kW", shed, f"{goal.error_percent:.1f}%")
        print(f"| {' | '.join(cells)} | {100 * metrics.overrides / homes:.0f} |", flush=True)
