"""The sender, a real broker and the virtual board, across a power cut and a Wi-Fi drop."""

import time
from contextlib import contextmanager

import pytest
from paho.mqtt import client as paho

from safepulse_broker.embedded import embedded_broker
from safepulse_broker.keeper import Keeper
from safepulse_broker.rotation import rotate
from safepulse_broker.sender import Sender
from safepulse_broker.subscriber import Subscriber
from safepulse_device import command as cmd
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from safepulse_hardware.virtual.time_server import time_server
from support.firmware import UNIX_S, Terminal, frame, key, settings
from support.mosquitto import mosquitto
from support.thermostat import make_command
from support.tools import find_tool, wait_for

SHED, CANCEL = make_command(cmd.SP3, width_s=600), make_command(cmd.CANCEL)


@pytest.fixture
def key_path(tmp_path):
    (tmp_path / "private.pem").write_bytes(key().private_pem)
    (tmp_path / "private.pem").chmod(0o600)
    return tmp_path / "private.pem"


@pytest.fixture(params=["embedded", "mosquitto"])
def url(request, tmp_path):
    with embedded_broker() if request.param == "embedded" else mosquitto(tmp_path) as url:
        yield url


def port(url):
    return int(url.rpartition(":")[2])


def retained_sequences(url):
    client, topics = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client.on_message = lambda _client, _user, message: topics.append(message.topic)
    client.connect("127.0.0.1", port(url))
    client.subscribe("safepulse/#")
    for _ in range(10):
        client.loop(0.02)
    client.disconnect()
    return {int(topic.rpartition("-")[2]) for topic in topics}


@contextmanager
def running(tmp_path, url):
    find_tool("micropython")
    with time_server() as ntp_port:
        network = {"wifi_ssid": "home", "ntp_host": "127.0.0.1", "ntp_port": ntp_port}
        network |= {"broker_host": "127.0.0.1", "broker_port": port(url), "broker_tls": False}
        install_firmware(tmp_path / "flash", settings(**network))
        with VirtualBoard(tmp_path / "flash", temperature_c=20.25, speed=10) as board:
            terminal = Terminal(board)
            board.status = lambda: terminal.json("status")
            board.network = lambda: board.status()["network"] or {}
            wait_for(lambda: board.network().get("broker"))
            yield board


def test_the_broker_keeps_what_is_still_to_start_and_the_cancel_that_withdrew_the_rest(url, key_path):
    with Keeper(url, "test") as keeper:
        keeper.keep(frame(1, cmd.SP3, int(time.time()) - UNIX_S - 1_000, lead_s=10, width_s=60))
    with Sender(url, "test", key_path) as sender:
        sender.send(SHED, 0, 60)
        ahead = sender.send(SHED, 600, 60)
        wait_for(lambda: retained_sequences(url) == {ahead})
    with Sender(url, "test", key_path) as sender:
        sender.send(CANCEL, 0, 60)
        last = {sender.send(CANCEL, 0, 60), sender.send(SHED, 600, 60)}
        assert sender.warning is None
    wait_for(lambda: retained_sequences(url) == last)


def test_a_new_key_s_cancel_reaches_a_board_that_was_away_for_the_rotation(tmp_path, key_path):
    with mosquitto(tmp_path) as url, running(tmp_path, url) as board:
        with Sender(url, "test", key_path) as sender:
            sender.send(SHED, 3_000, 60)
        wait_for(lambda: board.status()["waiting"] == 1)
        board.set_wifi(False)
        wait_for(lambda: not board.network()["broker"])
        rotate(key_path, tmp_path / "new", url, "test")
        with Sender(url, "test", tmp_path / "new") as sender:
            sender.send(CANCEL, 0, 1)
        board.set_wifi(True)
        wait_for(lambda: board.status()["outcome"] == "withdrawn")


def test_a_board_learns_of_a_shed_after_a_power_cut_and_of_its_cancel_after_a_wifi_drop(
    url, tmp_path, key_path
):
    with running(tmp_path, url) as board, Sender(url, "test", key_path) as sender:
        sender.send(SHED, 3_000, 60)
        wait_for(lambda: board.status()["waiting"] == 1)
        board.cut_power()
        wait_for(lambda: board.status()["waiting"] == 1)
        assert board.network()["catches_up"]
        board.set_wifi(False)
        wait_for(lambda: not board.network()["broker"])
        sender.send(CANCEL, 0, 1)
        board.set_wifi(True)
        wait_for(lambda: board.status()["waiting"] == 0)
        assert (board.status()["outcome"], board.status()["events_today"]) == ("withdrawn", 0)


def test_an_access_list_without_the_side_topic_costs_only_a_warning(tmp_path, key_path):
    (tmp_path / "acl").write_text("topic safepulse/test/command\ntopic safepulse/test/key/#\n")
    with (
        mosquitto(tmp_path, f"acl_file {tmp_path / 'acl'}") as url,
        running(tmp_path, url) as board,
        Subscriber(url, "test") as listener,
        Sender(url, "test", key_path) as sender,
    ):
        sender.send(SHED, 3_000, 60)
        assert "safepulse/test/kept/#" in sender.warning
        assert listener.receive(5)
        wait_for(lambda: board.status()["waiting"] == 1)
