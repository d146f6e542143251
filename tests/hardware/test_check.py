"""`safepulse board check` on the virtual board, with each fault that it must name."""

import json
from contextlib import ExitStack, contextmanager

import pytest
from typer.testing import CliRunner

from safepulse.boards import check
from safepulse.boards.check_board import judge
from safepulse.boards.check_console import harmless_lines
from safepulse.boards.check_model import Seen
from safepulse.cli import app
from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device import command as cmd
from safepulse_device.errors import InputError
from safepulse_hardware.bytecode import compile_source
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support import servers
from support.certificates import Authority
from support.firmware import UNIX_S, Terminal, settings
from support.mosquitto import free_port, mosquitto
from support.thermostat import make_command
from support.tools import ROOT, find_tool, wait_for

SAMPLE = ROOT / "tests" / "compatibility" / "v3" / "board-check.json"
WIFI = {"wifi_ssid": "Küche-net", "wifi_password": "wifi-secret"}
PLAIN = {"broker_host": "localhost", "broker_tls": False}
release = pytest.mark.release


@pytest.fixture
def run(tmp_path):
    """Runs the command. Returns the report, and the words of each failed line by its name."""

    def run(board):
        out = tmp_path / "report.json"
        result = CliRunner().invoke(app, ["board", "check", "--port", board.port, "--out", str(out)])
        assert out.exists(), result.exception
        report = json.loads(out.read_text())
        bad = {row["name"]: f"{row['text']} {row['mend']}" for row in report["lines"] if row["mend"]}
        assert (result.exit_code, report["passed"]) == (int(bool(bad)), not bad)
        assert max(map(len, result.stdout.splitlines()[:-1])) <= 80
        return report, bad

    return run


@pytest.fixture
def board(tmp_path):
    find_tool("micropython")

    @contextmanager
    def start(given=None, files=None, speed=30, **faults):
        with servers.sntp_server() as ntp_port:
            network = WIFI | {"ntp_host": "127.0.0.1", "ntp_port": ntp_port} | given if given else {}
            install_firmware(tmp_path / "flash", settings(**network))
            for name, data in (files or {}).items():
                (tmp_path / "flash" / name).write_bytes(data)
            with VirtualBoard(tmp_path / "flash", speed=speed, **faults) as running:
                yield running

    return start


@pytest.fixture
def tls(tmp_path):
    """Starts a broker whose certificate is for `name`. Returns a board's settings and files."""
    with ExitStack() as stack:

        def start(name="localhost", is_trusted=True):
            authority, port = Authority(), free_port()
            pem = authority.issue(name, tmp_path / "broker.pem")
            stack.enter_context(mosquitto(tmp_path, f"certfile {pem}\nkeyfile {pem}", port))
            given = {"broker_host": "localhost", "broker_port": port, "broker_ca_file": "ca.der"}
            return given, {"ca.der": (authority if is_trusted else Authority()).der}

        yield start


def verdicts(report):
    return {row["name"]: row["verdict"] for row in report["lines"]}


def refuse(link):
    servers.read_packet(link)
    link.sendall(b"\x20\x02\x00\x05")


def test_a_good_board_passes_and_its_report_holds_no_secret(board, tls, run, tmp_path):
    given, files = tls()
    private = {"broker_user": "op-user", "broker_password": "op-secret", "ha_user": "home-user"}
    private |= {
        "ha_password": "home-secret",
        "ha_name": "Bedroom",
        "ha_host": "127.0.0.2",
        "position": 54_321,
    }
    port = free_port()
    with (
        mosquitto(tmp_path, f"listener {port} 127.0.0.2"),
        board(
            given | private | {"ha_port": port}, files, 10, wifi_name="Küche-net", system_free_bytes=40_000
        ) as b,
    ):
        report, _ = run(b)
    assert set(verdicts(report).values()) == {"ok"}
    text = json.dumps(report, ensure_ascii=False)
    for secret in (*WIFI.values(), *private.values(), "localhost", "127.0.0.1", "position", "dither"):
        assert isinstance(secret, int) or secret not in text
    sample = json.loads(SAMPLE.read_text())
    assert (sample["version"], verdicts(sample).keys()) == (report["version"], verdicts(report).keys())
    for key, value in sample.items():
        assert value.keys() <= report[key].keys() if isinstance(value, dict) else key in report


