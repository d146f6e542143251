"""The whole firmware on the virtual board, against real Mosquitto."""

import json
import ssl
import zlib
from contextlib import ExitStack, contextmanager
from io import BytesIO
from types import SimpleNamespace

import pytest
from paho.mqtt import client as paho

from safepulse_broker.publisher import Publisher
from safepulse_device import command as cmd
from safepulse_device.signature import key_id
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support import servers
from support.certificates import Authority
from support.firmware import Terminal, frame, settings
from support.mosquitto import free_port, mosquitto
from support.tools import find_tool, wait_for

TOPIC = "safepulse/test/command"
SHED = {"protocol": cmd.SP3, "width_s": 3_600}


@contextmanager
def running(tmp_path, authority=None, **given):
    """A cooling thermostat in a room that is a little too warm, at ten times real speed."""
    find_tool("micropython")
    with servers.sntp_server() as ntp_port:
        network = {"wifi_ssid": "home", "ntp_host": "127.0.0.1", "ntp_port": ntp_port}
        if authority:
            network["broker_ca_file"] = "ca.der"
        install_firmware(tmp_path / "flash", settings(min_off_s=0, min_on_s=0, **network, **given))
        if authority:
            (tmp_path / "flash" / "ca.der").write_bytes(authority.der)
        with VirtualBoard(tmp_path / "flash", temperature_c=20.75, speed=10) as board:
            terminal = Terminal(board)
            board.status = lambda: terminal.json("status")
            board.network = lambda: board.status()["network"] or {}
            yield board


def plain(port):
    return {"broker_host": "127.0.0.1", "broker_port": port, "broker_tls": False}


def send(url, data):
    with Publisher(url, "test") as publisher:
        publisher.publish(data)


