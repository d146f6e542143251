"""A town on one schedule, and the figures by which docs/explanation/schedules.md judges it."""

from typing import NamedTuple

import numpy as np

import safepulse
from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.shard import Shard, Span
from safepulse_device.state import PLAIN_UC


class Night(NamedTuple):
    """Power is a share of the same homes' with no schedule."""

    peak: float
    steepest: float
    comfortable: float
    saved: float


def power_and_comfort(setback_h=22, seed=1, recovery="3h", **keys):
    """20,000 two-node homes, set back by 3 °C for eight hours, from two hours before that to three after."""
    times = [f"{(setback_h + hours) % 24:02}:00" for hours in (-2, 0, 8)]
    schedule = [{"at": times[1], "setback_c": 3}, {"at": times[2], "setback_c": 0}]
    group = {"preset": "heat-pump", "house": "two-node", "devices": 20_000} | keys
    minutes_w = []
    for more in ({}, {"schedule": schedule, "recovery": recovery}):
        scenario = {"duration": "13h", "start": times[0], "seed": seed, "fleet": [group | more]}
        shard = Shard(safepulse.load_scenario(scenario), Span(0, 0, group["devices"]))
        until_due_w = shard.advance(18_000, NO_BROADCASTS)[0]
        off_c = shard.temperature_c() - shard.state(PLAIN_UC) / 1e6
        minutes_w.append(
            np.append(until_due_w, shard.advance(5_400, NO_BROADCASTS)[0]).reshape(-1, 30).mean(1)
        )
    return minutes_w[1] / minutes_w[0].mean(), np.mean(abs(off_c) <= 1)


def night(**keys):
    power, comfortable = power_and_comfort(**keys)
    return Night(power.max() - 1, abs(power[5:] - power[:-5]).max(), comfortable, 1 - power.mean())
