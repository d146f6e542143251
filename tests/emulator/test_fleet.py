"""The plant, its noise, the settled start, and the sameness of every way to run them."""

import numpy as np
import pytest

import safepulse
from safepulse.fleet import compiled, noise
from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.shard import Shard, Span, split
from safepulse.scenario.command import MICRO
from safepulse_device import controller, state
from support.fleets import REAL_EQUIPMENT, command, minute_means, run, scenario

BUSY_HOUR = [
    command("hybrid-down", at="2min", hold="20min", cohort=[0, 0.6]),
    command("sp3-up", at="4min", cohort=[0.5, 1]),
    {"at": "16min", "protocol": "cancel", "cohort": [0.1, 0.3]},
    command("sp1-up", at="40min"),
]


@pytest.fixture(scope="module")
def noise_c():
    """[step, device]: what the kernel adds to houses that neither leak nor run."""
    inert = {"resistance_c_per_kw": 10_000, "capacitance_kwh_per_c": 10_000, "thermal_kw": 0.01}
    shard = Shard(scenario(devices=2000, **inert), Span(0, 0, 2000))
    shard._blocks["temp_c"] = 0  # where float32 is finest
    temps_c = []
    for _ in range(2001):
        temps_c.append(shard.temperature_c())
        shard.advance(1, NO_BROADCASTS)
    return np.diff(temps_c, axis=0)


def test_noise_has_the_stated_variance_and_shape(noise_c):
    deviation_c = 0.052 * np.sqrt(2 / 60)
    assert noise_c.std() == pytest.approx(deviation_c, rel=0.002)
    assert abs(noise_c.mean()) < 4 * deviation_c / np.sqrt(noise_c.size)
    assert np.mean((noise_c / deviation_c) ** 4) == pytest.approx(2.4, abs=0.02)
    assert noise_c.reshape(20, 100, -1).sum(axis=1).std() == pytest.approx(10 * deviation_c, rel=0.015)


@pytest.mark.parametrize("between", ["devices", "steps"])
def test_noise_is_uncorrelated(noise_c, between):
    correlations = np.corrcoef(noise_c.T if between == "devices" else noise_c)
    scores = correlations[np.triu_indices(2000, 1)] * np.sqrt(2000)
    assert scores.std() == pytest.approx(1, abs=0.01)
    assert np.abs(scores).max() < 6  # two million pairs


@pytest.mark.parametrize("difference", [0xCD400000, 0x5A000000, 0x01000000, 1])
def test_devices_with_similar_keys_are_uncorrelated(difference):
    step_keys = noise.keys(1, noise.HOUSE_NOISE, 0, 100_000)
    first, second = (noise.triangle(step_keys, np.uint32(key)) for key in (12345, 12345 ^ difference))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.015


def test_the_noises_products_are_exact_so_that_fusing_them_changes_nothing():
    draws = np.arange(-15, 16)
    for deviation_c in np.geomspace(1e-4, 1, 50):
        gain = noise.gain(deviation_c)
        assert (draws.astype(np.float32) * np.float32(gain)).tolist() == (draws * gain).tolist()


@pytest.mark.parametrize("stream", [noise.DEVICE_KEYS, noise.SHARED_KEYS])
def test_no_key_is_given_twice(stream):
    assert len(np.unique(noise.keys(1, stream, 0, 2_000_000))) == 2_000_000


def test_house_parameters_have_the_stated_mean_and_spread():
    values = noise.Draws(1, 0, 0, 400_000).lognormal("power", 14, 0.3)
    assert (values.mean(), values.std()) == pytest.approx((14, 4.2), rel=0.005)


def test_noiseless_house_follows_the_closed_form():
    result = run([], 1, "24h", {"step": "1s"}, spread=0, noise_c_per_sqrt_min=0)
    legs_s = np.diff(np.flatnonzero(np.diff(result.power_kw)))
    off_s, on_s = 6 * 3600 * np.log(12.5 / 11.5), 6 * 3600 * np.log(16.5 / 15.5)
    assert sorted([legs_s[::2].mean(), legs_s[1::2].mean()]) == pytest.approx([on_s, off_s], abs=2)


@pytest.mark.parametrize(
    "group",
    [{}, REAL_EQUIPMENT, {"sensor_step_c": 0.3}, {"mode": "heat", "ambient_c": 5}, {"ambient_c": 27}],
    ids=str,
)
def test_the_start_is_settled(group):
    means_kw = minute_means(run([], 400_000, "2h", {"step": "6s"}, **group))
    assert np.abs(means_kw / means_kw.mean() - 1).max() < 0.01


