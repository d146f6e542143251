"""Runs the whole firmware, as `flash` installs it, for emulated days in a small heap, and looks for growth.

    python benchmarks/firmware_memory.py [--days 30] [--heap-kb 108] [--micropython PROGRAM]

The board is the unix build with the virtual board's simulations. Over loopback, this script is its time
server, the operator's broker and the owner's, and moves its clock between passes of the loop. No TLS.
Linux only.
"""

import argparse
import json
import os
import random
import select
import socket
import struct
import subprocess
import sys
import tempfile
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device import command as cmd
from safepulse_device import lines
from safepulse_device.frame import command_topic, kept_topic
from safepulse_device.state import new_state
from safepulse_hardware.bytecode import compile_firmware, compile_source
from safepulse_hardware.virtual import SIMULATIONS, find_micropython, install_firmware

HEAP_KB = 108  # on a 64-bit build, where each pointer is twice the ESP32's
# Release 1.0's least, by its own copy of this script on the 64-bit build of 1.29, and what may be added to it
RELEASE_1_BYTES, ADDED_ALLOWED_BYTES = 82_912, 12 * 1_024
UNIX_S = 1_800_000_000
NTP_EPOCH_S = 2_208_988_800
DAY_MS = 86_400_000
FRAME_EVERY_MS = 600_000
DROP_EVERY_MS = 1_900_000
QUIET_PASS_MS, BUSY_PASS_MS = 5_000, 100
# What is in use at an instant varies a little: a waiting command's times, the last error's text.
GROWTH_ALLOWED_BYTES = 256
CONNECT, PUBLISH, SUBSCRIBE, PINGREQ = 1, 3, 8, 12

# Runs on the board. After each pass it asks the host how far to move the clock; 0 asks for a report.
DRIVER = """
import gc, os
from array import array
import clock, world
clock.install(0)
import machine

line, step = open(int(os.getenv("LINE")), "r+b"), array("i", [0])

def feed(watchdog):
    line.write(b".")
    line.readinto(step)
    clock.advance(step[0])
    is_on = world.cells[world.PINS + 26] == 2
    world.cells[world.TEMPERATURE_UC] += -step[0] if is_on else step[0] // 2
    if not step[0]:
        gc.collect()
        print(gc.mem_alloc())

machine.WDT.__init__, machine.WDT.feed = lambda watchdog, timeout: None, feed
from safepulse_device import firmware
firmware.main()
"""


def fill(folder: Path, settings: dict[str, Any]) -> None:
    install_firmware(folder, settings)
    sources = {path.stem: path.read_text(encoding="utf-8") for path in SIMULATIONS.glob("*.py")}
    for name, source in (sources | {"driver": DRIVER}).items():
        (folder / f"{name}.mpy").write_bytes(compile_source(source, name))


