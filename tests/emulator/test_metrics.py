import numpy as np
import pytest

from safepulse.results.metrics import interval_means, measure_events
from support.fleets import command, run, scenario


def test_interval_means_split_a_step_that_straddles_a_minute():
    assert interval_means(np.array([0.0, 30.0, 60.0]), 40, 0, 120).tolist() == [10, 50]


def test_event_metrics_of_a_made_up_curve():
    time_s = np.arange(0, 4 * 3600, 2)
    power_kw = np.full(len(time_s), 1000.0)
    power_kw[(time_s >= 600) & (time_s < 780)] = 400
    power_kw[(time_s >= 900) & (time_s < 1500)] = 1090
    ringing = (time_s >= 600 + 90 * 60) & (time_s < 600 + 180 * 60)
    power_kw[ringing] += np.where(time_s[ringing] // 60 % 2, 20, -20)
    commands = scenario([command("sp3-down", at="10min")]).commands
    (event,) = measure_events(commands, power_kw, np.full(len(time_s), 1000.0), 2)
    assert (event.pulse_depth_kw, event.rebound_kw) == pytest.approx((600, 90))
    assert event.ringing_percent == pytest.approx(2)
    assert event.net_energy_kwh == pytest.approx(-30 + 15)


def test_ringing_is_unknown_when_the_run_ends_too_soon():
    assert run([command("sp1-down", at="1min")], 100, "3h").metrics.ringing_percent is None


def test_a_fleet_that_draws_nothing_has_no_ringing():
    metrics = run([command("sp3-down")], 100, ambient_c=0).metrics
    assert (metrics.baseline_kw, metrics.pulse_depth_kw, metrics.ringing_percent) == (0, 0, None)


def test_a_shift_takes_homes_outside_the_band_by_its_size():
    metrics = run([command("sp2-down")], 2000, "4h", noise_c_per_sqrt_min=0).metrics
    assert metrics.comfort.worst_outside_band_c == pytest.approx(0.4, abs=0.01)
    assert metrics.comfort.minutes_outside_band == pytest.approx(0.4 * 220, rel=0.1)
    assert metrics.baseline_comfort.degree_minutes_outside_band < 0.01
