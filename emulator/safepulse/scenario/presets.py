"""The value of every key of a [[fleet]] group that the scenario leaves out."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    # Sinitsyn, Kundu and Backhaus. They count the thermal power as electrical, hence a COP of 1.
    "paper": {
        "mode": "cool",
        "ambient_c": 32,
        "setpoint_c": 20,
        "deadband_c": 1,
        "resistance_c_per_kw": 2,
        "capacitance_kwh_per_c": 3,
        "thermal_kw": 14,
        "cop": 1,
        "spread": 0.07,
        "noise_c_per_sqrt_min": 0.052,
        "min_off": "0s",
        "min_on": "0s",
        "sensor_step_c": 0,
        "sensor_noise_c": 0,
        "comfort_c": 2,
        "events_per_day": 48,
    },
}
