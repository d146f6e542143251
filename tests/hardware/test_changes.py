"""What a flash says that it changes, an upgrade that changes nothing, and a change to one setting."""

import json
import shutil

import pytest

from safepulse.boards import changes
from safepulse.scenario.schedule import for_a_board
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.settings import validate
from safepulse_hardware import flashing
from safepulse_hardware.held import Held
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.firmware import alter_device
from support.fleets import cli_here
from support.tools import ROOT, find_tool

V1_BOARD = ROOT / "tests/compatibility/v1/board"
ONLINE = json.loads((V1_BOARD / "settings.json").read_text()) | {
    "wifi_ssid": "home",
    "wifi_password": "horse",
    "ntp_host": "127.0.0.1",
    "broker_host": "127.0.0.1",
    "broker_ca_file": flashing.CA_FILE,
}


def test_an_old_board_is_upgraded_then_changed_then_flashed_with_less(tmp_path, monkeypatch, capsys):
    find_tool("micropython")
    monkeypatch.setattr(flashing, "_GREETING_S", 0.3)
    folder = shutil.copytree(V1_BOARD, tmp_path / "flash")
    old = ONLINE | {"ntp_host": None, "broker_host": None}
    (folder / "settings.json").write_text(json.dumps(old))
    (folder / flashing.CA_FILE).write_bytes(b"root")
    kept = {path: path.read_bytes() for path in folder.iterdir() if path.name != "settings.json"}
    with VirtualBoard(folder) as board:
        assert not changes.upgrade(board.port, None, print)["changes"]
        changes.change_setting(board.port, "wifi_password", "00123456", print)
        now = json.loads((folder / "settings.json").read_text())
        assert now == validate(old | {"wifi_password": "00123456"})
        assert {path: path.read_bytes() for path in kept} == kept
        less = flashing.Installation(validate({"equipment": "cool", "min_off_s": 180}))
        flashing.flash(board.port, less, say=print)
    said = capsys.readouterr().out.splitlines()
    assert [line for line in said if line.startswith(("Upgrades", "Changes", "Drops", "Sets"))] == [
        "Upgrades the board's firmware to this release's",
        "Changes wifi_password",
        "Drops public_key, which was the operator's key fe3d7d6a",
        'Drops wifi_ssid, which was "home"',
        "Drops wifi_password",
        "Drops broker_ca_file, which was the root certificate with SHA-256 4813494d",
        'Changes min_off from "5min" to "3min"',
    ]
    assert not (folder / flashing.CA_FILE).exists()


@pytest.fixture
def change(monkeypatch):
    def change(old, key, text, records=()):
        chosen = []

        def flash_chosen(port, choose, *_):
            chosen.append(choose(Held("1", dict(records), old and validate(old), b"root")))
            return {"changes": ()}

        monkeypatch.setattr(changes, "flash_chosen", flash_chosen)
        changes.change_setting("port", key, text, print)
        return chosen[0].settings

    return change


@pytest.mark.parametrize(
    ("old", "key", "text", "wanted"),
    [
        ({}, "min_off", "3min", {"min_off_s": 180}),
        ({}, "relay_active_low", "true", {"relay_active_low": True}),
        ({}, "equipment", "heat", {"equipment": "heat", "mode": "heat"}),
        ({}, "broker_tls", "false", {"broker_tls": False, "broker_port": 1883}),
        ({"broker_port": 9000}, "broker_tls", "false", {"broker_tls": False, "broker_port": 9000}),
        ({"sensor": "simulated", "led_pin": 5}, "sensor", "SHT4x", {"sensor": "sht4x"}),
        ({"min_on_s": 7}, "min_on", None, {}),
    ],
)
def test_keys_that_hang_together_change_together(change, old, key, text, wanted):
    assert change(ONLINE | old, key, text) == validate(ONLINE | wanted)


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("wifi_ssid", None, "remove wifi_password first"),
        ("public_key", None, "remove broker_host first"),
        ("broker_ca_file", None, "remove broker_host first"),
        ("ha_password", "x", "set ha_user first"),
        ("led", "low", "change sensor first"),
        ("min_off", "2h", "min_off: use at most 3600s"),
        ("position", "1", "no setting 'position'"),
    ],
)
def test_a_change_that_does_not_fit_names_its_mend(change, key, text, cause):
    with pytest.raises(InputError, match=cause):
        change(ONLINE, key, text)


def test_a_misspelled_key_is_named_before_its_value_is_asked_for():
    with pytest.raises(InputError, match="did you mean 'wifi_password'"):
        cli_here("board", "set", "wifi_pasword", "--port", "port")


@pytest.mark.parametrize(("records", "cause"), [({}, "no settings"), ({"settings.json": b"{"}, "damaged")])
def test_a_board_without_settings_has_none_to_keep(change, records, cause):
    with pytest.raises(InputError, match=cause):
        change({}, "min_on", "1min", records)


HEAT_PUMP = {"equipment": "heat-pump", "valve_pin": 27, "valve_on": "cool"}


@pytest.mark.parametrize(
    ("old", "key", "text"),
    [
        (HEAT_PUMP, "equipment", "heat"),
        (HEAT_PUMP, "valve_pin", None),
        ({"equipment": "heat"}, "equipment", "both"),
        ({"equipment": "heat"}, "cool_pin", "27"),
    ],
)
def test_keys_that_can_only_change_together_are_sent_to_a_settings_file(change, old, key, text):
    with pytest.raises(InputError, match="change together, so flash it with a settings file"):
        change(old, key, text)


@pytest.mark.parametrize("key", ["wifi_ssid", "ntp_host"])
def test_a_change_that_takes_a_schedules_clock_away_is_warned_of(change, key, capsys):
    online = {"equipment": "heat", "wifi_ssid": "home", "ntp_host": "127.0.0.1"}
    change(for_a_board(online | {"schedule": "06:00=0", "time_zone": "UTC"}, "test"), key, None)
    assert "will not follow its schedule" in capsys.readouterr().out


def test_an_older_board_that_is_asked_to_skip_is_sent_to_the_upgrade(tmp_path):
    find_tool("micropython")
    install_firmware(tmp_path, {"equipment": "heat"})
    alter_device(tmp_path, firmware=('VERSION = "3.', 'VERSION = "2.'))
    with VirtualBoard(tmp_path) as board, pytest.raises(SafepulseError, match=r"cannot skip.*--upgrade"):
        cli_here("board", "skip", "on", "--port", board.port)