@contextmanager
def listening(port):
    """A client that keeps the latest payload of every topic in `seen`."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.seen = {}
    client.on_message = lambda _client, _data, message: client.seen.update({message.topic: message.payload})
    client.connect("127.0.0.1", port)
    client.subscribe("#")
    client.loop_start()
    try:
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


def tls_mosquitto(tmp_path, port, pem):
    return mosquitto(tmp_path, f"certfile {pem}\nkeyfile {pem}", port)


def test_the_board_obeys_a_signed_command_sent_through_mosquitto_over_tls(tmp_path):
    authority, port = Authority(), free_port()
    (tmp_path / "ca.pem").write_bytes(authority.pem)
    with (
        tls_mosquitto(tmp_path, port, authority.issue("localhost", tmp_path / "broker.pem")),
        running(tmp_path, authority, broker_host="localhost", broker_port=port) as board,
    ):
        wait_for(lambda: board.relay and board.network().get("broker"))
        board.set_temperature(19.25)  # ends the scattered run that follows a boot
        wait_for(lambda: not board.relay)
        board.set_temperature(20.75)
        wait_for(lambda: board.relay)
        board.set_temperature(20.25)  # inside the band, where only a command stops the equipment
        wait_for(lambda: board.status()["temperature_c"] == 20.25)
        url = f"mqtts://localhost:{port}?ca={tmp_path / 'ca.pem'}"
        send(url, bytes(100_000))
        send(url, frame(1, **SHED)[:-4] + b"fake")
        wait_for(lambda: board.status()["frames"] == {"forged": 1})
        assert board.relay
        send(url, frame(1, **SHED))
        wait_for(lambda: not board.relay)
        assert board.status()["event"] == "sp3"
        assert (board.network()["oversize"], board.network()["connections"]) == (1, 1)


@pytest.mark.parametrize(
    ("is_trusted", "name", "cause"),
    [(False, "localhost", "not correctly signed"), (True, "other.invalid", "does not match")],
)
def test_the_board_refuses_a_wrong_certificate(is_trusted, name, cause, tmp_path):
    authority, port = Authority(), free_port()
    pem = (authority if is_trusted else Authority()).issue(name, tmp_path / "broker.pem")
    with (
        tls_mosquitto(tmp_path, port, pem),
        running(tmp_path, authority, broker_host="localhost", broker_port=port) as board,
    ):
        assert cause in wait_for(lambda: board.network().get("errors", {}).get("broker"))
        wait_for(lambda: board.relay)
        assert board.network()["connections"] == 0
    assert "New client connected" not in (tmp_path / f"mosquitto-{port}.log").read_text()


def test_a_capture_shows_that_the_board_publishes_nothing_and_names_nobody(tmp_path):
    key_topic = b"safepulse/test/key/" + key_id(bytes.fromhex(settings()["public_key"])).hex().encode()
    authority, port, captured = Authority(), free_port(), bytearray()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(authority.issue("localhost", tmp_path / "proxy.pem"))
    with (
        mosquitto(tmp_path, port=port) as url,
        servers.recording_proxy(context, port, captured) as proxy_port,
        running(tmp_path, authority, broker_host="localhost", broker_port=proxy_port) as board,
    ):
        wait_for(lambda: board.network().get("broker"))
        send(url, frame(1, **SHED))
        wait_for(lambda: board.status()["sequence"] == 1)
        wait_for(lambda: captured.endswith(b"\xc0\x00"))
    stream, sent = BytesIO(captured), set()
    while stream.tell() < len(captured):
        sent.add(servers.read_packet(SimpleNamespace(recv=stream.read)))
    filters = b"\x00\x16" + TOPIC.encode() + b"\x00\x00\x1b" + key_topic + b"\x00"
    filters += b"\x00\x15safepulse/test/kept/+\x00"
    assert sent == {
        (servers.CONNECT, b"\x00\x04MQTT\x04\x02\x00\x3c\x00\x00"),  # a clean session; no will, no id
        (servers.SUBSCRIBE, b"\x00\x01" + filters),
        (servers.PINGREQ, b""),
    }


def test_the_next_broadcast_arrives_after_the_broker_restarts(tmp_path):
    port = free_port()
    with ExitStack() as first:
        first.enter_context(mosquitto(tmp_path, port=port))
        with running(tmp_path, **plain(port)) as board:
            wait_for(lambda: board.network().get("broker"))
            first.close()
            with mosquitto(tmp_path, port=port) as url:
                wait_for(lambda: board.network()["connections"] == 2)
                send(url, frame(1, **SHED))
                wait_for(lambda: board.status()["sequence"] == 1)
                assert board.boots == 1


def test_a_retained_command_is_not_applied_after_a_reboot(tmp_path):
    port = free_port()
    with (
        mosquitto(tmp_path, port=port),
        listening(port) as operator,
        running(tmp_path, **plain(port)) as board,
    ):
        wait_for(lambda: board.relay and board.network().get("broker"))
        operator.publish(TOPIC, frame(1, cmd.SP2, shift_uc=400_000, hold_s=3_600), retain=True)
        wait_for(lambda: board.status()["event"] == "sp2")
        board.cut_power()
        wait_for(lambda: board.network().get("broker"))
        operator.publish(TOPIC, b"queued behind the retained one")
        assert wait_for(lambda: board.status()["frames"]) == {"not-a-frame": 1}
        assert board.status()["event"] is None


def test_home_assistant_discovers_and_controls_the_thermostat(tmp_path):
    port = free_port()
    with mosquitto(tmp_path, port=port), listening(port) as home:
        chip = f"safepulse0200{zlib.crc32(bytes(tmp_path / 'flash')):08x}"
        base = f"safepulse-home/{chip}"

        def state():
            return json.loads(home.seen[f"{base}/state"])

        home.publish(f"{base}/mode/set", "off", qos=1, retain=True).wait_for_publish()
        with running(tmp_path, ha_host="127.0.0.1", ha_port=port, ha_name='Küche "1"') as board:
            wait_for(lambda: home.seen.get(f"{base}/availability") == b"online")
            climate, switch = (
                json.loads(home.seen[f"homeassistant/{platform}/{chip}/config"])
                for platform in ("climate", "switch")
            )
            assert (climate["modes"], climate["device"]["name"]) == (["off", "cool"], 'Küche "1"')

            def command(config, key, payload):
                home.publish(config[key].replace("~", config["~"]), payload)

            wait_for(lambda: state()["action"] == "cooling")  # the retained `off` was ignored
            for subject in ("current_temperature", "temperature_state", "mode_state", "action"):
                assert climate[f"{subject}_topic"] == "~/state"
                assert climate[f"{subject}_template"].strip("{ }").removeprefix("value_json.") in state()
            for good_c, bad in enumerate(["nan", "", "21.", "-", "1e3", "900", b"2\xff1", "2\x001"], 10):
                before_c = state()["setpoint_c"]
                command(climate, "temperature_command_topic", bad)
                wait_for(lambda: state()["refusal"])
                assert state()["setpoint_c"] == before_c
                command(climate, "temperature_command_topic", f"{good_c}.0")
                wait_for(lambda: not state()["refusal"])
                assert state()["setpoint_c"] == good_c
            command(switch, "command_topic", "ON")
            command(climate, "mode_command_topic", "off")
            wait_for(lambda: state()["action"] == "off" and not board.relay)
            assert state()["opted_out"] is board.status()["opted_out"] is True
        wait_for(lambda: home.seen[f"{base}/availability"] == b"offline")
