import socket
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest
from paho.mqtt import publish, subscribe

from safepulse_broker.address import parse_broker_url
from safepulse_broker.embedded import embedded_broker
from safepulse_broker.publisher import Publisher
from safepulse_broker.relay import relay_frames
from safepulse_broker.subscriber import Subscriber
from safepulse_device.errors import InputError, SafepulseError
from support.mosquitto import free_port, mosquitto
from support.tools import find_tool

CONNACK = b"\x20\x02\x00\x00"


@pytest.fixture(params=["amqtt", "mosquitto"])
def url(request, tmp_path):
    with embedded_broker() if request.param == "amqtt" else mosquitto(tmp_path) as url:
        yield url


@contextmanager
def scripted_broker(*replies):
    """Answers one client's packets with `replies`, then stays silent."""

    def serve():
        with server.accept()[0] as client:
            for reply in replies:
                client.recv(4096)
                client.sendall(reply)
            finished.wait()

    finished = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        finally:
            finished.set()


def test_more_frames_than_a_broker_queues_arrive_in_order(url):
    frames = [(number % 1_000).to_bytes(352) for number in range(1_200)]
    assert relay_frames(url, "north", frames) == frames


@pytest.mark.parametrize("frames", [[], [b"one", b"two"]])
def test_embedded_relay_is_quiet(frames, capfd, caplog):
    assert relay_frames("embedded", "north", frames) == frames
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def test_a_new_client_gets_no_retained_message_of_another_clients_topic(url):
    broker = {"hostname": "127.0.0.1", "port": int(url.rpartition(":")[2])}
    publish.multiple([(topic, topic, 1, True) for topic in ("state", "config")], **broker)
    for topic in ("state", "config"):
        stays_known = {"client_id": topic, "clean_session": False}
        assert subscribe.simple(topic, **broker, **stays_known).topic == topic


def test_strays_are_passed_on(url, monkeypatch):
    publish_all = Publisher.publish_all
    monkeypatch.setattr(Publisher, "publish_all", lambda self, ours: publish_all(self, [b"stray", *ours]))
    assert relay_frames(url, "north", [b"ours"]) == [b"stray", b"ours"]


def test_retained_and_other_fleets_messages_are_not_passed_on(url):
    with Publisher(url, "north") as north, Publisher(url, "south") as south:
        with Subscriber(url, "north") as witness:
            north._client.publish("safepulse/north/command", b"old", retain=True)
            assert witness.receive(5) == b"old"
        with Subscriber(url, "north") as subscriber:
            south.publish(b"south")
            north.publish(b"new")
            assert subscriber.receive(5) == b"new"
            assert subscriber.receive() is None


def test_a_restarted_broker_is_subscribed_to_again(tmp_path):
    port = free_port()
    subscriber = Subscriber(f"mqtt://127.0.0.1:{port}", "north")
    try:
        with mosquitto(tmp_path, port=port):
            subscriber.__enter__()
        with mosquitto(tmp_path, port=port) as url, Publisher(url, "north") as publisher:
            deadline_s = time.monotonic() + 15
            while (message := subscriber.receive(0.05)) is None and time.monotonic() < deadline_s:
                publisher.publish(b"again")
        assert message == b"again"
    finally:
        subscriber.close()


def test_an_unreachable_broker_is_named_even_with_no_frames():
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{unlistening.getsockname()[1]}"
        with pytest.raises(SafepulseError, match=f"{place} cannot be reached .Connection refused"):
            relay_frames(f"mqtt://{place}", "north", [])


@pytest.mark.parametrize(
    ("scheme", "replies", "cause"),
    [
        ("mqtt", [], "did not answer"),
        ("mqtts", [], "did not answer"),
        ("mqtt", [CONNACK], "did not answer"),
        ("mqtt", [CONNACK, b"\x90\x03\x00\x01\x80"], "refused the subscription"),
        ("mqtts", [b"not a TLS record"], "TLS handshake"),
    ],
)
def test_silent_and_refusing_brokers(scheme, replies, cause):
    timeout_s = 0.2 if cause == "did not answer" else 5
    with scripted_broker(*replies) as url, pytest.raises(SafepulseError, match=cause):
        relay_frames(url.replace("mqtt", scheme), "north", [], timeout_s=timeout_s)


def test_an_unconfirmed_frame_is_an_error():
    with scripted_broker(CONNACK) as url, Publisher(url, "north") as publisher:
        publisher.timeout_s = 0.1
        with pytest.raises(SafepulseError, match="did not confirm"):
            publisher.publish(b"frame")


def test_passwords_and_access_lists(tmp_path):
    passwords, access = tmp_path / "passwords", tmp_path / "access"
    subprocess.run([find_tool("mosquitto_passwd"), "-c", "-b", passwords, "op", "se/cret"], check=True)
    access.write_text("user op\ntopic safepulse/north/command\ntopic read safepulse/south/command\n")
    with mosquitto(tmp_path, f"allow_anonymous false\npassword_file {passwords}\nacl_file {access}") as url:
        operator = url.replace("//", "//op:se%2Fcret@")
        assert relay_frames(operator, "north", [b"frame"]) == [b"frame"]
        with pytest.raises(SafepulseError, match=r"1 frame.* never delivered"):
            relay_frames(operator, "south", [b"frame"], timeout_s=1)
        with pytest.raises(SafepulseError, match=r"refused the connection .Not authorized") as caught:
            relay_frames(url.replace("//", "//op:guess@"), "north", [])
        assert "guess" not in str(caught.value)


def test_tls_checks_the_authority_and_the_host(tmp_path):
    certificate, key = tmp_path / "broker.pem", tmp_path / "broker.key"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate]
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([find_tool("openssl"), *request, *names], check=True, capture_output=True)
    with mosquitto(tmp_path, f"certfile {certificate}\nkeyfile {key}") as plain:
        secure = plain.replace("mqtt", "mqtts")
        trusted = f"{secure}?ca={certificate}"
        assert relay_frames(trusted, "north", [b"frame"]) == [b"frame"]
        for url, kind, cause in [
            (secure, SafepulseError, "not trusted"),
            (trusted.replace("127.0.0.1", "localhost"), SafepulseError, "not trusted .Hostname mismatch"),
            (plain, SafepulseError, "mqtts://"),
            (f"{secure}?ca={key}", InputError, "holds no certificate"),
            (f"{secure}?ca={tmp_path}/absent", InputError, "No such file"),
        ]:
            with pytest.raises(kind, match=cause):
                relay_frames(url, "north", [])


def test_the_embedded_broker_names_a_busy_port():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(SafepulseError, match="already in use"),
        embedded_broker(taken.getsockname()[1]),
    ):
        pass


def test_ctrl_c_stops_the_embedded_broker_with_a_client_connected():
    with socket.socket() as idle, pytest.raises(KeyboardInterrupt), embedded_broker() as url:
        idle.connect(("127.0.0.1", parse_broker_url(url).port))
        assert relay_frames(url, "north", [b"frame"]) == [b"frame"]
        raise KeyboardInterrupt
    assert "broker" not in [thread.name for thread in threading.enumerate()]
