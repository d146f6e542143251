"""A fleet that is advanced in pieces draws the watts of `run`."""

import copy
import pickle
import random
import threading
from datetime import timedelta

import numpy as np
import pytest

import safepulse
from safepulse import Fleet, InputError
from safepulse.fleet.shard import Shard
from safepulse.scenario.presets import MODELS
from support.fleets import command, scenario

SP3 = {"protocol": "sp3", "direction": "down", "width": "3min"}
FAULTY = {"loss": 0.3, "delay": "20s", "delay_spread": "30s", "duplicates": 0.5, "offline": 0.1}


@pytest.fixture(scope="module")
def every_plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weather")
    for name, mean_c in (("hot", 34), ("cold", -8)):
        rows = (f"2024-01-15 {h:02}:00,{mean_c + 5 * np.sin(h / 4):.1f},{30 * h}\n" for h in range(24))
        (folder / f"{name}.csv").write_text("time,temperature (C),GHI\n" + "".join(rows))
    parts = {"curves": "single-stage", "solar_aperture_m2": 2, "firmware": 2}
    groups = [{"preset": preset, "house": house} for preset, house in MODELS] + [
        {"preset": "air-conditioner", "house": "two-node", "weather": folder / "hot.csv", **parts},
        {"preset": "heat-pump", "weather": folder / "cold.csv", "backup_kw": 8, "backup_below_c": 0, **parts},
        {"weather": folder / "hot.csv", "sensor_noise_c": 0.05},
    ]
    keys = {"start": "01-15 09:00", "duration": "1h", "step": "4s", "channel": FAULTY}
    outages = [{"at": "20min", "duration": "301s", "share": 0.4}]
    return safepulse.load_scenario(keys | {"fleet": [g | {"devices": 41} for g in groups], "outage": outages})


