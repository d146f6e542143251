"""A HELICS co-simulation: air conditioners on a pandapower feeder, and a shed that lifts its lowest voltage.

There are two federates. "homes" publishes each bus's power once a minute, and "grid" solves the power flow.
Here they are threads on in-process cores, which open no socket.
"""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import helics
import numpy as np
import pandapower
import pandapower.networks

import safepulse

MINUTES, SHED_FROM, SHED_MINUTES = 12, 3, 5
COOLING_SHARE = 0.5  # of each bus's load, which the fleets take over
HOME_KW = 2.1  # about what one air conditioner averages in this heat
KVAR_PER_KW = 0.33  # a power factor of 0.95

feeder = pandapower.networks.case33bw()  # Baran and Wu's radial feeder of 33 buses
homes_by_bus = {
    int(load.bus): round(COOLING_SHARE * 1000 * load.p_mw / HOME_KW) for load in feeder.load.itertuples()
}
# One group a bus, so that one broadcast reaches them all and each has its own power
groups = [
    {"name": f"bus {bus}", "preset": "air-conditioner", "devices": count, "ambient_c": 38}
    for bus, count in homes_by_bus.items()
]
scenario = safepulse.load_scenario({"duration": f"{MINUTES}min", "step": "10s", "fleet": groups})


def join(name: str) -> helics.HelicsValueFederate:
    # Without a period, HELICS would grant time a nanosecond at a time.
    settings = {
        "name": name,
        "core_type": "inproc",
        "core_name": f"{name}-core",
        "broker": "feeder",
        "period": 60,
    }
    # The grid solves a minute only after the homes have published it.
    settings["wait_for_current_time_update"] = name == "grid"
    return helics.helicsCreateValueFederateFromConfig(json.dumps(settings))


@contextmanager
def federate(name: str) -> Iterator[helics.HelicsValueFederate]:
    try:
        yield joined[name]
    finally:  # after an error too, or the other federate would wait for ever
        joined[name].disconnect()


def run_homes() -> None:
    with federate("homes") as homes:
        fleet = safepulse.Fleet(scenario)
        publication = homes.register_global_publication("power_kw", "vector")
        homes.enter_executing_mode()
        for minute in range(MINUTES):
            if minute == SHED_FROM:
                fleet.send(protocol="sp3", direction="down", width=f"{SHED_MINUTES}min", cohort=[0, 0.6])
            fleet.advance("1min")
            homes.request_time(fleet.time_s)
            publication.publish([float(power_kw.mean()) for power_kw in fleet.group_power_kw.values()])


def run_grid() -> list[tuple[float, float]]:
    """Each minute's power of the fleets in kW, and the lowest voltage, per unit."""
    with federate("grid") as grid:
        feeder.load["scaling"] = 1 - COOLING_SHARE
        loads = pandapower.create_loads(feeder, list(homes_by_bus), p_mw=0.0)
        subscription = grid.register_subscription("power_kw")
        grid.enter_executing_mode()
        minutes = []
        for minute in range(MINUTES):
            grid.request_time(60 * (minute + 1))
            power_kw = np.array(subscription.vector)
            feeder.load.loc[loads, "p_mw"] = power_kw / 1000
            feeder.load.loc[loads, "q_mvar"] = KVAR_PER_KW * power_kw / 1000
            pandapower.runpp(feeder, numba=False)  # so small a feeder is not worth compiling for
            minutes.append((power_kw.sum(), feeder.res_bus.vm_pu.min()))
        return minutes


broker = helics.helicsCreateBroker("inproc", "feeder", "--federates=2")
joined = {name: join(name) for name in ("homes", "grid")}  # in turn: two that join at once can deadlock
with ThreadPoolExecutor() as pool:
    homes_done, grid_done = pool.submit(run_homes), pool.submit(run_grid)
homes_done.result()
fleets_kw, lowest_pu = np.transpose(grid_done.result())
broker.disconnect()

print("minute  fleets (kW)  lowest voltage (pu)")
for minute in range(MINUTES):
    mark = "  shed" if 0 <= minute - SHED_FROM < SHED_MINUTES else ""
    print(f"{minute:6}  {fleets_kw[minute]:11,.0f}  {lowest_pu[minute]:19.4f}{mark}")
before_pu, during_pu = lowest_pu[:SHED_FROM].mean(), lowest_pu[SHED_FROM:][:SHED_MINUTES].mean()
print(f"The shed lifted the lowest voltage from {before_pu:.3f} to {during_pu:.3f} pu.")
