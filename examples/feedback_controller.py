"""A feedback controller of your own: hold a fleet 15% below its usual power, by the feeder's meter alone.

Each minute it reads the meter, and sends a pulse to as many unused homes as the error calls for.
"""

import numpy as np

import safepulse

MINUTES = 20
REDUCTION = 0.15
GAIN = 0.9  # the share of the error to correct at once

scenario = safepulse.load_scenario({"duration": "1h", "step": "10s", "fleet": [{"devices": 20_000}]})


def hold(fleet: safepulse.Fleet, usual_kw: float, target_kw: float) -> list[float]:
    """Returns each minute's mean power."""
    minutes_kw, meter_kw = [], usual_kw
    # Each home has a private position from 0 to 1, and a command addresses a slice of them: a cohort.
    # A home that is busy with one command declines the next, so each slice is used once.
    used = 0.0
    for _ in range(MINUTES):
        # A pulse stops all that runs in its cohort, so 1% of the homes shed 1% of the power.
        share = min(GAIN * (meter_kw - target_kw) / usual_kw, 1 - used)
        if share > 0.001:
            fleet.send(protocol="sp3", direction="down", width="20min", cohort=[used, used + share])
            used += share
        power_kw = fleet.advance("1min")
        minutes_kw.append(power_kw.mean())
        meter_kw = power_kw[-1]
    return minutes_kw


fleet = safepulse.Fleet(scenario)
usual_kw = fleet.advance("10min").mean()
target_kw = (1 - REDUCTION) * usual_kw

untouched = fleet.copy()  # the same homes with the same noise, in a future with no commands
minutes_kw = np.array(hold(fleet, usual_kw, target_kw))
untouched_kw = untouched.advance(f"{MINUTES}min").mean()

error_kw = np.sqrt(np.mean((minutes_kw - target_kw) ** 2))
warming_c = (fleet.temperatures_c - untouched.temperatures_c).mean()
print(f"Left alone: {untouched_kw:,.0f} kW. Target: {target_kw:,.0f} kW. Held: {minutes_kw.mean():,.0f} kW.")
print(f"The error was {error_kw / usual_kw:.1%} of the usual power (RMS of the minutes).")
print(f"The mean home is {warming_c:.2f} C warmer than it would have been.")
