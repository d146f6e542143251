"""The sender, a real broker and the virtual board, across a power cut and a Wi-Fi drop."""

import random
import time
from contextlib import contextmanager

import pytest
from paho.mqtt import client as paho

from safepulse_broker.embedded import embedded_broker
from safepulse_broker.keeper import MOST_CANCELS, Keeper
from safepulse_broker.rotation import rotate
from safepulse_broker.sender import Sender
from safepulse_broker.subscriber import Subscriber
from safepulse_device import command as cmd
from safepulse_device.frame import pack_body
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


def retained_sequences(url, level="kept"):
    client, topics = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client.on_message = lambda _client, _user, message: topics.append(message.topic)
    client.connect("127.0.0.1", port(url))
    client.subscribe("safepulse/#")
    quiet = 0
    while quiet < 10:
        count = len(topics)
        client.loop(0.02)
        quiet = quiet + 1 if len(topics) == count else 0
    client.disconnect()
    return {int(topic.rpartition("-")[2]) for topic in topics if topic.split("/")[-2] == level}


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


def unsigned(sequence, command, ago_s, lead_s=0):
    """The keeper checks no signature."""
    issued_s = int(time.time()) - ago_s
    schedule = (sequence, issued_s, issued_s + lead_s, issued_s + lead_s + 60)
    return pack_body("test", bytes(4), schedule, command) + bytes(256)


def regulation(first, count):
    """Cancels of small cohorts, evenly over the last 20 hours. None covers another."""
    lows = random.Random(0).sample(range(1_000, 60_000), count)
    for number, low in enumerate(lows):
        cancel = make_command(cmd.CANCEL, low=low, high=low + 1_000)
        yield unsigned(first + number, cancel, 72_000 * (count - number) // count)


def test_a_day_of_regulation_leaves_a_bounded_number_of_cancels_and_all_that_are_needed(url):
    shift = {"shift_uc": 500_000, "hold_s": 86_400}
    early = [
        (make_command(cmd.SP3, low=0, high=10, width_s=600), 86_000),
        (make_command(cmd.CANCEL, low=0, high=10), 0),  # 2 withdraws it
        (make_command(cmd.SP2, low=20, high=40, **shift), 0),
        (make_command(cmd.CANCEL, low=20, high=30), 0),  # 4 ends half of that
        (make_command(cmd.SP2, low=50, high=60, **shift | {"hold_s": 600}), 0),
        (make_command(cmd.CANCEL, low=50, high=60), 0),  # 6 ends one that is long over
    ]
    for sequence, (command, lead_s) in enumerate(early, 1):
        with Keeper(url, "test") as keeper:  # as in separate runs of `send`
            keeper.keep(unsigned(sequence, command, 80_000 - sequence, lead_s))
    with Keeper(url, "test") as keeper:
        for data in regulation(10, 130):
            keeper.keep(data)
    wait_for(lambda: len(retained_sequences(url)) == MOST_CANCELS)
    assert retained_sequences(url) == {2, 4, *range(140 - MOST_CANCELS + 2, 140)}
    assert retained_sequences(url, "sent") == {1, 3}


def test_one_send_cuts_down_what_release_2_0_left_and_spares_its_wide_cancel(tmp_path):
    old = [unsigned(1, CANCEL, 80_000), unsigned(2, SHED, 79_000, 86_000), *regulation(3, 500)]
    with mosquitto(tmp_path) as url:
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.connect("127.0.0.1", port(url))
        client.loop_start()
        for sequence, data in enumerate(old, 1):
            topic = f"safepulse/test/kept/{int(time.time()) + 5_000}-{sequence}"
            client.publish(topic, data, qos=1, retain=True).wait_for_publish(5)
        client.disconnect()
        client.loop_stop()
        with Keeper(url, "test") as keeper:
            keeper.keep(unsigned(600, make_command(cmd.CANCEL, low=0, high=10), 0))
        wait_for(lambda: len(retained_sequences(url)) == MOST_CANCELS + 1)
        assert retained_sequences(url) >= {1, 2, 502, 600}


def test_a_cancel_outlasts_its_25_hours_while_the_shift_that_it_withdrew_could_be_running(url):
    with Keeper(url, "test") as keeper:
        shift = make_command(cmd.SP2, low=0, high=10, shift_uc=500_000, hold_s=86_400)
        keeper.keep(unsigned(1, shift, 100_000, 80_000))
        keeper.keep(unsigned(2, make_command(cmd.CANCEL, low=0, high=10), 99_000))
        keeper.keep(unsigned(3, make_command(cmd.CANCEL, low=20, high=30), 98_000))
    wait_for(lambda: retained_sequences(url) == {2})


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
        wait_for(lambda: board.network()["catches_up"])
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
