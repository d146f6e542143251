"""Runs a test's script against the firmware on real MicroPython, and signs frames for it."""

import json
import shutil
import subprocess
import textwrap
from functools import cache

from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device import lines
from safepulse_hardware.bytecode import compile_firmware
from safepulse_hardware.virtual import SIMULATIONS, install_firmware
from support.thermostat import make_command
from support.tools import ROOT, find_tool

UNIX_S = 1_800_000_000  # as in firmware_rig.py
key = cache(OperatorKey.generate)


def settings(**given):
    return {
        "equipment": "cool",
        "setpoint_c": 20,
        "fleet": "test",
        "public_key": key().modulus.hex(),
        **given,
    }


def frame(sequence, protocol, at_s=0, lead_s=0, life_s=3_600, **fields):
    issued_s = UNIX_S + at_s
    times = {"start_unix_s": issued_s + lead_s, "expires_unix_s": issued_s + lead_s + life_s}
    return sign_frame(
        key(), "test", sequence, make_command(protocol, **fields), issued_unix_s=issued_s, **times
    )


def on_board(folder, script, given=None, frames=(), linked=False):
    """What the script passed to each `show`. It finds `Rig`, and `frames` in hexadecimal.

    `linked` runs the files that `flash` installs, in which private names are gone.
    """
    if linked:
        install_firmware(folder, given)
    elif given is not None:
        (folder / "settings.json").write_text(json.dumps(given))
    paths = [
        str(path) for path in (SIMULATIONS, folder if linked else ROOT / "device", ROOT / "tests/support")
    ]
    head = f"import sys\nsys.path[:0] = {paths}\nfrom firmware_rig import *\n"
    head += f"frames = {[data.hex() for data in frames]}\n"
    arguments = [find_tool("micropython"), "-c", head + textwrap.dedent(script)]
    result = subprocess.run(arguments, cwd=folder, input="", capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stdout + result.stderr
    return [json.loads(line) for line in result.stdout.splitlines() if line.startswith("[")]


class Terminal:
    """The least that a host needs to talk to a board."""

    def __init__(self, board):
        import serial

        self.port = serial.Serial(board.port, timeout=20)
        self.number = 0

    def expect(self, text):
        seen = self.port.read_until(text.encode()).decode()
        assert seen.endswith(text), seen
        return seen

    def type(self, text, until):
        self.port.write(text.encode())
        return self.expect(until)

    def ask(self, text, again=False):
        self.number += not again
        self.port.write(lines.encode(lines.REQUEST, self.number, text))
        while line := self.port.readline():
            reply = lines.decode(lines.REPLY, line)
            if reply and reply[0] == self.number:
                return reply[1]
        raise AssertionError(f"no reply to {text}")

    def json(self, text):
        return json.loads(self.ask(text).removeprefix("ok "))


def alter_device(folder, **changes):
    package = shutil.copytree(ROOT / "device/safepulse_device", folder.parent / "safepulse_device")
    for module, change in changes.items():
        source = package / f"{module}.py"
        assert change[0] in source.read_text()
        source.write_text(source.read_text().replace(*change))
    for name, data in compile_firmware(package).items():
        (folder / name).write_bytes(data)
