"""Following a signal, and PJM's scores."""

import functools
import json
from unittest import mock

import numpy as np
import pytest

from safepulse.fleet.workers import Workers
from safepulse.planning import follower, regulation
from safepulse.planning.rotation import Rotation
from safepulse.planning.sample import Sample
from safepulse.planning.scores import score
from safepulse.tables.series import read_signal
from safepulse.tables.source import Source
from safepulse_device.command import POSITIONS
from support.fleets import cli_here, scenario
from support.tools import shared_file

pytestmark = pytest.mark.xdist_group("regulation")

FLEET = scenario(devices=1_000_000, duration="24h")
BASELINE_KW = 6.03e6
TIMERS = {"min_off": "5min", "min_on": "2min", "sensor_step_c": 0.0625}
WAVE = np.sin(np.arange(720) / 9) * np.cos(np.arange(720) / 31)


@functools.cache
def measured(devices, **group):
    """From a fifth of the usual sample, which can only make them worse."""
    with Workers() as workers, mock.patch.object(follower, "_MEASURING_DEVICE_STEPS", 5e9):
        return follower.measure_models(scenario(devices=devices, duration="24h", **group), workers)


@pytest.fixture
def models():
    return measured(FLEET.devices)


def followed(name, hours, share, devices=100_000, sign=1, **group):
    """With the default slack, by a fleet that the models were not measured on."""
    series = read_signal(Source(file=shared_file(f"regulation/{name}")), 2)
    unseen = scenario(devices=devices, duration=f"{hours}h", top={"seed": 99}, **group)
    fleet, signal = regulation.signal_by_step(unseen, series.time_s, sign * series.values)
    capacity_kw = share * BASELINE_KW * devices / FLEET.devices
    with Workers() as workers:
        found = regulation.follow(fleet, measured(devices, **group), signal, capacity_kw, 0.08, workers)
    assert not any("capped" in outcome for outcome in found.result.outcomes)
    return found.regulation


@pytest.mark.release
def test_regd_is_followed_with_less_wear_than_sp1_top_ups():
    found = followed("regd-day.csv", 2, 0.02, FLEET.devices)
    assert found.scores.current >= 0.85
    assert found.scores.earlier >= 0.9
    assert found.uses_per_day < 7


@pytest.mark.release
@pytest.mark.parametrize(
    ("group", "share", "least_score", "tclcontrol_switches"),
    [({}, 0.05, 0.90, 1.58), ({}, 0.1, 0.90, 3.16), (TIMERS, 0.05, 0.90, 1.13), (TIMERS, 0.1, 0.86, 2.17)],
)
def test_two_hours_of_regd_beat_tclcontrol(group, share, least_score, tclcontrol_switches):
    found = followed("regd-day.csv", 2, share, **group)
    assert found.scores.current >= least_score
    assert found.extra_switches_per_day / 12 < tclcontrol_switches


@pytest.mark.release
@pytest.mark.parametrize(("group", "least_score"), [({}, 0.90), (TIMERS, 0.86)])
@pytest.mark.parametrize(
    ("name", "sign", "switches_per_day_in_1_0"),
    [
        ("regd-day.csv", 1, (19.3, 14.6)),
        ("regd-hour.txt", -1, (26.2, 21.3)),
        ("regd-test-wave.csv", 1, (18.0, 18.0)),
    ],
)
def test_a_tenth_of_baseline_follows_any_regd(group, least_score, name, sign, switches_per_day_in_1_0):
    found = followed(name, 24, 0.1, sign=sign, **group)
    assert found.scores.current >= least_score
    assert found.extra_switches_per_day < 1.8 * switches_per_day_in_1_0[bool(group)]


def test_the_rebound_of_a_cohort_that_is_used_again_early_is_allowed_for(models, monkeypatch):
    fleet = FLEET.replace(duration="38min", seed=99)
    # Ten minutes that use the whole fleet, and a shed while it is still rebounding from them
    target_kw = BASELINE_KW * np.repeat([9, 0, -0.7], [300, 600, 240])
    with Workers() as workers:
        sample = Sample(fleet, 20_000 * fleet.steps, 0, fleet.duration_s, workers)

        def error_kw():
            commands = regulation.commands_for(fleet, models, target_kw, 40_000)
            return np.abs(sample.try_out(commands)[0] - target_kw)[-150:].mean()

        allowed_for_kw = error_kw()
        monkeypatch.setattr(follower, "_PAUSED_REBOUND", 0)
        assert allowed_for_kw < 0.8 * error_kw()