def test_no_sensor(board, run):
    with board(sensor="pulled") as running:
        report, bad = run(running)
    assert list(bad) == ["sensor"] and "GPIO 4" in bad["sensor"]
    assert verdicts(report)["Wi-Fi"] == "not set"


def test_a_simulated_room_is_said_to_be_one(board, run):
    with board({"sensor": "simulated"}) as running:
        report, bad = run(running)
    assert not bad and "simulated" in report["lines"][3]["text"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [({"wifi_password": "other"}, "password is wrong"), ({"wifi_name": "other"}, "No network of that name")],
)
def test_wifi_alone_is_blamed(fault, words, board, run):
    with board(PLAIN | {"broker_port": free_port()}, **fault) as running:
        report, bad = run(running)
    assert list(bad) == ["Wi-Fi"] and words in bad["Wi-Fi"]
    assert verdicts(report)["time"] == verdicts(report)["broker"] == "not tried"


@pytest.mark.parametrize(
    ("facts", "words"),
    [
        *[({"wifi_status": code}, "refused the password") for code in (15, 202, 204)],
        ({"wifi_status": 1001, "networks": 3}, "No network"),
        ({"wifi_status": 1001, "networks": 3, "signal_dbm": -92}, "too weak"),
    ],
)
def test_what_a_real_driver_may_say(facts, words):
    hello = {"firmware": "9.0", "settings": {"chip": "esp32", "equipment": "cool", "sensor": "sht4x"}}
    seen = Seen(hello, {"temperature_c": 20, "uptime_s": 40}, facts | {"configured": ["wifi_ssid"]})
    [line] = [line for line in judge(seen) if line.has_failed]
    assert words in line.text and line.is_settled


def test_no_time_server(board, run):
    with (
        servers.udp_server(lambda request: []) as port,
        board(PLAIN | {"ntp_port": port, "broker_port": free_port()}) as running,
    ):
        _, bad = run(running)
    assert list(bad) == ["time"] and "ntp_host" in bad["time"]


@pytest.mark.parametrize(
    ("fault", "words"), [({"is_trusted": False}, "broker_ca_file"), ({"name": "a.invalid"}, "another name")]
)
def test_a_wrong_certificate(fault, words, board, tls, run):
    with board(*tls(**fault), speed=10) as running:
        _, bad = run(running)
    assert list(bad) == ["TLS"] and words in bad["TLS"]


@pytest.mark.parametrize(("prefix", "name"), [("broker", "broker"), ("ha", "Home Assistant")])
def test_a_refused_login(prefix, name, board, run):
    with (
        servers.tcp_server(refuse) as port,
        board({f"{prefix}_host": "127.0.0.1", f"{prefix}_port": port, "broker_tls": False}) as running,
    ):
        _, bad = run(running)
    assert list(bad) == [name] and f"board set {prefix}_password" in bad[name]


def test_frames_signed_with_another_key(board, run):
    times = {"issued_unix_s": UNIX_S, "start_unix_s": UNIX_S, "expires_unix_s": UNIX_S + 60}
    data = sign_frame(OperatorKey.generate(), "test", 1, make_command(cmd.SP1), **times)

    def broadcast(link):
        servers.welcome(link)
        link.sendall(servers.publish("safepulse/test/command", data))
        servers.answer_pings(link)

    with servers.tcp_server(broadcast) as port, board(PLAIN | {"broker_port": port}) as running:
        _, bad = run(running)
    assert list(bad) == ["key"] and "--public-key" in bad["key"]


def test_a_short_system_heap_is_not_taken_for_a_wrong_root(board, tls, run):
    with board(*tls(is_trusted=False), speed=10, system_free_bytes=12_000) as running:
        assert list(run(running)[1]) == ["system's heap"]


@release
@pytest.mark.parametrize("heap_bytes", [50_000, 98_000])
@pytest.mark.wall_clock
def test_a_heap_too_small_for_the_firmware_or_for_its_replies(heap_bytes, board, run):
    with board(PLAIN | {"broker_port": free_port()}, speed=1, heap_bytes=heap_bytes) as running:
        report, bad = run(running)
    assert list(bad) == ["Python's heap"]
    assert heap_bytes > 50_000 or report["console"][-2].startswith("MemoryError")


