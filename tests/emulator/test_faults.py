"""Delay, loss, duplicates, devices offline and outages."""

import numpy as np
import pytest

import safepulse
from safepulse.scenario.files import to_toml, with_plan
from support.fleets import REAL_EQUIPMENT, command, run, scenario

DIP = command("sp3-down", at="1min")
EVERY_FAULT = {
    "channel": {"delay": "40s", "delay_spread": "60s", "loss": 0.2, "offline": 0.1, "duplicates": 0.5},
    "outage": [{"at": "10min", "duration": "5min", "share": 0.5}, {"at": "12min", "duration": "61s"}],
}


def with_channel(commands, duration="10min", **channel):
    return run(commands, 50_000, duration, {"channel": channel})


def shares(result):
    return result.power_kw / result.metrics.baseline_kw


def test_a_fixed_delay_moves_the_pulse_and_a_lead_hides_it():
    delayed = with_channel([DIP], delay="20s")
    assert np.array_equal(delayed.power_kw, with_channel([DIP | {"at": "80s"}]).power_kw)
    early = with_channel([DIP | {"lead": "20s"}], delay="20s")
    assert np.array_equal(early.power_kw, with_channel([DIP]).power_kw)


def test_delays_have_the_stated_mean_and_spread():
    waiting = shares(with_channel([DIP], delay="20s", delay_spread="10s"))[30:110]
    mean_s = 2 * waiting.sum()
    deviation_s = np.sqrt(np.sum(4 * (2 * np.arange(80) + 1) * waiting) - mean_s**2)
    assert (mean_s, deviation_s) == pytest.approx((21, 10), abs=1)  # a frame waits for the next step


def test_a_frame_that_comes_after_its_expiry_is_missed():
    assert with_channel([DIP | {"life": "19s"}], delay="20s").outcomes == ({"missed": 50_000},)
    assert with_channel([DIP | {"life": "20s"}], delay="20s").outcomes == ({"obeyed": 50_000},)


def test_loss_strikes_anew_and_offline_devices_miss_everything():
    twice = [DIP, DIP | {"at": "2min"}]
    assert shares(with_channel(twice, loss=0.3))[[45, 75]] == pytest.approx([0.3, 0.09], abs=0.01)
    assert shares(with_channel(twice, offline=0.3))[[45, 75]] == pytest.approx([0.3, 0.3], abs=0.01)


def test_duplicates_are_refused_as_replays():
    result = with_channel([DIP], duplicates=1)
    assert (result.frame_counts["accepted"], result.frame_counts["replayed"]) == (1, 1)
    assert np.array_equal(result.power_kw, with_channel([DIP]).power_kw)


def test_after_an_outage_compressors_rest_and_then_start_in_turn():
    outage = {"outage": [{"at": "10min", "duration": "30min"}]}
    result = run([command("sp3-up", at="20min")], 20_000, "1h", outage, **REAL_EQUIPMENT)
    assert result.outcomes == ({"missed": 20_000},)
    assert result.power_kw[299] > 0
    assert result.power_kw[300 : 45 * 30].max() == 0
    restart = result.power_kw[45 * 30 : 50 * 30 + 1] / (14 * 20_000)
    assert restart[-1] > 0.9
    assert np.diff(restart).max() < 0.015
    assert np.array_equal(result.baseline_kw, result.power_kw)


def test_an_outage_takes_its_share_of_the_fleet():
    power_kw = run([], 50_000, "5min", {"outage": [{"at": "2min", "duration": "1h", "share": 0.25}]}).power_kw
    assert power_kw[60] / power_kw[59] == pytest.approx(0.75, abs=0.01)


@pytest.mark.release
def test_both_engines_agree_under_every_fault():
    commands = [
        DIP,
        command("sp2-down", at="90s"),
        command("sp1-up", at="11min"),
        command("sp1-up", at="20min"),
    ]
    fleet = scenario(commands, 1500, "30min", EVERY_FAULT)
    compiled, python = safepulse.run(fleet), safepulse.run(fleet, engine="python")
    assert np.array_equal(compiled.power_kw, python.power_kw)
    assert compiled.outcomes == python.outcomes


def test_a_scenario_written_as_toml_reads_back(tmp_path):
    fleet = scenario([DIP | {"cohort": [0.25, 0.5], "lead": "1min"}], top=EVERY_FAULT)
    (tmp_path / "s.toml").write_text(to_toml(fleet))
    assert safepulse.load_scenario(tmp_path / "s.toml") == fleet


def test_a_plan_replaces_the_commands_and_its_faults_are_named(tmp_path):
    plan = tmp_path / "plan.toml"
    plan.write_text('[[command]]\nat = "2h"\nprotocol = "cancel"\n')
    assert [sent.protocol for sent in with_plan(scenario([DIP]), plan).commands] == ["cancel"]
    with pytest.raises(safepulse.InputError, match=r"plan.toml: \[\[command\]\] 1, at: 2h is past the end"):
        with_plan(scenario([DIP], duration="1h"), plan)
