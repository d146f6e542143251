"""`hil --scenario`: a board as one home of a scenario."""

import json
import random

import pytest

import safepulse
from safepulse.boards.hil.scenario import choose_home, run_scenario
from safepulse.fleet.broadcasts import broadcast_table
from safepulse.fleet.home import Home
from safepulse.fleet.shard import Shard, Span
from safepulse.scenario.command import keys_taken_by
from safepulse_device import state as st
from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.firmware import alter_device
from support.fleets import cli_here
from support.tools import ROOT, find_tool

HOT_AFTERNOON = f"""
version = 1
start = "07-15 13:00"
duration = "4h"
step = "10s"
[[fleet]]
preset = "air-conditioner"
devices = 500
house = "two-node"
firmware = 2
weather = "{ROOT / "emulator/safepulse/scenario/examples/hot-day.csv"}"
[[command]]
at = "1h"
protocol = "ramp"
direction = "down"
shift_c = 1.5
within = "15min"
hold = "1h"
cohort = [0.7, 0.75]
"""


@pytest.fixture(scope="module")
def virtual():
    find_tool("micropython")
    with safepulse.Board("virtual") as board:
        yield board


@pytest.mark.parametrize("is_altered", [False, True])
def test_a_ramp_in_weather_passes_unless_the_controller_was_altered(is_altered, tmp_path, capsys):
    find_tool("micropython")
    (tmp_path / "hot.toml").write_text(HOT_AFTERNOON)
    install_firmware(tmp_path / "flash", {"equipment": "heat"})
    words = ("hil", "--scenario", tmp_path / "hot.toml", "--out", tmp_path / "out", "--port")
    if is_altered:
        alter_device(tmp_path / "flash", protocols=("drift * command[cmd.SHIFT_UC]", "drift * 1_000_000"))
    with VirtualBoard(tmp_path / "flash") as board:
        if is_altered:
            with pytest.raises(SafepulseError, match="failed"):
                cli_here(*words, board.port)
        else:
            cli_here(*words, board.port)
    summary = json.loads((tmp_path / "out/hil.json").read_text())
    [case] = summary["cases"]
    assert summary["passed"] != is_altered and case["name"].startswith("hot.toml, home ")
    assert 360 < case["steps"] < 720 if is_altered else case["steps"] == 1_440
    assert ("emulator's is not" in capsys.readouterr().out) == is_altered
    assert (tmp_path / "out/hil.png").read_bytes().startswith(b"\x89PNG")


def rough_scenario(seed):
    """Any equipment and step, with lost and late frames, and power cuts that commands fall into."""
    rng = random.Random(seed)
    step_s = rng.choice([5, 10, 30, 60])
    sizes = {"width": "5min", "shift_c": 0.6, "sp1_share": 0.5, "hold": "20min", "within": "10min"}
    commands = []
    for protocol in rng.choices(["cancel", "sp1", "sp2", "sp3", "hybrid", "ramp"], k=12):
        keys = sizes | {"direction": rng.choice(["down", "up"]), "scatter": rng.random() < 0.5}
        at_min = rng.randrange(0, 120, 5)
        times = {"at": f"{at_min}min", "lead": f"{min(at_min, rng.choice([0, 0, 1, 30]))}min"}
        commands.append(
            {"protocol": protocol, **times, **{key: keys[key] for key in keys_taken_by(protocol)}}
        )
    group = {"preset": rng.choice(["paper", "air-conditioner", "heat-pump", "water-heater", "refrigerator"])}
    group |= {"devices": 9, "firmware": rng.choice([1, 2]), "sensor_noise_c": rng.choice([0, 0.1])}
    return safepulse.load_scenario(
        {
            "duration": "2h",
            "step": f"{step_s}s",
            "seed": seed,
            "fleet": [group | {"name": "a"}, group | {"name": "b", "firmware": 2}],
            "command": commands,
            "channel": {"delay": "20s", "delay_spread": "30s", "loss": 0.1} if seed % 2 else {},
            "outage": [
                {"at": f"{rng.randrange(0, 100, 5)}min", "duration": "10min"} for _ in range(seed % 3)
            ],
        }
    )


