"""GridLAB-D's residential house, to check and time the two-node plant against. An extra, not a dependency."""

import csv
import importlib.util
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import Any

from safepulse_device.errors import SafepulseError

# No sun, no appliances, no fan and no latent load: what is left is the two-node heat balance.
_MODEL = """clock {{ timezone UTC0;
  starttime '2020-07-01 00:00:00'; stoptime '2020-07-01 {hours:02}:00:00'; }}
#set minimum_timestep={step_s}
module tape;
module residential {{ implicit_enduses NONE; default_outdoor_temperature {outdoor_f}; default_solar 0; }}
object house:..{houses} {{
  floor_area {area_sq_ft}; cooling_system_type ELECTRIC; heating_system_type RESISTANCE; fan_type NONE;
  cooling_setpoint 76; heating_setpoint 68; thermostat_deadband 2; thermostat_cycle_time 1;
  use_latent_heat FALSE; air_temperature {start_f}; mass_temperature {start_f};
  {recorder}
}}
"""
PARAMETERS = ("UA", "air_heat_capacity", "mass_heat_capacity", "mass_heat_coeff")
_RECORDED = ("hvac_load", "adj_cooling_cap", "design_heating_capacity", *PARAMETERS)


def is_installed() -> bool:
    return importlib.util.find_spec("gridlabd") is not None


def _simulate(folder: Path, **keys: Any) -> float:
    """Returns the seconds that the simulation alone took."""
    (folder / "model.glm").write_text(_MODEL.format(start_f=76 if keys["outdoor_f"] > 72 else 68, **keys))
    with chdir(folder):  # it leaves a checkpoint file where it runs
        simulator = importlib.import_module("gridlabd").GridLabD()
        if simulator.load(str(folder / "model.glm")):
            raise SafepulseError(f"GridLAB-D did not load its model: {simulator.get_messages()[-3:]}")
        started_s = time.perf_counter()
        simulator.run()
        seconds = time.perf_counter() - started_s
        simulator.finalize()
    return seconds


def time_houses(houses: int, hours: int, step_s: int) -> float:
    """GridLAB-D moves from event to event, and `step_s` is only its finest step."""
    with tempfile.TemporaryDirectory() as folder:
        keys = {"outdoor_f": 90, "area_sq_ft": "random.uniform(2000,3000)", "recorder": ""}
        return _simulate(Path(folder), houses=houses, hours=hours, step_s=step_s, **keys)


def record_house(outdoor_f: float, area_sq_ft: float, hours: int) -> dict[str, list[float]]:
    """One house, second by second, in GridLAB-D's own units."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "house.csv")
        recorder = (
            f'object recorder {{ file "{path}"; interval 1; flush 1; property {",".join(_RECORDED)}; }};'
        )
        _simulate(
            Path(folder),
            houses=1,
            hours=hours,
            step_s=1,
            outdoor_f=outdoor_f,
            area_sq_ft=area_sq_ft,
            recorder=recorder,
        )
        rows = list(csv.reader(line for line in path.read_text().splitlines() if not line.startswith("#")))
    return {name: [float(row[column]) for row in rows] for column, name in enumerate(_RECORDED, 1)}
