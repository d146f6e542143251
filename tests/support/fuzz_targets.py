"""What the fuzzer feeds, and what must hold for any input. benchmarks/fuzz.py drives these with Atheris."""

import contextlib
import functools
import io

from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device import command as cmd
from safepulse_device import console, frame, handover, lines, receiver
from safepulse_device.errors import SafepulseError
from safepulse_device.net import packets
from safepulse_device.scratch import Scratch
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat

NOW_UNIX_S = 1_800_000_000
_BUFFER_BYTES = 64


@functools.cache
def _key():
    return OperatorKey.generate()


def _good_frame(*fields):
    times = {"issued_unix_s": NOW_UNIX_S, "start_unix_s": NOW_UNIX_S + 5, "expires_unix_s": NOW_UNIX_S + 60}
    return sign_frame(_key(), "default", 1, fields, **times)


def frame_seeds():
    commands = [(cmd.HYBRID, 0, 0, 65_536, 0, 900_000, 3600, 600), (cmd.SP3, 1, 0, 65_536, 180, 0, 0, 0)]
    commands.append((cmd.SP3 + cmd.SCATTERED, 0, 0, 65_536, 180, 0, 0, 0))
    commands.append((cmd.RAMP, 0, 0, 65_536, 900, 2_000_000, 0, 600))
    bodies = [_good_frame(*fields)[: frame.SIGNATURE_AT] for fields in commands]
    bodies.append(handover.header("default", _key().modulus) + b"\xff" * 256)
    return [b"\1" + body for body in bodies] + [b"\0" + bodies[0] + bytes(256)]


def feed_frame(data):
    """After an odd first byte the rest is signed, so that the fuzzer gets past the signature as well."""
    is_signed, message = bool(data) and data[0] & 1, bytearray(data[1:])
    if len(message) >= frame.SCHEDULE_AT:
        message[frame.KEY_ID_AT : frame.SCHEDULE_AT] = _key_id()
    if is_signed:
        message += _key().sign(bytes(message))
    board = Thermostat(validate({"equipment": "cool", "public_key": _key().modulus.hex()}), {})
    board.step(1000, 22_000_000, 0)
    before = board.state[:]
    if board.receive(message, NOW_UNIX_S) == receiver.ACCEPTED:
        assert is_signed
        assert board.receive(message, NOW_UNIX_S) == receiver.REPLAYED
    else:
        assert (board.state, board.report()["waiting"], board.report()["sequence"]) == (before, 0, 0)
    if board.hand_over(bytes(message)):
        assert is_signed
        assert not board.hand_over(bytes(message))
    for now_s, reading_uc in ((1010, 21_000_000), (1200, 24_000_000), (90_000, 18_000_000)):
        board.step(now_s, reading_uc, 0)
        assert all(abs(value) < 2**30 for value in board.state)


@functools.cache
def _key_id():
    return _good_frame(cmd.SP1, 0, 0, 1, 0, 0, 0, 0)[frame.KEY_ID_AT : frame.SCHEDULE_AT]


def mqtt_seeds():
    publish = packets.packet(packets.PUBLISH, packets.field("a/b") + b"payload")
    return [b"\7\x20\x02\0\0" + publish + packets.packet(packets.PUBLISH, bytes(200)) + b"\xd0\0"]


def _whole_packets(stream):
    """The oracle: the standard's own algorithm, on a whole stream. Ends with None if malformed."""
    found, at = [], 0
    while at + 1 < len(stream):
        digits = stream[at + 1 : at + 5]
        count = next((n + 1 for n, digit in enumerate(digits) if digit < 128), None)
        if count is None:
            return found + [None] * (len(digits) == 4)
        length, start = sum(digit % 128 * 128**n for n, digit in enumerate(digits[:count])), at + 1 + count
        if length <= _BUFFER_BYTES and start + length <= len(stream):
            found.append((stream[at], stream[start : start + length]))
        at = start + length
    return found


def feed_mqtt(data):
    """The first byte is how much the socket gives at a time."""
    most, stream, at = 1 + sum(data[:1]), data[1:], 0
    parser, found = packets.Parser(_BUFFER_BYTES), []
    try:
        while at < len(stream):
            piece = stream[at : at + min(most, len(parser.space))]
            assert piece
            parser.space[: len(piece)] = piece
            at += len(piece)
            if parser.advance(len(piece)):
                found.append((parser.kind, bytes(parser.body)))
    except SafepulseError:
        found.append(None)
    assert found == _whole_packets(stream)
    for kind, body in filter(None, found):
        with contextlib.suppress(SafepulseError):
            topic, payload = packets.split_publish(kind, memoryview(body))
            assert len(topic).to_bytes(2) + topic + payload == body


def serial_seeds():
    return [
        b"status\nsetpoint 21.5\nmode off\noptout on\nhelp\nx\b\n",
        b'!hil set {"fleet": "a", "deadband_c": 1.5, "min_on_s": 5, "wifi_ssid": "x", "ha_host": "h"}\n'
        b"!hil boot 1800000000\n!hil step 400 22000000 0\n!hil status\n!hil setpoint 20\n",
        b"!hil data 0 ff00\n!hil data 255 01\n!hil key\n!hil boot 5\n!hil frame 352\n"
        + lines.encode(b"@", 1, "status"),
    ]


class _Line:
    """Stands in for the poller and for standard input."""

    def __init__(self, data):
        self.buffer, self.size = io.BytesIO(data), len(data)

    def register(self, *_):
        pass

    def ipoll(self, _wait_ms):
        return [self] * (self.buffer.tell() < self.size)


@contextlib.contextmanager
def _swapped(module, name, value):
    original = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, original)


def feed_serial(data):
    """A line that starts with "!" gets a good checksum, so that the fuzzer reaches the verbs as well."""
    stream = b"".join(
        lines.encode(lines.REQUEST, number, text[1:].decode("latin-1")) if text[:1] == b"!" else text + b"\n"
        for number, text in enumerate(data.split(b"\n"))
    )
    board, scratch = Thermostat(validate({"equipment": "heat"}), {}), Scratch(False)

    def act(verb, rest):
        return scratch.act(*rest.partition(" ")[::2]) if verb == "hil" else board.act(verb, rest)

    line, said = _Line(stream + lines.encode(lines.REQUEST, 65_535, "status")), io.StringIO()
    with _swapped(console.select, "poll", lambda: line), _swapped(console.sys, "stdin", line):
        port = console.Console(act)
    with contextlib.redirect_stdout(said):
        while line.ipoll(0):
            port.poll(0)
    *earlier, last = said.getvalue().encode().splitlines()
    assert lines.decode(lines.REPLY, last)[1].startswith("ok {"), "the console must still answer"
    assert all(byte == 8 or 32 <= byte < 127 for text in earlier for byte in text), "and only printably"
    assert 5 <= board.status()["setpoint_c"] <= 35


TARGETS = {
    "frame": (feed_frame, frame_seeds),
    "mqtt": (feed_mqtt, mqtt_seeds),
    "serial": (feed_serial, serial_seeds),
}