@pytest.mark.parametrize("group", [{}, REAL_EQUIPMENT], ids=["ideal", "real"])
def test_engines_threads_and_shards_agree(group):
    fleet = scenario(BUSY_HOUR, 2500, "1h", {"step": "4s"}, **group)
    expected_kw = safepulse.run(fleet, threads=1).power_kw
    assert np.array_equal(safepulse.run(fleet, threads=3).power_kw, expected_kw)
    assert np.array_equal(safepulse.run(fleet, engine="python").power_kw, expected_kw)
    broadcasts = broadcast_table(fleet.commands)
    pieces_w = [Shard(fleet, span).advance(fleet.steps, broadcasts)[0] for span in split([2500], 333)]
    assert np.array_equal(sum(pieces_w) / 1000, expected_kw)
    assert not np.array_equal(safepulse.run(fleet.replace(seed=2)).power_kw, expected_kw)


@pytest.mark.parametrize("group", [{}, REAL_EQUIPMENT | {"sensor_noise_c": 0.03}], ids=["ideal", "real"])
def test_skipping_quiet_steps_equals_calling_the_controller_at_every_step(group):
    fleet = scenario(BUSY_HOUR, 24, "2h", **group)
    shard, broadcasts = Shard(fleet, Span(0, 0, 24)), broadcast_table(fleet.commands)
    states = np.stack([shard.state(field) for field in range(state.FIELDS)], axis=1).tolist()
    step_uc = round(fleet.groups[0].sensor_step_c * MICRO)
    for step in range(fleet.steps):
        exact_uc = shard.column("sensed_c" if group else "temp_c").astype(float) * MICRO + 20 * MICRO
        readings_uc = np.floor(exact_uc / step_uc + 0.5) * step_uc if step_uc else np.floor(exact_uc)
        due = [sent.encode() for sent in fleet.commands if sent.at_s == 2 * step]
        for own, reading_uc in zip(states, readings_uc, strict=True):
            for fields in due:
                controller.obey(own, 2 * step, fields, True)
            controller.tick(own, 2 * step, int(reading_uc), 0)
        shard.advance(1, broadcasts)
        assert shard.state(state.RELAY).tolist() == [own[state.RELAY] for own in states]


def test_broadcasts_added_on_the_way_act_like_those_known_from_the_start():
    fleet = scenario(BUSY_HOUR, 500, "1h")
    broadcasts = broadcast_table(fleet.commands)
    shard = Shard(fleet, Span(0, 0, 500))
    pieces_w = [
        shard.advance(30, broadcasts[: sum(sent.at_s < 60 * (minute + 1) for sent in fleet.commands)])[0]
        for minute in range(60)
    ]
    assert np.array_equal(np.concatenate(pieces_w) / 1000, safepulse.run(fleet).power_kw)


def test_groups_add_up_and_do_not_share_noise():
    alone = run([], 2000, "1h")
    both = safepulse.run(alone.scenario.replace(fleet=[{"devices": 2000}, {"devices": 2000}]))
    second_kw = both.power_kw - alone.power_kw
    assert second_kw.mean() == pytest.approx(alone.power_kw.mean(), rel=0.03)
    assert abs(np.corrcoef(np.diff(second_kw), np.diff(alone.power_kw))[0, 1]) < 0.1


def test_progress_rises_to_one():
    shares = []
    safepulse.run(scenario(devices=50_000), progress=shares.append)
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("cohorts", [[[0, 1]], [[0.1, 0.15], [0.6, 0.62]], [[0, 2**-16]]], ids=str)
def test_a_run_and_its_baseline_share_work_without_changing_either(cohorts):
    commands = [command("sp3-down", "20min", cohort=cohort, lead="70s") for cohort in cohorts]
    top = {"outage": [{"at": "30min", "duration": "2min", "share": 0.5}], "channel": {"loss": 0.2}}
    fleet = scenario(commands, 1001, "1h", top, preset="air-conditioner", curves="single-stage")
    result = safepulse.run(fleet)
    for power_kw, sent in ((result.power_kw, fleet.commands), (result.baseline_kw, ())):
        shard = Shard(fleet, Span(0, 0, 1001))
        assert np.array_equal(power_kw, shard.advance(fleet.steps, broadcast_table(sent))[0] / 1000)


@pytest.mark.release
def test_blocks_of_another_processors_width_give_the_same_power(monkeypatch):
    scenario = safepulse.example("hot-day").replace(devices=300, duration="2h")
    own_kw = safepulse.run(scenario).power_kw
    monkeypatch.setattr(compiled, "LANES", 96 - compiled.LANES)
    assert np.array_equal(safepulse.run(scenario).power_kw, own_kw)
