"""The fleets that an estimate chooses among: the user's template, with another duty and cycle."""

from dataclasses import dataclass
from typing import Any

from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.totals import start_totals
from safepulse.fleet.workers import Workers
from safepulse.scenario.model import Scenario
from safepulse_device.errors import InputError

_MEASURED_DEVICES = 30_000
_MEASURED_S = 4 * 3600


@dataclass(frozen=True)
class Figure:
    value: float
    deviation: float  # one standard deviation


@dataclass(frozen=True)
class Estimate:
    devices: Figure
    duty: Figure  # the share of the time that a device is on
    cycle_s: Figure  # twice the fleet's mean time between switches
    scenario: Scenario
    assumptions: tuple[str, ...]


def check_template(template: Scenario) -> None:
    group = template.groups[0]
    if len(template.groups) > 1 or not template.is_steady or group.has_draws or group.device_table:
        raise InputError(
            "--like: needs a scenario of one group, with no weather, draws, device table or outage"
        )
    if group.mode_sign * ((group.ambient_c or 0) - group.setpoint_c) <= group.deadband_c:
        raise InputError("--like: at this ambient_c and setpoint_c the devices would not cycle")


def with_cycle(template: Scenario, duty: float, cycle_s: float, **keys: Any) -> Scenario:
    """R and C are chosen so that the mean house, without noise, has this duty and cycle."""
    given = template.groups[0].to_dict() | {"gain_kw": 0} | keys
    gap_c = abs(given["ambient_c"] - given["setpoint_c"])
    resistance_c_per_kw = gap_c / (given["thermal_kw"] * duty)
    time_constant_s = (1 - duty) * cycle_s * gap_c / given["deadband_c"]
    given["resistance_c_per_kw"] = float(f"{resistance_c_per_kw:.5g}")
    given["capacitance_kwh_per_c"] = float(f"{time_constant_s / 3600 / resistance_c_per_kw:.5g}")
    return template.replace(fleet=[given], command=[])


def measure_cycle(scenario: Scenario, workers: Workers) -> tuple[float, float]:
    """The duty and cycle time that this fleet really has, with its spread, noise and timers."""
    length_s = _MEASURED_S // scenario.step_s * scenario.step_s
    sample = scenario.replace(devices=_MEASURED_DEVICES, duration=f"{length_s}s")
    totals = start_totals(sample, [sample.devices], NO_BROADCASTS, "compiled", workers)
    workers.finish()
    # Weaker units run longer, so the mean device is on a little more than the mean kilowatt.
    duty = min(totals.power_w.mean() / totals.rated_w.sum() * (1 + sample.groups[0].spread ** 2), 1)
    return float(duty), float(2 * length_s * sample.devices / max(totals.switches.sum(), 1))


def assumed(scenario: Scenario, *keys: str) -> str:
    given = scenario.groups[0].to_dict()
    return "Assumed, not estimated (set them with --like): " + ", ".join(f"{k} = {given[k]}" for k in keys)
