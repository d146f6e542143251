"""Keys, the sender, the ready Mosquitto configuration, and the commands around them."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from safepulse.dispatch.broadcasting import Broadcaster
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.outbox import OvertakenError, StaleError
from safepulse.scenario.command import Command
from safepulse_broker import keys, sender
from safepulse_broker.embedded import embedded_broker
from safepulse_broker.listener import Listener
from safepulse_broker.sender import Sender
from safepulse_broker.subscriber import Subscriber
from safepulse_device import command as cmd
from safepulse_device.errors import InputError, SafepulseError
from support.clock import OwnClock
from support.fleets import cli, cli_here
from support.mosquitto import free_port, mosquitto, running_mosquitto
from support.thermostat import make_command

SP1 = make_command(cmd.SP1)


@pytest.fixture
def key(tmp_path):
    keys.create_key_folder(tmp_path / "key")
    return tmp_path / "key"


@contextmanager
def started(*arguments):
    words = [sys.executable, "-m", "safepulse", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_new_key_is_private_and_never_overwritten(tmp_path):
    made = cli("keys", "new", tmp_path)
    private = (tmp_path / "private.pem").read_bytes()
    assert (tmp_path / "private.pem").stat().st_mode & 0o777 == 0o600
    again = cli("keys", "new", tmp_path)
    assert (again.returncode, (tmp_path / "private.pem").read_bytes()) == (2, private)
    assert "never overwritten" in again.stderr
    key_id = keys.load_private_key(tmp_path).id.hex()
    assert key_id in made.stdout
    assert cli("keys", "show", tmp_path).stdout.startswith(f"key {key_id},")
    assert keys.load_public_modulus(tmp_path / "public.pem") == keys.load_private_key(tmp_path).modulus


def test_wrong_key_files_are_named(key, tmp_path):
    def saved(bits, protection):
        private = rsa.generate_private_key(65_537, bits)
        form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
        (tmp_path / "k.pem").write_bytes(private.private_bytes(*form, protection))
        return tmp_path / "k.pem"

    with pytest.raises(InputError, match=r"k\.pem: thermostats cannot check this key"):
        keys.load_private_key(saved(1024, serialization.NoEncryption()))
    with pytest.raises(InputError, match="is encrypted"):
        keys.load_private_key(saved(1024, serialization.BestAvailableEncryption(b"words")))
    with pytest.raises(InputError, match="not a private key"):
        keys.load_private_key(key / "public.pem")
    (tmp_path / "k.pem").write_bytes((key / "private.pem").read_text().replace("\n", "\r\n").encode("utf-16"))
    assert keys.load_private_key(tmp_path / "k.pem").id == keys.load_private_key(key).id


def test_frames_of_several_senders_at_once_all_arrive_in_order(key, tmp_path, monkeypatch):
    monkeypatch.setattr(
        sender.time, "time_ns", lambda: 5000
    )  # a stuck clock leaves only the lock and the record

    def send_ten(url):
        with Sender(url, "default", key) as one:
            return [one.send(SP1, 0, 60) for _ in range(10)]

    listener = Listener("default", keys.load_public_modulus(key))
    with mosquitto(tmp_path) as url, Subscriber(url, "default") as fleet, ThreadPoolExecutor(3) as pool:
        sequences = [number for ten in pool.map(send_ten, [url] * 3) for number in ten]
        verdicts = [listener.judge(fleet.receive(5)) for _ in range(30)]
    assert sorted(sequences) == list(range(5, 35))
    assert verdicts == ["accepted"] * 30


def test_no_sequence_is_used_again_after_a_crash_a_lost_record_or_a_clock_set_back(tmp_path, monkeypatch):
    record = tmp_path / "sequence"
    numbers = [sender.reserve_sequence(record)]
    for damage in (
        record.unlink,
        lambda: record.write_text("{"),
        lambda: record.write_text(""),
    ):
        damage()
        numbers.append(sender.reserve_sequence(record))
    monkeypatch.setattr(sender.time, "time_ns", lambda: 0)
    numbers.append(sender.reserve_sequence(record))
    assert numbers == sorted(set(numbers))


def test_under_the_ready_configuration_only_the_operator_publishes(key, tmp_path, monkeypatch):
    port, folder = free_port(), tmp_path / "mosquitto"
    written = cli("broker", "--mosquitto", folder, "--port", port)
    passwords = {
        user: (folder / f"{user}.password").read_text().strip() for user in ("operator", "thermostat")
    }
    assert not any(password in written.stdout for password in passwords.values())
    assert (folder / "operator.password").stat().st_mode & 0o777 == 0o600
    assert f"listener {port} 127.0.0.1" in (folder / "mosquitto.conf").read_text()
    assert cli("broker", "--mosquitto", folder).returncode == 2

    def url(login):
        return f"mqtts://{login}localhost:{port}?ca={folder / 'ca.pem'}"

    thermostat = url(f"thermostat:{passwords['thermostat']}@")
    with running_mosquitto(folder / "mosquitto.conf"), Subscriber(thermostat, "default") as fleet:
        with Sender(thermostat, "default", key) as home:
            home._echo.timeout_s = 0.5
            with pytest.raises(SafepulseError, match="did not pass it on"):
                home.send(SP1, 0, 60)
        assert fleet.receive() is None
        with pytest.raises(SafepulseError, match="refused the connection"), Subscriber(url(""), "default"):
            pass
        monkeypatch.setenv("SAFEPULSE_BROKER_PASSWORD", passwords["operator"])
        with Sender(url("operator@"), "default", key) as operator:
            operator.send(SP1, 0, 60)
        assert Listener("default", keys.load_public_modulus(key)).judge(fleet.receive(5)) == "accepted"


def test_broker_send_and_listen_from_three_terminals(key):
    with started("broker", "--port", 0) as broker:
        url = broker.stdout.readline().split()[2].rstrip(".")
        with started("listen", "--broker", url, "--public-key", key, "--count", 1) as listen:
            assert "Listening" in listen.stderr.readline()
            flags = ["--direction", "up", "--shift-c", 0.9, "--sp1-share", 0.3, "--cohort", 0, 0.5]
            sent = cli("send", "hybrid", *flags, "--broker", url, "--key", key / "private.pem")
            assert "the broker passed on frame" in sent.stdout
            words = "accepted: hybrid up, 0.9 °C for 4h, 30% on SP-1, cohort 0–0.5; starts 20"
            assert listen.communicate(timeout=30)[0].startswith(words)
        broker.send_signal(signal.SIGTERM)
        assert broker.wait(30) == 0


def test_a_plan_is_sent_in_order_and_not_before_its_time(key, tmp_path, monkeypatch):
    plan = tmp_path / "plan.toml"
    plan.write_text(
        '[[command]]\nat = "1min"\nprotocol = "cancel"\n'
        '[[command]]\nat = "0s"\nprotocol = "sp1"\ndirection = "up"'
    )
    listener, heard = Listener("default", keys.load_public_modulus(key)), []
    with embedded_broker() as url, Subscriber(url, "default") as fleet:
        before_s = OwnClock(monkeypatch).unix_s
        cli_here("send", "--plan", plan, "--speed", 40, "--broker", url, "--key", key)
        for _ in range(2):
            assert listener.judge(fleet.receive(5)) == "accepted"
            heard.append((listener.receiver.command[cmd.PROTOCOL], listener.receiver.sequence))
    assert [protocol for protocol, _ in heard] == [cmd.SP1, cmd.CANCEL]
    assert 1.5 <= heard[1][1] / 1e6 - before_s < 1.6  # a frame's number is the microsecond of its signing


def test_a_dry_run_needs_no_broker_and_uses_no_number(key):
    code = "import sys; from safepulse.cli import app; app(sys.argv[1:], standalone_mode=False)"
    code += "; print('numpy' in sys.modules)"
    words = ["send", "sp3", "--direction", "down", "--width", "3min", "--key", key, "--dry-run"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert done.stdout == "Would send SP-3 down, 3min\nFalse\n"
    assert sorted(path.name for path in key.iterdir()) == ["private.pem", "public.pem"]


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (["sp1", "--direction", "up", "--width", "1min"], 2, "sp1 takes no width"),
        (["cancel"], 1, "cannot be reached"),
    ],
)
def test_a_send_that_fails_says_why(key, words, status, cause):
    done = cli("send", *words, "--key", key, "--broker", f"mqtt://127.0.0.1:{free_port()}")
    assert (done.returncode, len(done.stderr.splitlines())) == (status, 1)
    assert cause in done.stderr


def test_a_command_is_signed_once_however_often_it_is_sent(key, monkeypatch):
    OwnClock(monkeypatch)
    command, start_s = Command.checked({"at": "0s", "protocol": "cancel"}, "test"), int(time.time()) + 60
    with embedded_broker() as url, Subscriber(url, "default") as fleet:

        def send_as_a_new_process():
            with (
                Journal.beside_key(key, "default") as journal,
                Broadcaster(url, "default", key, journal) as send,
            ):
                send(command, start_s, time.time())

        send_as_a_new_process()
        send_as_a_new_process()
        assert fleet.receive(5) == fleet.receive(5) is not None
        with Sender(url, "default", key) as other:
            other.send(SP1, 0, 60)
        with pytest.raises(OvertakenError):
            send_as_a_new_process()
        with Broadcaster(url, "default", key, Journal()) as send, pytest.raises(StaleError):
            send(command, time.time() - 5, time.time() - 5)
        assert fleet.receive(5) and fleet.receive(0.1) is None
