"""What a 10 s advance of 100,000 devices costs: python benchmarks/stepping.py"""

import time

import numpy as np

import safepulse

PAPER = safepulse.load_scenario({"duration": "24h", "fleet": [{"devices": 100_000}]})
PULSE = {"protocol": "sp3", "direction": "down", "width": "1min"}


def costs_ms(fleet: safepulse.Fleet, advances: int, cohort_share: float = 0) -> list[float]:
    """With a command before each advance, to the next cohort of that size. Sending is counted too.

    Such short advances use one thread, and its own time leaves out what other programs take.
    """
    found_ms = []
    for number in range(advances):
        started_s = time.thread_time()
        if cohort_share:
            low = number % round(1 / cohort_share) * cohort_share
            fleet.send(**PULSE, cohort=[low, min(low + cohort_share, 1)])
        fleet.advance("10s")
        found_ms.append(1000 * (time.thread_time() - started_s))
    return found_ms


def show(label: str, found_ms: list[float]) -> None:
    print(f"  {label:<45}mean {np.mean(found_ms):5.2f} ms, 99% under {np.percentile(found_ms, 99):5.2f} ms")


if __name__ == "__main__":
    for name, scenario in (("The paper's fleet", PAPER), ("hot-day", safepulse.example("hot-day"))):
        print(name)
        fleet = safepulse.Fleet(scenario)
        show("no commands", costs_ms(fleet, 600))
        show("a command to 0.5% before each, 3,000 times", costs_ms(fleet, 3000, 0.005))
        show("no commands, after those", costs_ms(fleet, 600))
        show("a command to the whole fleet before each", costs_ms(fleet, 30, 1))