@pytest.mark.parametrize(
    "seeds", [(0, 1, 2, 24, 79), pytest.param(range(6, 50), marks=pytest.mark.release)], ids=["few", "many"]
)
def test_a_sound_board_agrees_through_any_scenario(seeds, virtual):
    verdicts = {seed: run_scenario(virtual, rough_scenario(seed), "rough", seed % 18) for seed in seeds}
    assert {seed: verdict.failure for seed, verdict in verdicts.items() if verdict.failure} == {}
    assert sum(len(set(verdict.trace.board_relay)) == 2 for verdict in verdicts.values()) > len(seeds) / 2


def test_the_home_is_the_one_that_a_whole_run_has():
    scenario = rough_scenario(1)
    home, whole = Home(scenario, 9 + 6), Shard(scenario, Span(1, 0, 9))
    for _ in range(100):
        home.advance()
    whole.advance(100, broadcast_table(scenario.commands))
    assert home.temperature_c() == whole.temperature_c()[6]


def test_what_no_board_could_play_is_refused():
    with pytest.raises(InputError, match="boards refuse naive"):
        choose_home(safepulse.example("naive"), "naive.toml", None)
    with pytest.raises(InputError, match="has only 18 homes"):
        choose_home(rough_scenario(0), "rough", 19)


def lived_in_scenario(seed):
    """A night on which the clocks change, with a shed that owners tire of, and a power cut in a recovery."""
    rng = random.Random(seed)
    group = {
        "preset": rng.choice(["air-conditioner", "heat-pump"]),
        "devices": 9,
        "firmware": 3,
        "schedule": "00:30=2, 03:20=0, 04:10=1",
        "recovery": rng.choice(["0s", "1h", "3h"]),
        "schedule_spread": rng.choice(["0s", "10min"]),
        "time_zone": "Europe/Berlin",
        "overrides_per_c_h": 5,
    }
    shed = {"protocol": rng.choice(["sp2", "ramp"]), "direction": "down", "shift_c": 1.5, "hold": "90min"}
    shed |= {"within": "10min"} if shed["protocol"] == "ramp" else {}
    return safepulse.load_scenario(
        {
            "start": rng.choice(["2027-03-28 00:00", "2027-10-31 00:00"]),
            "duration": "5h",
            "step": "30s",
            "seed": seed,
            "fleet": [group],
            "command": [shed | {"at": at} for at in ("10min", "80min", "200min")],
            "outage": [{"at": f"{rng.randrange(60, 200, 5)}min", "duration": "10min"}],
        }
    )


@pytest.mark.parametrize(
    "seeds", [(0, 1), pytest.param(range(2, 22), marks=pytest.mark.release)], ids=["few", "many"]
)
def test_a_board_agrees_through_a_schedule_overrides_and_a_change_of_the_clocks(seeds, virtual):
    failures, overrides = {}, 0
    for seed in seeds:
        scenario = lived_in_scenario(seed)
        failures[seed] = run_scenario(virtual, scenario, "lived in", seed % 9).failure
        home, setpoints_uc = Home(scenario, seed % 9), set()
        for _ in range(scenario.duration_s // scenario.step_s):
            home.advance()
            setpoints_uc.add(home.state[st.SETPOINT_UC])
        assert len(setpoints_uc) > 1
        overrides += home.overrides
    assert {seed: failure for seed, failure in failures.items() if failure} == {}
    assert overrides >= len(seeds) / 2


@pytest.mark.parametrize(
    "given", [{"schedule": "06:00=0", "time_zone": "UTC"}, {"equipment": "both", "cool_pin": 27}]
)
def test_an_older_firmware_is_not_played_with_what_it_never_had(given, virtual):
    with pytest.raises(InputError, match="needs firmware 3"):
        virtual.start_test(firmware=2, **given)
