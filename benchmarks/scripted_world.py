# mypy: ignore-errors
"""Runs under MicroPython, for firmware_memory.py: a board's network and console, played from a file.

It stands in for the modules that the WebAssembly build lacks. Apart from opening a connection it allocates
nothing, so the firmware is the only user of the heap once this has loaded. That build cannot see the
pointers that its C code holds, so garbage is collected only between passes.
"""

import gc
import os
import sys
from array import array

import clock
import micropython
import world

# What a step of the script does. The first three deliver its bytes.
OPERATOR, OWNER, TYPE, HANG_UP, MEASURE, END = range(6)
OPERATOR_PORT, OWNER_PORT = 8_883, 1_883
AF_INET, SOCK_STREAM, SOCK_DGRAM, POLLIN, POLLOUT = 2, 1, 2, 1, 4
PROTOCOL_TLS_CLIENT, CERT_REQUIRED = 0, 2
NTP_START_S = 1_800_000_000 + 2_208_988_800
_QUIET_PASS_MS, _BUSY_PASS_MS = 2_000, 100
# What mbedTLS keeps in Python's heap on an ESP32. Its buffers are in the system's heap.
_TLS_CONTEXT_BYTES, _TLS_STREAM_BYTES = 2_048, 640
_ANSWERS = {0x10: b"\x20\x02\0\0", 0x82: b"\x90\x05\0\x01\0\0\0", 0xC0: b"\xd0\0"}
_OWNERS_SUBACK = b"\x90\x06\0\x01\0\0\0\0"  # that connection has four topics

_script = open("script.bin", "rb")  # noqa: PTH123, SIM115
_step = array("i", [0, END, 0])  # its second, what it does, and how many of its bytes are undelivered
_links = [None, None]
_now_s = _now_ms = _busy_passes = _own_bytes = _counted_bytes = _pin = 0
_tally = array("i", [0] * 4)
_PEAK_BYTES, _ALLOCATING_PASSES, _SWITCHES, _PUBLISHED = range(4)


def _deliver(space: object) -> int:
    global _busy_passes
    _busy_passes = 4
    count = _script.readinto(space, min(len(space), _step[2]))
    _step[2] -= count
    if not _step[2]:
        _script.readinto(_step)
    return count


def _is_due(kind: int) -> bool:
    return _step[1] == kind and _step[0] <= _now_s


class socket:
    def __init__(self, family: int, kind: int) -> None:
        self.answer, self.read = b"", 0
        self.peer = self.tls = None
        self.is_subscribed = False

    def connect(self, port: int) -> None:
        if port in (OPERATOR_PORT, OWNER_PORT):
            self.peer = OPERATOR if port == OPERATOR_PORT else OWNER
            _links[self.peer] = self

    def write(self, data: bytes) -> int:
        global _busy_passes
        _busy_passes = 4
        if self.peer is None:
            self.answer = b"\x24\x02" + bytes(22) + data[40:] + (NTP_START_S + _now_s).to_bytes(4, "big") * 4
        elif data[0] in _ANSWERS:
            self.answer, self.read = _ANSWERS[data[0]], 0
            if data[0] == 0x82 and b"/set" in data:
                self.answer = _OWNERS_SUBACK
            self.is_subscribed |= data[0] == 0x82
        else:
            _tally[_PUBLISHED] += 1
        return len(data)

    def recv(self, most: int) -> bytes:
        return self.answer

    def readinto(self, space: memoryview) -> int | None:
        if _links[self.peer] is not self:
            return 0
        if self.read < len(self.answer):
            space[0] = self.answer[self.read]
            self.read += 1
            return 1
        return _deliver(space) if self.is_subscribed and _is_due(self.peer) else None

    def setblocking(self, is_blocking: bool) -> None:
        pass

    def close(self) -> None:
        self.tls = None


def getaddrinfo(host: str, port: int) -> list:
    return [[port]]


class SSLContext:
    def __init__(self, protocol: int) -> None:
        self.held = bytearray(_TLS_CONTEXT_BYTES)

    def load_verify_locations(self, root: bytes) -> None:
        pass

    def wrap_socket(self, link: socket, server_hostname: str, do_handshake_on_connect: bool) -> socket:
        link.tls = bytearray(_TLS_STREAM_BYTES)
        return link


class poll:
    def register(self, stream: object, events: int) -> None:
        self.is_console = stream is stdin

    def ipoll(self, wait_ms: int) -> bytes:
        return b"" if self.is_console and not _is_due(TYPE) else b"ready"

    poll = ipoll


class _Console:
    def readinto(self, space: bytearray) -> int:
        return _deliver(space)


stdin = _Console()
stdin.buffer = stdin
implementation, modules = sys.implementation, sys.modules
stat, rename, mem_alloc, mem_free = os.stat, os.rename, gc.mem_alloc, gc.mem_free
urandom, randint = bytes, max


def collect() -> None:
    """This build cannot collect in the middle of a pass, as it does not see all of its own stack."""


def _count_garbage() -> None:
    global _counted_bytes
    if micropython.mem_current() != _counted_bytes:
        _tally[_PEAK_BYTES] = max(_tally[_PEAK_BYTES], gc.mem_alloc() - _own_bytes)
        _tally[_ALLOCATING_PASSES] += 1
        gc.collect()
        _counted_bytes = micropython.mem_current()


def _move_on() -> None:
    global _now_s, _now_ms, _busy_passes, _pin
    _busy_passes = max(0, _busy_passes - 1)
    span_ms = _BUSY_PASS_MS if _busy_passes else _QUIET_PASS_MS
    clock.advance(span_ms)
    _now_s, _now_ms = _now_s + (_now_ms + span_ms) // 1_000, (_now_ms + span_ms) % 1_000
    _tally[_SWITCHES] += _pin != world.cells[world.PINS + 26]
    _pin = world.cells[world.PINS + 26]
    world.cells[world.TEMPERATURE_UC] += -2 * span_ms if _pin == 2 else 2 * span_ms
    if _step[0] + 600 < _now_s:
        raise RuntimeError("The firmware no longer listens.")


def _act() -> None:
    global _counted_bytes
    if _is_due(HANG_UP):
        _links[OPERATOR] = _links[OWNER] = None
    elif _is_due(MEASURE) and not _busy_passes:
        print("heap", gc.mem_alloc() - _own_bytes, *_tally)
        _tally[:] = array("i", [0] * 4)
        _counted_bytes = micropython.mem_current()
    else:
        return
    _script.readinto(_step)


def run() -> None:
    global _own_bytes
    gc.disable()
    clock.install(0)
    clock.advance((1 << 30) - 900_000)  # the ticks wrap in the first quarter of an hour
    for name in ("machine", "network", "onewire"):
        __import__(name)
    for name in ("gc", "os", "random", "select", "socket", "sys", "tls"):
        modules[name] = modules[__name__]
    _script.readinto(_step)
    gc.collect()
    _own_bytes = gc.mem_alloc()
    from safepulse_device.firmware import main  # noqa: F401
    from safepulse_device.loop import Loop

    gc.collect()
    loop = Loop("test")
    while not _is_due(END):
        _count_garbage()
        _move_on()
        _act()
        loop.run_once(0)
