"""Handing a fleet over to a new key."""

import errno
import os
import shutil
import stat
from contextlib import contextmanager
from pathlib import Path

import pytest

from safepulse.dispatch.journal import Journal
from safepulse_broker import keys, rotation
from safepulse_broker.embedded import embedded_broker
from safepulse_broker.listener import Listener
from safepulse_broker.rotation import rotate
from safepulse_broker.sender import Sender
from safepulse_broker.subscriber import Subscriber
from safepulse_device import command as cmd
from safepulse_device import handover
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from safepulse_hardware.link import Link
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from safepulse_hardware.virtual.time_server import time_server
from support.fleets import cli
from support.mosquitto import free_port, mosquitto
from support.thermostat import make_command
from support.tools import find_tool, wait_for

OLD, NEW, OTHER = (keys.OperatorKey.generate() for _ in range(3))


def handing(old, new_modulus, fleet="default", signer=None):
    body = handover.header(fleet, old.modulus) + new_modulus
    return body + (signer or old).sign(body)


def board_with(key, files):
    return Thermostat(validate({"equipment": "cool", "public_key": key.modulus.hex()}), files)


@pytest.mark.release
@pytest.mark.wall_clock
def test_a_board_that_was_away_follows_two_rotations(tmp_path):
    find_tool("micropython")
    first, port = keys.create_key_folder(tmp_path / "k1"), free_port()
    with mosquitto(tmp_path, port=port) as url, time_server() as ntp_port:
        assert cli("keys", "rotate", tmp_path / "k1", tmp_path / "k2", "--broker", url).returncode == 0
        third = rotate(tmp_path / "k2", tmp_path / "k3", url, "default")
        network = {"wifi_ssid": "home", "ntp_host": "127.0.0.1", "ntp_port": ntp_port, "broker_tls": False}
        network |= {"broker_host": "127.0.0.1", "broker_port": port, "public_key": first.modulus.hex()}
        install_firmware(tmp_path / "flash", {"equipment": "cool", **network})
        with VirtualBoard(tmp_path / "flash", speed=5) as board, Link(board.port) as link:
            wait_for(lambda: link.status()["key_id"] == third.id.hex() and link.status()["network"]["broker"])
            wait_for(lambda: link.status()["temperature_c"])
            with Sender(url, "default", tmp_path / "k3") as sender:
                sender.send(make_command(cmd.SP3, width_s=600), 0, 3600)
            wait_for(lambda: link.status()["event"] == "sp3")


def test_a_backup_of_a_retired_key_neither_forks_the_fleet_nor_passes_for_sent(tmp_path):
    keys.create_key_folder(tmp_path / "old")
    backup = shutil.copytree(tmp_path / "old", tmp_path / "backup")
    with mosquitto(tmp_path) as url:
        retired = f"handed over to key {rotate(tmp_path / 'old', tmp_path / 'new', url, 'default').id.hex()}"
        with pytest.raises(InputError, match=retired):
            rotate(backup, tmp_path / "fork", url, "default")
        with pytest.raises(InputError, match=retired), Sender(url, "default", backup) as sender:
            sender.send(make_command(cmd.SP1), 0, 60)
    assert not (tmp_path / "fork").exists()


def test_a_chain_can_be_published_again_but_not_forked(tmp_path):
    first = keys.create_key_folder(tmp_path / "k1")
    with mosquitto(tmp_path) as url:
        rotate(tmp_path / "k1", tmp_path / "k2", url, "default")
        third = rotate(tmp_path / "k2", tmp_path / "k3", url, "default")
        with pytest.raises(InputError, match="handed over to another key already"):
            rotate(tmp_path / "k1", tmp_path / "k4", url, "default")
        with pytest.raises(InputError, match="a key that this fleet has had"):
            rotate(tmp_path / "k3", tmp_path / "k1", url, "default")
        with pytest.raises(InputError, match="handed over to a newer key"):
            Sender(url, "default", tmp_path / "k2")
    with mosquitto(tmp_path) as forgetful:
        assert rotate(tmp_path / "k2", tmp_path / "k3", forgetful, "default").id == third.id
        with Subscriber(forgetful, "default", with_handovers=True) as fleet:
            links = [fleet.receive(5), fleet.receive(5)]
    for order in (links, links[::-1]):
        listener = Listener("default", first.modulus)
        assert "handed-over" in [listener.judge(link) for link in order]
        assert listener.modulus == third.modulus


