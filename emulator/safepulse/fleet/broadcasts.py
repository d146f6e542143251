"""A scenario's commands and faults, as the kernel takes them."""

import functools
import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet import layout
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device import agenda
from safepulse_device import command as cmd


def broadcast_table(commands: Sequence[Command]) -> layout.Table:
    """Commands that are sent, or that start, at the same time keep the order that they are given in."""
    table = np.zeros((len(commands), layout.BROADCAST_FIELDS), np.int32)
    for row, command in zip(table, commands, strict=True):
        row[: cmd.FIELDS] = command.encode()
        row[layout.SENT_S] = command.sent_s
        row[agenda.START_S] = command.at_s
        row[agenda.EXPIRES_S] = command.at_s + command.life_s
    table[np.argsort(table[:, agenda.START_S], kind="stable"), layout.NUMBER] = np.arange(len(table))
    return table[np.argsort(table[:, layout.SENT_S], kind="stable")]


NO_BROADCASTS = broadcast_table([])


@functools.cache
def _delay_quantiles_s(mean_s: int, spread_s: int) -> NDArray[np.float64]:
    """Of a lognormal: no delay is negative, and a few are long."""
    shares = (np.arange(layout.DELAY_QUANTILES) + 0.5) / layout.DELAY_QUANTILES
    scores = np.array([NormalDist().inv_cdf(share) for share in shares])
    variance = math.log1p((spread_s / mean_s) ** 2)
    return np.asarray(mean_s * np.exp(math.sqrt(variance) * scores - variance / 2))


def set_faults(shared: layout.Record, scenario: Scenario) -> None:
    channel = scenario.channel
    shared["loss"], shared["offline"] = channel.loss, channel.offline
    shared["is_numbered_by_sending"] = channel.numbered_by == "sending"
    if channel.delay_s:
        shared["delays_s"] = _delay_quantiles_s(channel.delay_s, channel.delay_spread_s)
    shared["outages"] = len(scenario.outages)
    for number, outage in enumerate(scenario.outages):
        shared["outage_from_s"][number] = outage.at_s
        shared["outage_until_s"][number] = outage.at_s + outage.duration_s
        shared["outage_share"][number] = outage.share
