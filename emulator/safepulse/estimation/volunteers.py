"""An estimate from the on/off records of a random sample of the fleet."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.estimation.fleet_model import Estimate, Figure, assumed, measure_cycle, with_cycle
from safepulse.fleet.workers import Workers
from safepulse.results.metrics import Floats
from safepulse.scenario.model import Scenario
from safepulse_device.errors import InputError

Records = Mapping[str, tuple[Floats, NDArray[np.bool_]]]

_LEAST_DEVICES = 10
_CALIBRATIONS = 3


def _ratio(tops: Floats, bottoms: Floats) -> Figure:
    """Of the sums, with the error of having sampled these devices and not others."""
    value = tops.sum() / bottoms.sum()
    return Figure(
        float(value), float((tops - value * bottoms).std(ddof=1) / bottoms.mean() / np.sqrt(len(tops)))
    )


def _scatter(off_pairs_s: Floats, deadband_c: float) -> dict[str, float]:
    """What a device's two off periods share is its house; what they do not share is noise.

    An off period is proportional to R·C, and as a first passage its relative variance is σ²·time/band².
    """
    (first, shared), (_, second) = np.cov(np.log(off_pairs_s).T)
    own = max((first + second) / 2 - shared, 0)
    return {
        "spread": round(min(np.sqrt(np.expm1(max(shared, 0) / 2)), 0.5), 4),
        "noise_c_per_sqrt_min": round(
            min(deadband_c * np.sqrt(np.expm1(own) * 60 / off_pairs_s.mean()), 1), 4
        ),
    }


def estimate_from_volunteers(
    records: Records, share: float, device_kw: float | None, template: Scenario, workers: Workers
) -> Estimate:
    """`share` is the chance that a home of the fleet is among the volunteers."""
    if len(records) < _LEAST_DEVICES:
        raise InputError(f"the record has {len(records)} devices; an estimate needs {_LEAST_DEVICES} or more")
    # A record of changes alone ends at a device's last switch, but the device was watched to the end.
    end_s = max(time_s[-1] for time_s, _ in records.values())
    rows, off_pairs_s = [], []
    for time_s, is_on in records.values():
        switches = np.flatnonzero(np.diff(is_on)) + 1
        rows.append((end_s - time_s[0], np.diff(time_s, append=end_s) @ is_on, len(switches)))
        off_s = np.diff(time_s[switches])[~is_on[switches[:-1]]]
        if len(off_s) >= 2 and off_s[:2].all():
            off_pairs_s.append(off_s[:2])
    watched_s, on_s, switch_counts = np.array(rows, float).T
    if switch_counts.mean() < 2:
        raise InputError("the devices in the record hardly switch; it needs to cover a whole cycle or more")
    duty, cycle_s = _ratio(on_s, watched_s), _ratio(2 * watched_s, switch_counts)
    devices = Figure(len(records) / share, np.sqrt(len(records) * (1 - share)) / share)

    group = template.groups[0]
    keys: dict[str, Any] = {"devices": round(devices.value)}
    unknown = ["ambient_c", "setpoint_c", "deadband_c", "min_off", "min_on"]
    if device_kw:
        keys["thermal_kw"] = round(device_kw * group.cop, 4)
    else:
        unknown += ["thermal_kw", "cop"]
    # If many devices show fewer than two off periods, those that do are the quick ones, and no fair sample.
    if len(off_pairs_s) >= 0.9 * len(records):
        keys |= _scatter(np.array(off_pairs_s), group.deadband_c)
    else:
        unknown += ["spread", "noise_c_per_sqrt_min"]

    nominal = np.array([duty.value, cycle_s.value])
    for _ in range(_CALIBRATIONS):
        measured = measure_cycle(with_cycle(template, min(nominal[0], 0.98), nominal[1], **keys), workers)
        nominal *= np.divide([duty.value, cycle_s.value], measured)
    scenario = with_cycle(template, min(nominal[0], 0.98), nominal[1], **keys)
    return Estimate(devices, duty, cycle_s, scenario, (assumed(scenario, *unknown),))
