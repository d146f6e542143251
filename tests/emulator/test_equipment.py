"""The protocols on real equipment: compressor timers, and a coarse or noisy sensor."""

import numpy as np
import pytest

from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse_device import state
from support.fleets import REAL_EQUIPMENT, command, minute_means, run, scenario


@pytest.mark.parametrize("devices", [500_000, pytest.param(1_000_000, marks=pytest.mark.release)])
@pytest.mark.parametrize("name", ["sp1-down", "sp1-up", "sp3-down", "sp3-up", "sp2-down", "hybrid-down"])
def test_safe_protocols_stay_safe(name, devices):
    assert run([command(name)], devices, **REAL_EQUIPMENT).metrics.ringing_percent <= 0.4


def test_sp3_is_stretched_to_the_compressors_rest():
    result = run([command("sp3-down")], 50_000, "10min", **REAL_EQUIPMENT)
    shares = minute_means(result) / result.metrics.baseline_kw
    assert shares[0] < 0.1  # those in their minimum run finish it
    assert shares[2:5].max() == 0
    assert shares[7] > 0.95


def test_a_storm_of_commands_breaks_no_timer():
    names = ["sp1-down", "sp3-up", "naive-off", "sp1-up", "hybrid-up", "sp3-down"]
    commands = [command(names[n % 6], at=f"{200 * n}s") for n in range(50)]
    commands += [{"at": f"{600 * n + 30}s", "protocol": "cancel"} for n in range(17)]
    fleet = scenario(commands, 300, sensor_noise_c=0.05, **REAL_EQUIPMENT)
    shard = Shard(fleet, Span(0, 0, 300))
    broadcasts = broadcast_table(sorted(fleet.commands, key=lambda sent: sent.at_s))
    relays = []
    for _ in range(fleet.steps):
        shard.advance(1, broadcasts)
        relays.append(shard.state(state.RELAY).copy())
    legs_s = {0: [], 1: []}
    for relay in np.transpose(relays):
        switches = np.flatnonzero(np.diff(relay)) + 1
        for start, length in zip(switches, np.diff(switches), strict=False):
            legs_s[relay[start]].append(2 * length)
    assert (min(legs_s[0]), min(legs_s[1])) == (300, 120)


def test_the_comfort_limit_ends_a_long_shed():
    shed = command("sp3-down", width="2h")
    result = run([shed], 2000, comfort_c=1, ambient_c=40, noise_c_per_sqrt_min=0)
    assert result.metrics.comfort.worst_outside_band_c == pytest.approx(1, abs=0.01)


def test_sensor_noise_has_the_stated_size_and_leaves_the_house_alone():
    shard = Shard(scenario(devices=16_000, sensor_noise_c=0.05), Span(0, 0, 16_000))
    before_c = shard.temperature_c()
    shard.advance(1, NO_BROADCASTS)
    assert (shard.column("sensed_c") - shard.column("temp_c")).std() == pytest.approx(0.05, rel=0.02)
    assert (shard.temperature_c() - before_c).std() < 0.01
