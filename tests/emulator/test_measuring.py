"""The planner's samples, and the cache that keeps what they measured."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import safepulse
from safepulse.fleet import caches, households
from safepulse.fleet.workers import Workers
from safepulse.planning import cache, forks
from safepulse.planning.anchors import grid_times_s, with_bends
from safepulse.planning.cache import Cache
from safepulse.planning.denoising import denoised
from safepulse.planning.moves import Curve
from safepulse.planning.responses import Detail, Trial, measure_in_detail
from safepulse.planning.rivals import on_another_day
from safepulse.planning.sample import Sample
from safepulse.planning.target import from_shorthand
from safepulse.planning.timeline import lay_out
from safepulse.scenario.command import Command
from safepulse.units.zones import clock_rule
from support.fleets import cli_here

NUMBERS = np.arange(1000.0)
PULSE = Command.model_validate({"at": "0s", "protocol": "sp3", "direction": "down", "width": "5min"})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.SETTING, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def hot_day():
    return safepulse.example("hot-day").replace(step="60s")


def measure(fleet, anchors_s, length_s, threads=2):
    with Workers(threads) as workers:
        trial, detail = Trial(PULSE, length_s, anchors_s), Detail(1024, 900, anchors_s[-1])
        (found,) = measure_in_detail(fleet, [trial], 256, detail, workers)
    return {name: np.asarray(value).tolist() for name, value in vars(found).items()}


def test_only_what_is_new_is_measured_and_the_answer_is_the_same(hot_day, monkeypatch, folder):
    run, ran_s = forks._run, set()

    def noting(scenario, sample, wanted, *rest):
        ran_s.update(fork.command.at_s for fork in wanted)
        return run(scenario, sample, wanted, *rest)

    measure(hot_day, (3600, 7200), 7200)
    monkeypatch.setattr(forks, "_run", noting)
    partly_kept = measure(hot_day, (7200, 10_800), 3600)
    assert ran_s == {10_800}
    longer = measure(hot_day, (7200,), 9000)
    assert ran_s == {7200, 10_800}
    monkeypatch.setenv(cache.SETTING, "off")
    before = sorted(folder.iterdir())
    assert measure(hot_day, (7200, 10_800), 3600, threads=1) == partly_kept
    assert measure(hot_day, (7200,), 9000) == longer
    assert (sorted(folder.iterdir()), 3600 in ran_s, Path("off").exists()) == (before, False, False)


def test_any_change_of_the_fleet_is_another_entry(hot_day, monkeypatch):
    Cache(hot_day).put({"key": NUMBERS})
    assert Cache(hot_day.replace(command=[PULSE])).get("key").tolist() == NUMBERS.tolist()
    (group,) = hot_day.groups
    resized = hot_day.model_copy(update={"groups": (group.model_copy(update={"thermal_kw": 9.0}),)})
    others = [
        hot_day.replace(seed=2),
        hot_day.replace(devices=99),
        hot_day.replace(channel={"loss": 0.1}),
        hot_day.part(3600, hot_day.duration_s),  # these two have the same dump as the first
        resized,
        on_another_day(hot_day, 1),
    ]
    assert [Cache(other).get("key") for other in others] == [None] * len(others)
    assert Cache(hot_day).get("other key") is None
    monkeypatch.setattr(cache, "_SOURCES", b"another release")
    assert Cache(hot_day).get("key") is None


def test_a_schedule_counts_with_the_rules_of_its_time_zone(monkeypatch):
    town = safepulse.example("households")
    Cache(town).put({"key": NUMBERS})
    assert Cache(town).get("key") is not None
    monkeypatch.setattr(households, "clock_rule", lambda _: clock_rule("Europe/Paris"))
    assert Cache(town).get("key") is None


def test_weather_counts_by_its_content_as_it_was_read(tmp_path):
    def load(name, noon_c):
        (tmp_path / name).write_text(f"time_h,temperature_c\n0,30\n4,{noon_c}\n")
        return safepulse.load_scenario(
            {"duration": "1h", "fleet": [{"devices": 9, "weather": tmp_path / name}]}
        )

    earlier, edited = load("day.csv", 40), load("day.csv", 41)
    Cache(earlier).put({"key": NUMBERS})
    assert Cache(earlier).get("key") is not None
    assert Cache(edited).get("key") is None


def test_a_change_to_any_source_file_changes_every_key(tmp_path):
    (tmp_path / "deep").mkdir()
    assert cache._source_digest([tmp_path]) is None
    digests = set()
    for text in ("a = 1", "a = 2"):
        (tmp_path / "deep/module.py").write_text(text)
        digests.add(cache._source_digest([tmp_path]))
    assert len(digests) == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-8], lambda b: b[:-1] + b"\1", lambda b: b * 2]
)
def test_a_damaged_entry_is_measured_again(hot_day, folder, damage):
    kept = Cache(hot_day)
    kept.put({"key": NUMBERS})
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert kept.get("key") is None
    kept.put({"key": NUMBERS})
    assert kept.get("key").tolist() == NUMBERS.tolist()


def test_the_entries_unused_for_longest_go_and_other_files_stay(hot_day, folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3 * 8192)
    kept = Cache(hot_day)
    for key in range(3):
        kept.put({key: NUMBERS})
        os.utime(folder / kept._name(key), (key, key))
    (folder / "notes.txt").write_bytes(bytes(99_999))
    kept.get(0)
    kept.put({3: NUMBERS})
    assert [kept.get(key) is not None for key in range(4)] == [True, False, True, True]
    assert (folder / "notes.txt").exists()


def test_readers_see_whole_entries_while_others_write_and_trim(hot_day, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 4 * 8192)

    def use(own):
        for key in list(range(6)) * 10:
            own.put({key: NUMBERS + key})
            if (found := own.get(key)) is not None:
                yield found.tolist() == (NUMBERS + key).tolist()

    with ThreadPoolExecutor(3) as pool:
        assert set().union(*pool.map(set, [use(Cache(hot_day)) for _ in range(3)])) == {True}


def test_a_folder_that_cannot_be_written_costs_only_time(hot_day, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.SETTING, str(tmp_path / "file/cache"))
    Cache(hot_day).put({"key": NUMBERS})
    assert Cache(hot_day).get("key") is None
    monkeypatch.delenv(cache.SETTING)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(caches, "_temporary_folders", lambda: [tmp_path])
    Cache(hot_day).put({"key": NUMBERS})
    assert len(list(tmp_path.glob("safepulse-cache-*/responses/*"))) == 1


def test_nearby_targets_are_measured_at_the_same_times():
    assert grid_times_s(21_000, 32_340, 7, 3600, 0) == [21_600, 25_200, 28_800, 32_400]
    assert grid_times_s(24_600, 30_600, 7, 3600, 0) == [25_200, 28_800, 32_400]
    assert grid_times_s(0, 86_400, 4, 3600, 0) == [0, 27_000, 54_000, 81_000]


def test_a_move_is_also_measured_on_both_sides_of_a_jump_in_the_baseline(hot_day):
    line, hours_s = lay_out(hot_day, from_shorthand("1 kW less for 3h", 0), 0), (0, 5400, 10_800)
    sloping = Curve(np.arange(182) * 60, np.linspace(100, 200, 181))
    assert with_bends(hours_s, line, sloping) == hours_s
    jumping = Curve(np.array([0, 1800, 20_000]), np.array([100.0, 200]))
    assert with_bends(hours_s, line, jumping) == (0, 1740, 1800, 5400, 10_800)


def test_denoising_keeps_an_edge_and_an_echo():
    time_s = np.arange(1500) * 12
    true = 10.0 * (time_s < 600) + 5 * np.sin(time_s / 150) * np.exp(-time_s / 1800)
    halves = true / 2 + np.random.default_rng(1).normal(0, 0.3, (2, len(time_s)))
    left, raw = denoised(halves, 12) - true, halves.sum(axis=0) - true
    assert left.std() < 0.4 * raw.std()
    assert np.abs(left[40:60]).max() < 1


def test_a_sample_of_several_groups_predicts_a_large_fleet():
    groups = [{"devices": 90_000, "preset": "air-conditioner"}, {"devices": 30_000, "preset": "heat-pump"}]
    fleet = safepulse.load_scenario({"duration": "2h", "step": "30s", "fleet": groups})
    shift = {"protocol": "sp2", "direction": "down", "shift_c": 1, "hold": "1h"}
    times = {"10min": [0.6, 0.9], "30min": [0.1, 0.3], "50min": [0.35, 0.4]}
    commands = [Command.model_validate(shift | {"at": at, "cohort": cohort}) for at, cohort in times.items()]
    with Workers() as workers:
        sample = Sample(fleet, 2e8, 300, 7200, workers)
        halves_kw, switches = sample.try_by_half(commands)
        shifted = sample.shifted_shares(commands, [540, 3900, 6 * 3600])
    assert shifted == pytest.approx([0, 0.55, 0], abs=0.01)
    result = safepulse.run(fleet.replace(seed=9, command=commands))
    true_kw = result.power_kw - result.baseline_kw
    assert (halves_kw.sum(axis=0) - true_kw).std() < 0.08 * true_kw.std()
    assert switches == pytest.approx(result.metrics.extra_switches_per_device, abs=0.03)


@pytest.mark.release
def test_a_plan_is_the_same_with_the_cache_or_without(tmp_path, monkeypatch, folder):
    def plan(target, *flags):
        cli_here("plan", tmp_path / "day.toml", target, "--out", tmp_path / "plan.toml", *flags)
        return (tmp_path / "plan.toml").read_text()

    cli_here("example", "hot-day", "--out", tmp_path / "day.toml")
    plan("20% less from 15:00 to 18:00")
    assert list(folder.iterdir())
    partly_kept = plan("15% less from 16:00 to 19:00")
    monkeypatch.setenv(cache.SETTING, "off")
    assert plan("15% less from 16:00 to 19:00", "--threads", "1") == partly_kept
