"""One sample of everything that a release stores or sends. Add samples here, and never change one."""

import json
import shutil
from pathlib import Path

import pytest

import safepulse
from safepulse.boards.settings_file import load_installation
from safepulse.fleet.workers import Workers
from safepulse.report.sweep_files import save_sweep
from safepulse.running import sweep
from safepulse.scenario.files import load_plan
from safepulse.scenario.variants import vary
from safepulse_broker.keys import load_public_modulus
from safepulse_broker.listener import Listener
from safepulse_broker.sender import reserve_sequence
from safepulse_device import lines, receiver
from safepulse_device.settings import validate
from safepulse_device.storage import Flash
from safepulse_device.thermostat import Thermostat
from support.dispatching import stopped_at
from support.stored import SENT_UNIX_S, V1, V2, assert_same_power, interface, key_paths


def test_a_scenario_with_scattering_gives_the_power_that_it_gave(tmp_path):
    assert_same_power(safepulse.load_scenario(V2 / "scatter.toml"), V2 / "scatter-power.csv", tmp_path)


@pytest.mark.parametrize(
    ("name", "fields"),
    [("scatter", [259, 0, 0, 65_536, 180, 0, 0, 0]), ("ramp", [7, 0, 0, 65_536, 900, 2_000_000, 0, 10_800])],
)
def test_a_version_2_command_frame(name, fields):
    decoder = receiver.Receiver("default", load_public_modulus(V2 / f"{name}-public-key.txt"))
    assert decoder.accept((V2 / f"{name}-command.bin").read_bytes(), SENT_UNIX_S) == receiver.ACCEPTED
    assert list(decoder.command) == fields


def test_a_scenario_gives_the_results_that_it_gave(tmp_path, monkeypatch):
    scenario = safepulse.load_scenario(V1 / "scenario.toml")
    assert_same_power(scenario, V1 / "power.csv", tmp_path)
    stored, fresh = (json.loads((folder / "summary.json").read_text()) for folder in (V1, tmp_path))
    assert key_paths(stored) <= key_paths(fresh)
    monkeypatch.chdir(V1)
    assert safepulse.load_scenario(stored["scenario"]).to_dict() == scenario.to_dict()
    assert load_plan(V1 / "plan.toml").commands == scenario.commands


def test_a_version_2_plan_keeps_its_clock_and_can_be_wound_down():
    plan = load_plan(V2 / "plan.toml")
    assert (plan.clock.spell(plan.goal.time_s[0]), plan.goal.rebound_kw) == ("15:00", 3000)
    assert any(c.protocol == "cancel" and c.rested_s for c in stopped_at(plan, 4200))


def test_a_sweep_keeps_its_columns(tmp_path):
    key, variants = vary(
        safepulse.load_scenario(V1 / "scenario.toml").replace(devices=100), "channel.loss=0,0.5"
    )
    with Workers() as workers:
        save_sweep(key, sweep.sweep(variants, 2, workers), tmp_path)
    for name in ("sweep.csv", "runs.csv"):
        assert (tmp_path / name).read_text().startswith((V1 / name).read_text().splitlines()[0])
    then, now = (json.loads((folder / "sweep.json").read_text()) for folder in (V1, tmp_path))
    assert now | then == now


def test_a_key_a_handover_and_a_command_frame():
    listener = Listener("default", load_public_modulus(V1 / "public-key.txt"))
    assert listener.judge((V1 / "handover.bin").read_bytes()) == "handed-over"
    assert listener.receiver.accept((V1 / "command.bin").read_bytes(), SENT_UNIX_S) == receiver.ACCEPTED
    assert list(listener.receiver.command) == [4, 0, 0, 32_768, 0, 900_000, 3600, 3600]


def test_a_boards_files(monkeypatch):
    monkeypatch.chdir(V1 / "board")
    board = Thermostat(validate(Flash().get("settings.json")), Flash())
    assert (board.problem, board.status()["setpoint_c"], board.status()["opted_out"]) == (None, 22.5, True)
    assert board.receive((V1 / "command.bin").read_bytes(), SENT_UNIX_S) == receiver.REPLAYED


def test_the_hosts_files_and_a_serial_line(tmp_path):
    assert load_installation(V1 / "board.toml").settings["min_off_s"] == 240
    assert reserve_sequence(Path(shutil.copy(V1 / "private.pem.sequence", tmp_path))) == 9 * 10**15 + 1
    assert lines.decode(lines.REQUEST, (V1 / "request.txt").read_bytes()) == (7, "setpoint 21.5")


@pytest.mark.parametrize("release", [V1, V2], ids=["v1", "v2"])
def test_every_flag_public_name_and_parameter_is_still_there(release):
    assert set((release / "interface.txt").read_text().splitlines()) - set(interface()) == set()


def test_settings_with_a_frost_floor_and_an_offset():
    stored = validate(json.loads((V2 / "settings.json").read_text()))
    assert load_installation(V2 / "board.toml").settings == stored
    board = Thermostat(stored, {})
    assert [board.step(now_s, 5_500_000, 0) for now_s in (400, 402)] == [0, 1]
    assert (board.status()["mode"], board.status()["temperature_c"]) == ("off", 5)
