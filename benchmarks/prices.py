"""The cheapest plan for `hot-day` under several tariffs, run on another seed: python benchmarks/prices.py"""

from pathlib import Path

import numpy as np

import safepulse
from safepulse.results.swings import interval_means
from safepulse.scenario import files

DAY = safepulse.load_scenario(Path(files.__file__).parent / "examples" / "hot-day.toml").replace(step="20s")
DAY_AHEAD = "62 58 55 54 56 63 78 90 84 66 48 35 30 32 41 58 85 122 168 190 150 105 82 70"  # made up
TARIFFS = {  # by the hour, from midnight
    "three times as high from 16:00 to 21:00": [1] * 16 + [3] * 5 + [1] * 3,
    "three times as high from 11:00 to 13:00 and 18:00 to 21:00": [1] * 11
    + [3] * 2
    + [1] * 5
    + [3] * 3
    + [1] * 3,
    "negative from 11:00 to 14:00": [1] * 11 + [-0.5] * 3 + [1] * 10,
    "hourly, lowest at noon and six times that at 19:00": [int(price) for price in DAY_AHEAD.split()],
    "2% higher from 16:00 to 21:00": [1] * 16 + [1.02] * 5 + [1] * 3,
}


def main() -> None:
    print("| price | predicted saving | in the run | highest minute / old peak | stored, eased | home by |")
    for name, hourly in TARIFFS.items():
        table = {"time": [f"{hour:02}:00" for hour in range(24)], "price": hourly}
        planned = safepulse.plan(DAY, "cheapest", prices=table)
        result, bill = safepulse.run(planned.scenario.replace(seed=99)), planned.forecast.bill
        each = np.array(hourly)[(9 + result.time_s // 3600) % 24]
        new_kw, old_kw = (
            interval_means(power_kw, DAY.step_s, 0, DAY.duration_s, 60).max()
            for power_kw in (result.power_kw, result.baseline_kw)
        )
        saved = 1 - each @ result.power_kw / (each @ result.baseline_kw)
        print(
            f"| {name} | {planned.saving_share:.1%} | {saved:.1%} "
            f"| {new_kw / old_kw:.1%} | {bill.ahead_c_h:.1f}, {bill.eased_c_h:.1f} °C·h "
            f"| {DAY.spell_time(planned.forecast.home_by_s) if planned.commands else 'no plan'} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
