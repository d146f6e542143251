"""An oracle for tests: the paper's rules in plain floating point, sharing no code with the product."""

import numpy as np


def minute_means_kw(keys, group, devices, step_s, minutes):
    """Mean kW per device after one command, from a fleet that has run for eight hours."""
    random = np.random.default_rng(7)
    sigma = np.sqrt(np.log1p(group.spread**2))
    r, c, p = (
        mean * random.lognormal(-(sigma**2) / 2, sigma, devices).astype(np.float32)
        for mean in (group.resistance_c_per_kw, group.capacitance_kwh_per_c, group.thermal_kw)
    )
    leak, pull = step_s / (3600 * r * c), p * r
    ambient = (group.ambient_c - group.setpoint_c) * (1 if group.mode == "cool" else -1)
    half = group.deadband_c / 2
    x = random.uniform(-half, half, devices).astype(np.float32)
    on = random.random(devices) < ambient / pull

    def move():
        noise = random.standard_normal(devices, np.float32) * (
            group.noise_c_per_sqrt_min * (step_s / 60) ** 0.5
        )
        x[:] += leak * (ambient - x - on * pull) + noise

    for _ in range(8 * 3600 // step_s):
        on = (x >= half) | (on & (x > -half))
        move()

    # From here on, "resting" is the state that the command favours, and y rises while resting.
    down = keys["direction"] == "down"
    sign, resting = (1, ~on) if down else (-1, on.copy())
    share = {"sp1": 1, "hybrid": keys.get("sp1_share")}.get(keys["protocol"], 0)
    on_sp1 = random.random(devices) < share
    shift = np.where(on_sp1, 0, keys.get("shift_c", 0))
    low, high = np.full(devices, -half), half + shift
    stored, switches_left = sign * x, np.where(on_sp1 & ~resting, 3, 0)
    width_s = int(keys.get("width", "0s").removesuffix("s"))
    waiting = resting & (width_s > 0)
    release_s = np.where(~resting & (width_s > 0), width_s, -1)
    resting = resting | (switches_left > 0) | (width_s > 0)

    power = []
    for now_s in range(0, minutes * 60, step_s):
        y = sign * x
        arrived = waiting & (y >= high)
        release_s[arrived], waiting = now_s + width_s, waiting & ~arrived
        top = np.where(switches_left == 1, np.minimum(stored, high), high)
        switch = np.where(resting, y >= top, y <= low)
        switch = np.where(release_s >= now_s, release_s == now_s, switch)
        resting = resting ^ switch
        switches_left = np.maximum(switches_left - switch, 0)
        low = np.where(switch, shift - half, low)
        on = ~resting if down else resting
        power.append((p * on).mean() / group.cop)
        move()
    return np.reshape(power, (minutes, -1)).mean(axis=1)