def stepped_kw(fleet, rng, leads_s, until_s):
    """In pieces of random sizes, with random commands between them."""
    pieces_kw = []
    while (left := (until_s - fleet.time_s) // 4) > 0:
        if rng.random() < 0.5:
            name, low = rng.choice(["sp3-down", "sp3-up", "sp1-down", "hybrid-up"]), rng.randrange(8) / 10
            keys = command(name, lead=f"{rng.choice(leads_s)}s", cohort=[low, low + 0.2])
            fleet.send(**{key: value for key, value in keys.items() if key != "at"})
        pieces_kw.append(fleet.advance(f"{4 * min(left, rng.choice([0, 1, 2, 7, 15, 61]))}s"))
    return np.concatenate(pieces_kw)


OWN = [command("sp2-down", "8min", lead="7s", hold="20min"), command("sp3-up", "0s", lead="1min")]
OVERTAKEN = [command("sp1-up", "56min", lead="55min"), command("sp3-down", "52min", lead="50min"), *OWN]


@pytest.mark.parametrize(
    ("seed", "own", "leads_s", "numbered_by"),
    [
        (1, OVERTAKEN, [0, 8, 400], "sending"),
        *(
            pytest.param(seed, *case, marks=pytest.mark.release)
            for seed in range(2, 6)
            for case in [(OWN, [0], None), ([], [60], None), (OVERTAKEN, [0, 8, 400], "sending")]
        ),
    ],
)
def test_pieces_of_any_size_and_copies_equal_run(every_plant, seed, own, leads_s, numbered_by):
    whole = every_plant.replace(seed=seed, command=own, channel=FAULTY | {"numbered_by": numbered_by})
    fleet, rng = Fleet(whole, baseline=True), random.Random(seed)
    before_kw = stepped_kw(fleet, rng, leads_s, 1400)
    futures = [fleet.copy(), fleet]
    after_kw = [stepped_kw(future, rng, leads_s, 3400) for future in futures]
    assert not np.array_equal(*after_kw)
    for future, own_kw in zip(futures, after_kw, strict=True):
        last_kw, result = future.advance("200s"), safepulse.run(future.as_scenario())
        assert np.array_equal(np.concatenate([before_kw, own_kw, last_kw]), result.power_kw)
        assert np.array_equal(future.baseline_kw, result.baseline_kw[-50:])
        for name, power_kw in result.group_power_kw.items():
            assert np.array_equal(future.group_power_kw[name], power_kw[-50:])


def faulty(commands=()):
    return scenario(commands, 200, "1h", {"step": "4s", "channel": FAULTY})


def test_a_scenarios_overtaking_commands_lose_the_frames_that_they_do_in_run():
    fleet = Fleet(faulty(OVERTAKEN))
    first_kw = [fleet.advance("1min") for _ in range(10)]
    (overtaking := fleet.copy()).send(**SP3)
    assert overtaking.advance("2min")[-1] < fleet.copy().advance("2min")[-1]
    with pytest.raises(InputError, match='numbered_by = "sending"'):
        overtaking.as_scenario()
    fleet.send(**SP3, at="58min")
    expected = safepulse.run(faulty([*OVERTAKEN, SP3 | {"at": "58min"}]))
    assert np.array_equal(np.concatenate([*first_kw, fleet.advance("50min")]), expected.power_kw)
    assert fleet.as_scenario() == expected.scenario


def test_a_send_that_overtakes_one_on_the_air_is_replayed_by_the_order_of_sending():
    fleet = Fleet(faulty())
    fleet.send(**SP3, lead="40min")
    first_kw = fleet.advance("4min")
    fleet.send(**SP3)
    power_kw = np.concatenate([first_kw, fleet.advance("56min")])
    assert np.array_equal(power_kw, safepulse.run(fleet.as_scenario()).power_kw)
    assert fleet.as_scenario().channel.numbered_by == "sending"


def test_large_advances_on_threads_give_the_same_and_leave_none_behind():
    threads, whole = threading.active_count(), scenario([command("sp3-down", "2min")], 17_000, "10min")
    fleet = Fleet(whole, threads=3)
    twin = copy.deepcopy(fleet)
    assert np.array_equal(fleet.advance("10min"), np.concatenate([twin.advance("10s") for _ in range(60)]))
    assert threading.active_count() == threads


def test_the_homes_are_those_that_draw_the_power():
    fleet = Fleet(scenario([], 500, spread=0))
    assert fleet.advance(timedelta(minutes=1))[-1] == 14 * fleet.relays.sum() > 0
    fleet.send(protocol="sp2", direction="down", shift_f=0.9, lead=timedelta(seconds=10))
    assert [(sent.at_s, sent.sent_s, sent.shift_c) for sent in fleet.as_scenario().commands] == [
        (70, 60, 0.5)
    ]
    before_c = fleet.temperatures_c
    fleet.advance("2h")
    assert (fleet.temperatures_c - before_c).mean() == pytest.approx(0.5, abs=0.1)


def test_what_is_refused_leaves_the_fleet_as_it_was():
    fleet = Fleet(scenario([], 10, "1h"))
    fleet.advance("10min")
    for keys, cause in [
        ({"at": "8min"}, "at: 8min is in the past"),
        ({"at": "12min", "lead": "3min"}, "lead: .* use 2min or less"),
        ({"lead": "3s"}, "lead: .* inside a step"),
        ({"at": "1h"}, "past the end"),
        ({"scatter": True}, "needs firmware 2"),
        ({"widht": "1min"}, "did you mean 'width'"),
    ]:
        with pytest.raises(InputError, match=cause):
            fleet.send(**SP3 | keys)
    for duration, cause in [("3s", "multiple of 2s"), ("51min", "50min is left"), (60, "not a duration")]:
        with pytest.raises(InputError, match=cause):
            fleet.advance(duration)
    with pytest.raises(InputError, match="baseline=True"):
        _ = fleet.baseline_kw
    assert (fleet.time_s, fleet.as_scenario().commands) == (600, ())


def test_an_interrupted_fleet_gives_no_wrong_watts(monkeypatch):
    fleet = Fleet(scenario([], 10))

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Shard, "advance", interrupt)
        fleet.advance("1min")
    with pytest.raises(safepulse.SafepulseError, match="interrupted"):
        fleet.advance("1min")


@pytest.mark.parametrize("duplicate", [copy.copy, lambda fleet: pickle.loads(pickle.dumps(fleet))])
def test_a_copied_or_pickled_fleet_goes_on_alike_and_apart(every_plant, duplicate):
    fleet = Fleet(every_plant, baseline=True)
    fleet.send(**SP3, lead="12min")  # on the air, and not yet begun
    fleet.advance("10min")
    twin, shed = duplicate(fleet), duplicate(fleet)
    shed.send(**SP3)
    shed_kw, own_kw, twin_kw = (each.advance("30min") for each in (shed, fleet, twin))
    assert np.array_equal(own_kw, safepulse.run(fleet.as_scenario()).power_kw[150:600])
    assert np.array_equal(twin_kw, own_kw) and np.array_equal(twin.baseline_kw, fleet.baseline_kw)
    assert (len(fleet.commands), len(shed.commands)) == (1, 2) and not np.array_equal(shed_kw, own_kw)


def test_another_releases_pickle_is_refused(monkeypatch):
    pickled = pickle.dumps(Fleet(scenario([], 10)))
    monkeypatch.setattr("safepulse.running.stepping.version", lambda _: "99.0.0")
    with pytest.raises(InputError, match="was pickled by safepulse"):
        pickle.loads(pickled)


def test_a_write_to_a_fleet_is_refused_aloud():
    fleet = Fleet(scenario([], 10))
    for values in (fleet.relays, fleet.temperatures_c):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0
    for name in ("relays", "temperatures_c", "baseline_kw", "time_s", "step", "scenario"):
        with pytest.raises(AttributeError, match="send and advance"):
            setattr(fleet, name, 0)