@pytest.mark.parametrize(
    "data",
    [
        handing(OLD, NEW.modulus, signer=OTHER),
        handing(OTHER, NEW.modulus),
        handing(OLD, NEW.modulus, fleet="other"),
        handing(OLD, bytes(256)),
        handing(OLD, OLD.modulus),
        handing(OLD, NEW.modulus)[:-1],
        b"",
    ],
    ids=["forged", "foreign", "other fleet", "no key", "same key", "cut", "empty"],
)
def test_a_wrong_handover_changes_nothing(data):
    files = {}
    board = board_with(OLD, files)
    assert (board.hand_over(data), board.key_id, files) == (False, OLD.id.hex(), {})


def test_a_new_key_outlasts_a_reboot_and_a_reflash_but_not_a_flash_with_another():
    files = {}
    assert board_with(OLD, files).hand_over(handing(OLD, NEW.modulus))
    rebooted = board_with(OLD, files)
    assert rebooted.key_id == NEW.id.hex()
    assert not rebooted.hand_over(handing(OLD, OTHER.modulus))
    assert board_with(OTHER, files).key_id == OTHER.id.hex()


def files_in(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")


@contextmanager
def disk_full_after(writes, monkeypatch):
    left, fsync = [writes], os.fsync

    def failing(descriptor):
        left[0] -= stat.S_ISREG(os.fstat(descriptor).st_mode)
        if left[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(SafepulseError, match="No space left on device"):
        patch.setattr(os, "fsync", failing)
        yield


def test_a_full_disk_at_any_write_leaves_nothing_and_a_retry_takes_the_journal_along(tmp_path, monkeypatch):
    old, new = tmp_path / "old", tmp_path / "new"
    monkeypatch.setattr(rotation, "_RETAINED_WAIT_S", 0)
    for writes in range(2):
        with disk_full_after(writes, monkeypatch):
            OLD.save(old)
        assert files_in(tmp_path) == []
    OLD.save(old)
    shutil.copy(Path(__file__).parents[1] / "compatibility" / "v2" / "default.journal", old)
    monkeypatch.setattr(keys.OperatorKey, "generate", lambda: NEW)
    with embedded_broker() as url:
        for writes in range(6):
            with disk_full_after(writes, monkeypatch):
                rotate(old, new, url, "default")
            assert (files_in(old), files_in(new)) == (["default.journal", "private.pem", "public.pem"], [])
        rotate(old, new, url, "default")
    with Journal.beside_key(new, "default") as journal:
        assert journal.counts(journal.last_play)["sent"] == 7


def test_the_empty_files_of_release_1_0_block_nothing(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir()
    (old / "private.pem").touch()
    key = keys.create_key_folder(old)
    (old / "public.pem").write_bytes(b"")
    assert keys.create_key_folder(old).modulus == keys.load_public_modulus(old) == key.modulus
    NEW.save(new)
    (old / "handovers").mkdir()
    (old / "handovers" / f"default.{key.id.hex()}.bin").touch()
    with embedded_broker() as url:
        with Sender(url, "default", old) as sender:
            sender.send(make_command(cmd.SP1), 0, 60)
        assert rotate(old, new, url, "default").id == NEW.id


def test_a_key_whose_handover_never_reached_the_broker_does_not_pass_for_known(tmp_path, monkeypatch):
    def fail(*_):
        raise SafepulseError("gone")

    OLD.save(tmp_path / "old")
    with embedded_broker() as url:
        with monkeypatch.context() as patch, pytest.raises(SafepulseError, match="gone"):
            patch.setattr(rotation.Publisher, "publish_retained", fail)
            rotate(tmp_path / "old", tmp_path / "new", url, "default")
        with pytest.raises(InputError, match="did not finish"):
            Sender(url, "default", tmp_path / "new")
        rotate(tmp_path / "old", tmp_path / "new", url, "default")
        with Sender(url, "default", tmp_path / "new") as sender:
            assert sender.send(make_command(cmd.SP1), 0, 60)


@pytest.mark.parametrize("is_embedded", [True, False])
def test_a_copy_of_a_retired_key_publishes_nothing(tmp_path, is_embedded):
    for name in ("old", "copy"):
        OLD.save(tmp_path / name)
    with (
        embedded_broker() if is_embedded else mosquitto(tmp_path) as url,
        Subscriber(url, "default") as fleet,
    ):
        with Sender(url, "default", tmp_path / "copy") as connected_before:
            rotate(tmp_path / "old", tmp_path / "new", url, "default")
            wait_for(connected_before._echo._messages.qsize)
            with pytest.raises(InputError, match="handed over"):
                connected_before.send(make_command(cmd.SP1), 0, 60)
        for _ in range(5):
            with (
                pytest.raises(InputError, match="handed over"),
                Sender(url, "default", tmp_path / "copy") as copy,
            ):
                copy.send(make_command(cmd.SP1), 0, 60)
        assert fleet.receive(0.1) is None