class Broker:
    """Just enough MQTT for one client, served between the board's passes."""

    def __init__(self, host: str) -> None:
        self.listener = socket.create_server((host, 0))
        self.client: socket.socket | None = None
        self.topics: list[str] = []
        self.connections = 0
        self._input = b""

    def drop(self) -> None:
        if self.client:
            self.client.close()
        self.client, self.topics, self._input = None, [], b""

    def _send(self, first: int, body: bytes) -> None:
        length = [len(body)] if len(body) < 128 else [len(body) % 128 + 128, len(body) // 128]
        with suppress(ConnectionError):
            if self.client:
                self.client.sendall(bytes([first, *length]) + body)

    def publish(self, topic: str, payload: bytes) -> None:
        self._send(PUBLISH << 4, struct.pack(">H", len(topic)) + topic.encode() + payload)

    def serve(self) -> bool:
        """Whether anything came."""
        ready = select.select([self.listener, *([self.client] if self.client else [])], [], [], 0)[0]
        if self.listener in ready:
            self.drop()
            self.client = self.listener.accept()[0]
            self.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.connections += 1
        elif ready:
            data = b""
            with suppress(ConnectionError):
                data = ready[0].recv(65_536)
                # A delayed acknowledgement would hold the board's next packet for emulated minutes.
                ready[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            self._input += data
            self._answer() if data else self.drop()
        return bool(ready)

    def _answer(self) -> None:
        while len(data := self._input) >= 2 and (data[1] < 128 or len(data) > 2):
            start, length = (2, data[1]) if data[1] < 128 else (3, data[1] - 128 + 128 * data[2])
            if len(data) < start + length:
                return
            kind, body, self._input = data[0] >> 4, data[start : start + length], data[start + length :]
            if kind == CONNECT:
                self._send(0x20, b"\0\0")
            elif kind == PINGREQ:
                self._send(0xD0, b"")
            elif kind == SUBSCRIBE:
                granted, rest = body[:2], body[2:]
                while rest:
                    end = 2 + int.from_bytes(rest[:2])
                    self.topics.append(rest[2:end].decode())
                    granted, rest = granted + rest[end : end + 1], rest[end + 1 :]
                self._send(0x90, granted)


def serve_time(server: socket.socket, now_ms: int) -> bool:
    if not select.select([server], [], [], 0)[0]:
        return False
    request, sender = server.recvfrom(100)
    stamp = struct.pack(">II", UNIX_S + NTP_EPOCH_S + now_ms // 1_000, now_ms % 1_000 * 2**32 // 1_000)
    server.sendto(b"\x24\x02" + bytes(14) + stamp + request[40:48] + stamp + stamp, sender)
    return True


def random_frame(key: OperatorKey, rng: random.Random, now_ms: int) -> bytes:
    command = rng.choice(
        [
            [cmd.CANCEL, 0, 0, cmd.POSITIONS, 0, 0, 0, 0],
            [cmd.SP1, rng.randint(0, 1), 0, cmd.POSITIONS, 0, 0, 0, 0],
            [cmd.SP2, rng.randint(0, 1), 0, cmd.POSITIONS, 0, 400_000, 0, 1_800],
            [cmd.SP3, rng.randint(0, 1), 0, cmd.POSITIONS, 180, 0, 0, 0],
        ]
    )
    now_s = UNIX_S + now_ms // 1_000
    start_s = now_s + rng.choice([0, 0, 900])
    data = sign_frame(
        key,
        "bench",
        now_ms + 1,
        command,
        issued_unix_s=now_s,
        start_unix_s=start_s,
        expires_unix_s=start_s + 60,
    )
    return rng.choice([data] * 8 + [data[:-1] + bytes([data[-1] ^ 1]), rng.randbytes(5_000)])


def measure(days: float, heap_kb: int, program: str | None = None, samples: int = 30) -> dict[str, Any]:
    key, rng, operator, owner = (
        OperatorKey.generate(),
        random.Random(1),
        Broker("127.0.0.1"),
        Broker("127.0.0.2"),
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        time_server = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        time_server.bind(("127.0.0.1", 0))
        settings = {
            "equipment": "cool",
            "fleet": "bench",
            "public_key": key.modulus.hex(),
            "wifi_ssid": "home",
        }
        for name, server in (("ntp", time_server), ("broker", operator.listener), ("ha", owner.listener)):
            settings[f"{name}_host"], settings[f"{name}_port"] = server.getsockname()
        fill(folder, settings | {"broker_tls": False})
        result: dict[str, Any] = {"heap_bytes": []}
        # The console's input is a file, on which the board never waits.
        keyboard = stack.enter_context((folder / "typed").open("wb", buffering=0))
        line, board_line = socket.socketpair()
        with board_line:
            board = subprocess.Popen(
                [program or find_micropython(), "-X", f"heapsize={heap_kb}K", "-c", "import driver"],
                cwd=folder,
                env=os.environ | {"LINE": str(board_line.fileno())},
                pass_fds=[board_line.fileno()],
                stdin=stack.enter_context((folder / "typed").open("rb")),
                stdout=subprocess.PIPE,
            )
        for resource in (board, line, operator.listener, owner.listener):
            stack.enter_context(resource)
        for close in (board.kill, operator.drop, owner.drop):
            stack.callback(close)
        assert board.stdout

        def run_pass(step_ms: int) -> None:
            if not line.recv(1):
                sys.exit(f"The firmware stopped in a heap of {heap_kb} KB.")
            line.sendall(struct.pack("i", step_ms))

        board.stdout.readline()
        now_ms, frame_ms, drop_ms, busy_passes = 0, FRAME_EVERY_MS, DROP_EVERY_MS, 0
        kept: deque[bytes] = deque(maxlen=4)
        served_connections = 0
        for sample in range(1, samples + 1):
            end_ms = days * DAY_MS * sample / samples
            # Samples are taken alike: connected to both brokers, and quiet.
            while now_ms < end_ms or busy_passes or not (operator.topics and owner.topics):
                if now_ms > end_ms + DROP_EVERY_MS:
                    sys.exit(f"The firmware cannot stay connected in a heap of {heap_kb} KB.")
                line.recv(1, socket.MSG_PEEK)  # the pass is over
                if operator.serve() | owner.serve() | serve_time(time_server, now_ms):
                    busy_passes = 4
                if kept_topic("bench", "+") in operator.topics and served_connections < operator.connections:
                    served_connections = operator.connections
                    kept.append(random_frame(key, rng, now_ms))  # sent while the board was away
                    for name, data in enumerate(reversed(kept)):
                        operator.publish(kept_topic("bench", str(name)), data)
                elif now_ms >= frame_ms and operator.topics:
                    kept.append(random_frame(key, rng, now_ms))
                    operator.publish(command_topic("bench"), kept[-1])
                    for topic in owner.topics:
                        if topic.endswith("/setpoint/set") and rng.random() < 0.1:
                            owner.publish(topic, rng.choice([b"20.5", b"21", b"nan"]))
                    frame_ms, busy_passes = frame_ms + FRAME_EVERY_MS, 4
                elif now_ms >= drop_ms and not busy_passes:
                    operator.drop()
                    owner.drop()
                    drop_ms += DROP_EVERY_MS
                step_ms = BUSY_PASS_MS if busy_passes else QUIET_PASS_MS
                now_ms, busy_passes = now_ms + step_ms, max(0, busy_passes - 1)
                run_pass(step_ms)
            line.recv(1, socket.MSG_PEEK)
            keyboard.write(lines.encode(lines.REQUEST, sample, "status"))
            run_pass(BUSY_PASS_MS)
            now_ms += BUSY_PASS_MS
            reply = lines.decode(lines.REPLY, board.stdout.readline())
            if reply is None:
                sys.exit(f"The firmware stopped in a heap of {heap_kb} KB.")
            result["status"] = json.loads(reply[1].removeprefix("ok "))
            run_pass(0)
            result["heap_bytes"].append(int(board.stdout.readline()))
    return result | {"connections": [operator.connections, owner.connections]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--heap-kb", type=int, default=HEAP_KB)
    parser.add_argument("--micropython", type=os.path.abspath, help="another unix build")
    arguments = parser.parse_args()
    result = measure(arguments.days, arguments.heap_kb, arguments.micropython)
    heap_bytes, status = result["heap_bytes"], result["status"]
    growth_bytes = min(heap_bytes[-10:]) - min(heap_bytes[:10])
    print(f"state        {len(bytes(new_state()))} bytes")
    print(f".mpy files   {sum(map(len, compile_firmware().values()))} bytes")
    print(f"heap in use  {min(heap_bytes)} to {max(heap_bytes)} bytes of {arguments.heap_kb} KB")
    added_bytes = 0 if arguments.micropython else min(heap_bytes) - RELEASE_1_BYTES
    if not arguments.micropython:
        print(f"since 1.0    {added_bytes} bytes more, of {ADDED_ALLOWED_BYTES} allowed")
    print(f"growth       {growth_bytes} bytes, from the first third's least to the last third's")
    print(f"frames       {status['frames']}")
    print(f"connections  {result['connections']} (operator, owner)")
    print(f"network      {status['network']}")
    if "last_exception" in status["network"] or "accepted" not in status["frames"]:
        sys.exit("The network code failed.")
    if growth_bytes > GROWTH_ALLOWED_BYTES:
        sys.exit("The heap grew.")
    if added_bytes > ADDED_ALLOWED_BYTES:
        sys.exit("The firmware has outgrown its allowance.")


if __name__ == "__main__":
    main()
