"""The serial lines, against the firmware on the virtual board."""

import json
import random

import pytest

from safepulse_device import command as cmd
from safepulse_device import lines
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.firmware import UNIX_S, Terminal, frame, key, on_board, settings
from support.tools import find_tool


@pytest.fixture
def terminal(tmp_path):
    find_tool("micropython")
    install_firmware(tmp_path, settings(broker_user="me", broker_password="hunter2"))
    with VirtualBoard(tmp_path) as board:
        terminal = Terminal(board)
        with terminal.port:
            yield terminal


def test_a_line_has_these_bytes_and_no_damage_passes():
    line = lines.encode(lines.REQUEST, 7, "setpoint 21.5")
    assert line == b"@7 setpoint 21.5*b3c0140b\n"
    assert lines.decode(lines.REQUEST, b"\xff@ets" + line) == (7, "setpoint 21.5")
    assert lines.decode(lines.REPLY, line) is None
    for place in range(len(line) - 1):
        assert lines.decode(lines.REQUEST, line[:place]) is None
        for bit in range(8):
            damaged = line[:place] + bytes([line[place] ^ 1 << bit]) + line[place + 1 :]
            assert lines.decode(lines.REQUEST, damaged) is None


def test_an_owner_types_plain_words(terminal):
    terminal.type("help\r", "optout on or off")
    terminal.type("Setpoint 21.6\x7f5\r\n", "\nok")
    terminal.type("mode heat\r", "The mode is cool, which is what is wired, or off.")
    terminal.type("setpoint 2\xff2\r", "such as 21.5.")
    terminal.type("setpoint 22." + "0" * 200 + "\r", "too long.")
    terminal.type("reset\r", "optout on or off")
    terminal.type("optout on\n", "\nok")
    terminal.type("mode off\r", "\nok")
    shown = " ".join(terminal.type("status\r", "waiting").split())
    assert 'mode "off"' in shown and "opted_out true" in shown and "setpoint_c 21.5" in shown


def test_hello_has_versions_and_no_secrets(terminal):
    hello = terminal.json("hello")
    assert (hello["serial"], hello["key_id"], hello["settings"]["relay_pin"]) == (1, key().id.hex(), 26)
    assert "hunter2" not in json.dumps(hello) + terminal.ask("status")
    assert terminal.ask("reset") == "ok"
    terminal.expect("type help")
    assert terminal.json("hello")["boot"] != hello["boot"]


def test_garbage_changes_nothing(terminal, tmp_path):
    rng, boot = random.Random(1), terminal.json("hello")["boot"]
    for _ in range(20):
        terminal.port.write(rng.randbytes(150).replace(b"\x03", b"") + b"\n")
        assert terminal.json("hello")["boot"] == boot
    for text in ("", "dance", "hil", "hil step 1 2 3", "hil begin now", "setpoint", "optout maybe"):
        assert terminal.ask(text).startswith("error ")
    assert [terminal.ask("hil begin"), terminal.ask("hil boot 0")[:4]] == ["ok", "ok 0"]
    for text in (
        "step",
        "step -1 0 0",
        "step 1 x 0",
        "data 512 00",
        "data 0 0",
        "set [",
        "set 1",
        "frame 513",
        "x",
    ):
        assert terminal.ask("hil " + text).startswith("error ")
    assert terminal.ask(f"hil step 1 {10**40} {10**40}").startswith("ok 0")
    assert not (tmp_path / "owner.json").exists()


def test_the_scratch_thermostat_equals_the_hosts_and_saves_nothing(terminal, tmp_path):
    def upload(data):
        for offset in range(0, len(data), lines.CHUNK_BYTES):
            assert (
                terminal.ask(f"hil data {offset} {data[offset : offset + lines.CHUNK_BYTES].hex()}") == "ok"
            )

    before, twin = sorted(tmp_path.iterdir()), Thermostat(validate(settings()), {})
    terminal.ask("hil begin")
    terminal.ask('hil set {"fleet": "test", "setpoint_c": 20}')
    upload(key().modulus)
    terminal.ask("hil key")
    terminal.ask(f"hil boot {UNIX_S} 3")
    data = frame(1, cmd.SP3, lead_s=400, width_s=300)
    upload(data)
    assert terminal.ask("hil frame 352") == terminal.ask("hil frame 352", again=True) == "ok accepted"
    assert terminal.ask("hil frame 352") == "ok replayed"
    twin.receive(data, UNIX_S)
    relays = ""
    for now_s in range(0, 1_000, 100):
        relay = twin.step(now_s, 21_000_000, 31 * (now_s == 900))
        reply = terminal.ask(f"hil step {now_s} 21000000 {31 * (now_s == 900)}")
        assert reply == f"ok {relay} {lines.state_crc(twin.state)}"
        relays += str(relay)
    assert relays == "0001100010"
    terminal.ask("hil setpoint 25")
    terminal.ask(f"hil boot {UNIX_S}")
    assert terminal.ask("hil frame 352") == "ok replayed"
    assert (terminal.json("hil status")["setpoint_c"], terminal.json("status")["setpoint_c"]) == (25, 20)
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize(("option", "levels"), [("", []), (" relay", [1, 0, 1, 0])])
def test_the_real_relay_follows_a_test_only_if_asked_and_in_real_time(option, levels, tmp_path):
    script = f"""
        rig = Rig()
        for request in ("begin{option}", "boot 0"):
            rig.loop.act("hil", request)
        for step in range(1, 900):
            rig.loop.act("hil", "step %d %d 0" % (step * 1_000, 15_000_000 if step % 2 else 25_000_000))
            rig.run(1)
        show(list(rig.switches), rig.seconds_until(1))
    """
    ((switches, resume_s),) = on_board(tmp_path, script, settings())
    assert [level for _, level in switches] == levels
    starts_ms = [0] + [time_ms for time_ms, _ in switches]
    for start_ms, (end_ms, level) in zip(starts_ms, switches, strict=False):
        assert end_ms - start_ms >= (300_000 if level else 120_000)
    assert 329 <= resume_s <= 331  # the silence that ends the mode, then the rest after a boot