@pytest.mark.wall_clock
def test_a_heap_too_small_for_the_network_code(board, run):
    """The real code fits wherever the check of the settings has, so a larger one takes its place."""
    larger = {"safepulse_device/net/uplink.mpy": compile_source("held = bytearray(1 << 28)", "uplink")}
    with board(PLAIN | {"broker_port": free_port()}, larger, speed=1) as running:
        report, bad = run(running)
    assert list(bad) == ["Python's heap"]
    assert report["status"]["network"] == {"last_exception": "MemoryError"}


def test_a_watchdog_reset(board, run):
    hang_once = b"import os, machine\nos.remove('boot.py')\nmachine.WDT(timeout=50)\nwhile True: pass\n"
    with board(files={"boot.py": hang_once}) as running:
        wait_for(lambda: running.boots == 2)
        _, bad = run(running)
    assert list(bad) == ["last reset"] and "watchdog" in bad["last reset"]


def test_damaged_settings(board, run):
    with board(files={"settings.json": b"{"}) as running:
        _, bad = run(running)
    assert list(bad) == ["settings"] and "damaged" in bad["settings"]


@pytest.mark.parametrize("version", [pytest.param("1.0.0", marks=release), "2.0.0"])
def test_old_firmware(version, board, run):
    main = f"from safepulse_device.loop import Loop\nloop = Loop({version!r})\nwhile True: loop.run_once()\n"
    with board(files={"main.py": main.encode(), "safepulse_device/facts.mpy": b""}) as running:
        report, bad = run(running)
    assert list(bad) == ["firmware"] and "safepulse flash --upgrade" in bad["firmware"]
    assert report["firmware"] == version and report["status"]


def test_a_crash_at_the_boot_keeps_the_traceback_and_the_reset_line(board, run):
    with board(files={"main.py": b"print('a-secret')\nraise KeyError('a-secret')\n"}) as running:
        report, bad = run(running)
    assert list(bad) == ["firmware"] and "crashes" in bad["firmware"]
    console = "\n".join(report["console"])
    assert "rst:0xc" in console and 'File "main.py", line 2' in console and "KeyError" in console
    assert "a-secret" not in console


@pytest.mark.parametrize("keys", [b"", pytest.param(b"\x01", marks=release)], ids=["plain", "raw"])
@pytest.mark.wall_clock
def test_a_board_at_the_prompt_is_started_again(keys, board, run):
    with board(speed=5) as running:
        terminal = Terminal(running)
        terminal.json("status")
        terminal.type("\x03", ">>> ")
        if keys:
            terminal.type(keys.decode(), "raw REPL")
        terminal.port.close()
        report, bad = run(running)
    assert list(bad) == ["firmware"] and "prompt" in bad["firmware"]
    assert verdicts(report)["sensor"] == "ok"


def test_a_board_that_does_not_answer(board, run, monkeypatch):
    monkeypatch.setattr(check, "GREETING_S", 0.1)
    with board(files={"main.py": b"import time\ntime.sleep(60)\n"}) as running:
        _, bad = run(running)
    assert list(bad) == ["firmware"] and "does not answer" in bad["firmware"]


def test_the_driver_s_log_is_not_kept():
    printed = b"I (9) wifi:connected with my-net\r\nrst:0x1 (POWERON_RESET),boot:0x13\r\n"
    assert harmless_lines(printed) == ["rst:0x1 (POWERON_RESET),boot:0x13"]


@pytest.mark.parametrize(
    ("words", "mend"),
    [
        ("set wifi_password hunter2", "leave the value out"),
        ("set ha_host a --remove", "only a key"),
        ("set ha_host", "--remove"),
        ("set", "set KEY"),
        ("mode off on", "give one of"),
        ("status --out a", "board check"),
        ("check --out no/such/a.json", "folder that exists"),
    ],
)
def test_bad_input(words, mend):
    result = CliRunner().invoke(app, ["board", *words.split(), "--port", "no-such-port"], input="")
    assert isinstance(result.exception, InputError)
    assert mend in str(result.exception) and "hunter2" not in str(result.exception)


@pytest.mark.parametrize(
    ("words", "text"),
    [("frost_c -1", "-1"), ("ha_host --remove", None), ("wifi_password", "typed unseen")],
)
def test_set_passes_its_value_on(words, text, monkeypatch):
    calls = []
    monkeypatch.setattr("safepulse.boards.changes.change_setting", lambda *given: calls.append(given[:3]))
    CliRunner().invoke(app, ["board", "set", *words.split(), "--port", "p"], input="typed unseen\n")
    assert calls == [("p", words.split()[0], text)]
