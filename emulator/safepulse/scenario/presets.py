"""The value of every key of a [[fleet]] group that a scenario omits.

docs/reference/scenario.md has the sources.
"""

from typing import Any

_COMMON = {
    "house": "one-node",
    "air_share": 0.2,
    "mass_coupling_kw_per_c": 4.8,
    "gain_kw": 0,
    "setpoint_spread_c": 0,
    "deadband_spread": 0,
    "draw_l_per_day": 0,
    "draws_per_day": 12,
    "draw_spread": "0s",
    "mains_c": 15.6,
    "min_off": "0s",
    "min_on": "0s",
    "sensor_step_c": 0,
    "sensor_noise_c": 0,
    "comfort_c": 2,
    "events_per_day": 48,
}
# What the firmware is flashed with by default: a DS18B20, and a compressor's timers
_BOARD = _COMMON | {"sensor_step_c": 0.0625, "events_per_day": 24}
_COMPRESSOR = _BOARD | {"min_off": "5min", "min_on": "2min"}
_HOME = _COMPRESSOR | {
    "deadband_c": 1.1,
    "resistance_c_per_kw": 3.3,
    "capacitance_kwh_per_c": 2.8,
    "spread": 0.15,
    "setpoint_spread_c": 1,
    "noise_c_per_sqrt_min": 0.052,
}

PRESETS: dict[str, dict[str, Any]] = {
    # Sinitsyn, Kundu and Backhaus count the thermal power as electrical, hence a COP of 1.
    "paper": _COMMON
    | {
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
    },
    "air-conditioner": _HOME
    | {"mode": "cool", "ambient_c": 32, "setpoint_c": 23.9, "thermal_kw": 10.8, "cop": 2.7, "gain_kw": 1.6},
    "heat-pump": _HOME | {"mode": "heat", "ambient_c": 5, "setpoint_c": 21.1, "thermal_kw": 14.1, "cop": 2.5},
    "water-heater": _BOARD
    | {
        "mode": "heat",
        "ambient_c": 20,
        "setpoint_c": 51.7,
        "deadband_c": 5.5,
        "resistance_c_per_kw": 950,
        "capacitance_kwh_per_c": 0.22,
        "thermal_kw": 4.5,
        "cop": 1,
        "spread": 0.1,
        "setpoint_spread_c": 2,
        "noise_c_per_sqrt_min": 0,
        "draw_l_per_day": 208,
        "comfort_c": 8,
    },
    "refrigerator": _COMPRESSOR
    | {
        "mode": "cool",
        "ambient_c": 20,
        "setpoint_c": 4,
        "deadband_c": 2,
        "resistance_c_per_kw": 290,
        "capacitance_kwh_per_c": 0.0165,
        "thermal_kw": 0.165,
        "cop": 1.5,
        "spread": 0.15,
        "setpoint_spread_c": 0.5,
        "noise_c_per_sqrt_min": 0.05,
        "comfort_c": 1,
    },
}

# Each preset with each house model that makes sense for it
MODELS = [(preset, "one-node") for preset in PRESETS]
MODELS += [(preset, "two-node") for preset in ("paper", "air-conditioner", "heat-pump")]
