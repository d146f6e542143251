"""What a utility could record of an emulated fleet, and how well a plan made from that works."""

import numpy as np

import safepulse
from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.shard import Shard, Span
from safepulse.fleet.workers import Workers
from safepulse.planning.planner import make_plan
from safepulse.planning.target import from_shorthand
from safepulse_device import state
from support.fleets import command, minute_means

PROBE = [command("sp1-down", at="1h", cohort=[0, 0.05]), command("sp1-up", at="150min", cohort=[0.05, 0.1])]


def volunteer_states(fleet, volunteers, every_s=30):
    """Times, and [time, volunteer] relay states."""
    shard, states = Shard(fleet, Span(0, 0, volunteers)), []
    time_s = np.arange(0, fleet.duration_s, every_s)
    for now_s in time_s:
        shard.advance_to(now_s // fleet.step_s, NO_BROADCASTS)
        states.append(shard.state(state.RELAY) == 1)
    return time_s.astype(float), np.array(states)


def with_other_loads(result, seed=0):
    """The fleet on a feeder: a larger load that swells through the afternoon, and a noisy meter."""
    level_kw, hours = result.metrics.baseline_kw, result.time_s / 3600
    meter_kw = np.random.default_rng(seed).normal(0, 5e-5 * level_kw, len(hours))
    return result.power_kw + level_kw * (2 + 0.2 * np.sin(hours / 4)) + meter_kw


def shed_error(estimated, true):
    """Of a 15% shed for an hour, planned on one fleet and run on the other: RMS, as a share of its height."""
    true = true.replace(seed=true.seed + 100, duration="3h")
    baseline_kw = safepulse.run(true).metrics.baseline_kw
    target = from_shorthand("15% less for 1h", baseline_kw)
    with Workers() as workers:
        commands = make_plan(estimated.replace(step="20s"), target, 0.05 * baseline_kw, workers).commands
    means_kw = minute_means(safepulse.run(true.replace(command=commands)))
    error_kw = means_kw - baseline_kw - target.means_kw(np.arange(0, 10_801, 60))
    return np.sqrt(np.mean(error_kw**2)) / (0.15 * baseline_kw)
