"""The paper's curves and claims. responses.csv comes from an independent model of 200,000 devices."""

import functools
from pathlib import Path

import numpy as np
import pytest

from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse_device import state
from support import float_model
from support.fleets import PAPER_COMMANDS, command, minute_means, run, scenario

pytestmark = pytest.mark.xdist_group("paper")

DEVICES = 400_000
REFERENCE = np.genfromtxt(
    Path(__file__).with_name("responses.csv"), delimiter=",", names=True, deletechars=""
)


@functools.cache
def response(name):
    return run([] if name == "steady" else [command(name)], DEVICES)


def assert_matches(measured_kw, expected_kw, baseline_kw):
    error = (measured_kw - expected_kw) / baseline_kw
    assert np.sqrt(np.mean(error**2)) < 0.01
    assert np.abs(error).max() < 0.03


@pytest.mark.parametrize("name", ["steady", *PAPER_COMMANDS])
def test_reference_curve(name):
    assert_matches(minute_means(response(name)) / DEVICES, REFERENCE[name], REFERENCE["steady"].mean())


@pytest.mark.parametrize(
    ("keys", "group"),
    [
        (
            {"protocol": "hybrid", "direction": "up", "shift_c": 0.5, "sp1_share": 0.6},
            {"mode": "heat", "ambient_c": 2, "deadband_c": 1.4, "spread": 0.12, "cop": 3},
        ),
        pytest.param(
            {"protocol": "sp3", "direction": "down", "width": "420s"},
            {"ambient_c": 38, "setpoint_c": 24, "deadband_c": 0.8, "noise_c_per_sqrt_min": 0.08},
            marks=pytest.mark.release,
        ),
    ],
)
@pytest.mark.release
def test_other_fleets_and_commands_match_a_float_model(keys, group):
    result = run([{"at": "0s", **keys}], DEVICES, "2h", {"step": "20s"}, **group)
    expected_kw = float_model.minute_means_kw(keys, result.scenario.groups[0], 100_000, 20, 120)
    assert_matches(minute_means(result) / DEVICES, expected_kw, result.metrics.baseline_kw / DEVICES)


def test_ten_thousand_devices_draw_60_mw_and_peak_above_100_after_a_naive_shed():
    result = run([command("naive-off", at="30min")], 10_000)
    assert result.metrics.baseline_kw == pytest.approx(60_000, rel=0.015)
    assert result.power_kw[899] > 55_000
    assert result.power_kw[900:1200].max() == 0
    assert result.power_kw.max() > 100_000


@pytest.mark.parametrize("name", PAPER_COMMANDS)
def test_naive_controls_ring_and_safe_protocols_do_not(name):
    ringing_percent = response(name).metrics.ringing_percent
    assert ringing_percent >= 4 if name.startswith("naive") else ringing_percent <= 0.5


@pytest.mark.parametrize("name", ["sp1-down", "sp1-up"])
def test_sp1_nets_no_energy(name):
    result = response(name)
    moved_kwh = np.abs(result.power_kw - result.baseline_kw).sum() * 2 / 3600
    assert abs(result.metrics.net_energy_kwh) < 0.01 * moved_kwh


def test_sp2_does_net_energy():
    stored_kwh = 0.4 * 3 * DEVICES  # the shift times the houses' capacitance
    assert response("sp2-down").metrics.net_energy_kwh < -stored_kwh


def test_sp1_takes_four_switches_and_never_moves_the_band():
    fleet = scenario([command("sp1-down")], 500)
    shard, broadcasts = Shard(fleet, Span(0, 0, 500)), broadcast_table(fleet.commands)
    relay, switches = shard.state(state.RELAY).copy(), np.zeros(500, int)
    taking_part = (relay == 1) & (np.abs(shard.temperature_c() - 20) < 0.5)
    running = taking_part.copy()
    for _ in range(fleet.steps):
        shard.advance(1, broadcasts)
        switches += running & (shard.state(state.RELAY) != relay)
        relay, running = shard.state(state.RELAY).copy(), running & (shard.state(state.PHASE) != 0)
        assert not shard.state(state.LOW_SHIFT_UC).any()
        assert not shard.state(state.HIGH_SHIFT_UC).any()
    assert taking_part.sum() > 150
    assert set(switches[taking_part]) == {4}


def test_extra_switches_are_two_for_each_device_in_sp1_and_none_for_sp2():
    assert response("sp1-down").metrics.extra_switches_per_device == pytest.approx(2 * 0.43, abs=0.05)
    assert response("sp2-down").metrics.extra_switches_per_device <= 0


@pytest.mark.parametrize(("name", "level"), [("hybrid-down", 0.66), ("hybrid-up", 1.37)])
def test_hybrid_is_flat_for_thirty_minutes(name, level):
    result = response(name)
    shares = minute_means(result)[:30] / result.metrics.baseline_kw
    assert shares.mean() == pytest.approx(level, abs=0.01)
    assert np.ptp(shares) < 0.025


@pytest.mark.parametrize(
    ("name", "at"),
    [
        ("sp1-down", "10min"),
        pytest.param("sp1-up", "20min", marks=pytest.mark.release),
        ("sp2-down", "6min"),
        ("sp3-up", "1min"),
        ("hybrid-down", "20min"),
        pytest.param("naive-off", "4min", marks=pytest.mark.release),
    ],
)
def test_cancel_ends_a_protocol_without_ringing(name, at):
    result = run([command(name), {"at": at, "protocol": "cancel"}], DEVICES, "4h", {"step": "6s"})
    assert result.metrics.ringing_percent <= 0.5
    assert minute_means(result)[-60:].mean() == pytest.approx(result.metrics.baseline_kw, rel=0.004)


def test_an_early_cancel_gives_the_power_back_at_once():
    result = run([command("hybrid-down"), {"at": "1min", "protocol": "cancel"}], 100_000, "1h")
    shares = minute_means(result) / result.metrics.baseline_kw
    assert shares[0] < 0.7
    assert np.abs(shares[1:] - 1).max() < 0.06


def test_a_held_shift_goes_home_without_ringing():
    result = run([command("sp2-down", hold="2h")], DEVICES, "5h", {"step": "6s"})
    shares = minute_means(result) / result.metrics.baseline_kw
    assert shares[90:120].mean() == pytest.approx(11.6 / 12, abs=0.005)
    assert shares[210:].mean() == pytest.approx(1, abs=0.004)
    assert shares[210:].std() < 0.005


def test_cohorts_add_up_and_a_busy_device_declines():
    half = command("sp3-down", cohort=[0, 0.5])
    result = run([half, command("sp3-down", at="1min")], 100_000, "10min")
    shares = minute_means(result) / result.metrics.baseline_kw
    assert shares[:3] == pytest.approx([0.5, 0, 0], abs=0.01)
    assert result.outcomes[1]["busy"] == result.outcomes[0]["obeyed"] == pytest.approx(50_000, rel=0.01)