def test_the_signals_future_changes_no_earlier_command(models):
    target_kw = 0.05 * BASELINE_KW * WAVE.repeat(5)
    other_kw = np.concatenate([target_kw[:1800], -target_kw[1800:]])
    first, second = (regulation.commands_for(FLEET, models, kw, 20_000) for kw in (target_kw, other_kw))
    earlier = [command for command in first if command.at_s < 3600]
    assert len(earlier) > 100
    assert [command for command in second if command.at_s < 3600] == earlier
    assert first != second


def test_each_step_sees_only_values_that_have_arrived():
    fleet, signal = regulation.signal_by_step(FLEET, np.array([100.0, 105, 110]), np.array([1.0, 2, 3]))
    assert (fleet.duration_s, signal.tolist()) == (14, [1, 1, 1, 2, 2, 3, 3])


def test_no_cohort_is_commanded_before_it_is_half_recovered(models):
    commands = regulation.commands_for(FLEET, models, 0.4 * BASELINE_KW * WAVE.repeat(5), 20_000)
    times_s = [c.at_s for c in commands if c.protocol == "sp3" and c.cohort[0] <= 0.3 < c.cohort[1]]
    assert len(times_s) > 2
    assert np.diff(times_s).min() >= min(model.recovery_steps(1) for model in models) * FLEET.step_s / 2


@pytest.mark.parametrize("cap", [1, 4, 12, 24, 48])
def test_no_day_holds_more_uses_than_the_cap_even_across_a_restart(cap):
    rotation, steps, whole = Rotation(cap, step_s=2), [], (0, POSITIONS)
    for step in range(0, 100_000, 200):
        if step == 50_000:
            rested_at, rotation = rotation.rested_at(whole), Rotation(cap, step_s=2)
            rotation.withhold(whole, rested_at)
        if rotation.free_share(step) and rotation.take(POSITIONS, step) == [whole]:
            rotation.note_pulse(whole, step, width=1, recovery=2)
            steps.append(step)
    assert max(np.searchsorted(steps, np.add(steps, 43_200)) - np.arange(len(steps))) == cap


def test_the_best_rested_cohort_goes_first_and_a_half_rested_one_will_do():
    rotation, half = Rotation(10_000, step_s=2), POSITIONS // 2
    (slow,), (quick,) = rotation.take(half, 0), rotation.take(half, 0)
    rotation.note_pulse(slow, 0, width=300, recovery=1800)
    rotation.note_pulse(quick, 0, width=30, recovery=1000)
    assert rotation.take(100, 499) == []
    assert rotation.take(half, 900) == [quick]
    assert rotation.take(POSITIONS, 900) == [slow]


def test_a_small_wobble_is_left_alone_and_a_ramp_is_not_trailed(models):
    slack_kw = 40_000
    assert not regulation.commands_for(FLEET, models, 0.9 * slack_kw * WAVE, slack_kw)
    commands = regulation.commands_for(FLEET, models, np.arange(1, 21) * -0.7 * slack_kw, slack_kw)
    shed_kw = BASELINE_KW * sum(command.cohort[1] - command.cohort[0] for command in commands)
    assert shed_kw == pytest.approx(14 * slack_kw, abs=0.6 * slack_kw)


def test_scores_of_known_responses():
    perfect = score(WAVE, WAVE)
    assert (perfect.current, perfect.earlier) == pytest.approx((1, 1))
    square = np.tile(np.repeat([1.0, -1.0], 10), 36)
    weak = score(0.5 * square, 0.3 * square)
    assert (weak.current, weak.accuracy, weak.delay, weak.precision) == pytest.approx(
        (1 - 0.2 / 0.75, 1, 1, 0.6)
    )
    jagged = np.random.default_rng(1).uniform(-1, 1, 720)
    late = score(jagged, np.roll(jagged, 6))
    assert (late.accuracy, late.delay) == pytest.approx((1, 0.8), abs=0.01)
    assert score(np.zeros(720), np.zeros(720)).earlier is None


@pytest.mark.usefixtures("small_samples")
def test_the_command_line_follows_a_bare_list_of_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text('duration = "2h"\nstep = "10s"\n[[fleet]]\ndevices = 200_000\n')
    np.savetxt(tmp_path / "signal.txt", WAVE[:180].repeat(5), "%.4f")
    cli_here("follow", "s.toml", "signal.txt", "--capacity", "60MW", "--out", "out")
    found = json.loads((tmp_path / "out" / "summary.json").read_text())["regulation"]
    assert found["capacity_kw"] == 60_000
    assert found["scores"]["current"] > 0.8
    power = np.genfromtxt(tmp_path / "out" / "power.csv", delimiter=",", names=True)
    assert np.corrcoef(power["power_kw"], WAVE[:180])[0, 1] < -0.95
    assert "PJM score" in (tmp_path / "out" / "report.html").read_text()
