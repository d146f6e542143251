import hashlib
import json
import os
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device import command as fields
from safepulse_device import frame
from safepulse_device.errors import InputError
from safepulse_device.receiver import ACCEPTED, FORGED, MAX_COUNT, REASON_NAMES, Receiver
from safepulse_device.signature import PublicKey
from support.tools import ROOT, find_tool

KEY = OperatorKey.generate()
NOW = 2**32 + 16  # past both 2038 and 2106
HYBRID = (4, 1, 256, 65_536, 0, 900_000, 3_600, 14_400)
SCATTERED = (259, 0, 0, 65_536, 180, 0, 0, 0)


def signed(sequence=7, command=HYBRID, fleet="north-1", key=KEY, times=(NOW, NOW + 16, NOW + 32)):
    """Bypasses the signer's checks, to reach the decoder's."""
    body = frame.pack_body(fleet, key.id, (sequence, *times), command)
    return body + key.sign(body)


GOOD = signed()


def resigned(offset, value, data=GOOD):
    body = data[:offset] + bytes([value]) + data[offset + 1 : 96]
    return body + KEY.sign(body)


def new_receiver(last_sequence=5):
    return Receiver("north-1", KEY.modulus, last_sequence)


def held(receiver):
    times = receiver.issued_unix_s, receiver.start_unix_s, receiver.expires_unix_s
    return [list(receiver.command), receiver.sequence, *times]


REFUSALS = [
    ("not-a-frame", b""),
    ("not-a-frame", b'{"protocol": "sp1"}'),
    ("unknown-version", resigned(4, 0)),
    ("unknown-version", resigned(4, 3)),
    ("unknown-version", b"SPLS\x03\x01 a later layout"),
    ("unknown-kind", resigned(5, 2)),
    ("wrong-length", GOOD[:5]),
    ("wrong-length", GOOD[:-1]),
    ("wrong-length", GOOD + b"\0"),
    ("other-fleet", signed(fleet="north-10")),
    ("unknown-key", signed(key=OperatorKey.generate())),
    ("out-of-range", resigned(95, 1)),
    ("out-of-range", resigned(4, 2)),  # a version that is not the command's
    ("out-of-range", resigned(4, 1, signed(command=SCATTERED))),
    ("out-of-range", signed(command=(257, 0, 0, 1, 0, 0, 0, 0))),
    ("out-of-range", signed(command=(7, 0, 0, 1, 0, 0, 0, 0))),
    ("out-of-range", signed(command=(1, 0, 0, 1, 60, 0, 0, 0))),
    ("out-of-range", signed(command=(3, 0, -(2**31), 1, 2**31 - 1, 0, 0, 0))),
    ("out-of-range", signed(times=(NOW, NOW - 1, NOW))),
    ("out-of-range", signed(times=(NOW, NOW + 1, NOW))),
    ("out-of-range", signed(times=(NOW, NOW + 86_401, NOW + 86_401))),
    ("out-of-range", signed(times=(NOW, NOW, NOW + 3_601))),
    ("replayed", signed(sequence=6)),
    ("replayed", signed(sequence=1)),
    ("expired", signed(times=(NOW - 9, NOW - 9, NOW - 1))),
    ("from-the-future", signed(times=(NOW + 121,) * 3)),
    ("forged", GOOD[:96] + bytes(256)),
    ("forged", GOOD[:96] + b"\xff" * 256),
    ("forged", signed(sequence=2**64 - 1)[:96] + GOOD[96:]),
]


def test_literal_bytes():
    data = sign_frame(
        KEY, "north-1", 7, HYBRID, issued_unix_s=NOW, start_unix_s=NOW + 16, expires_unix_s=NOW + 32
    )
    assert data[:96] == (
        b"SPLS\x01\x01north-1\0\0\0\0\0\0\0\0\0"
        + hashlib.sha256(KEY.modulus).digest()[:4]
        + bytes.fromhex(
            "0000000000000007 0000000100000010 0000000100000020 0000000100000030"
            "00000004 00000001 00000100 00010000 00000000 000dbba0 00000e10 00003840 000000000000"
        )
    )
    assert len(data) == 352
    assert data == GOOD


def test_only_scattering_makes_a_version_2_frame_which_firmware_1_refuses():
    plain, scattered = signed(command=(3, *SCATTERED[1:])), signed(command=SCATTERED)
    changed = {at: (plain[at], scattered[at]) for at in range(96) if plain[at] != scattered[at]}
    assert changed == {4: (1, 2), 60: (0, 1)}
    for firmware, wanted in ((1, ["accepted", "unknown-version"]), (2, ["accepted", "accepted"])):
        reasons = [
            Receiver("north-1", KEY.modulus, 0, firmware).accept(data, NOW) for data in (plain, scattered)
        ]
        assert [REASON_NAMES[reason] for reason in reasons] == wanted


@pytest.mark.parametrize(("reason", "data"), REFUSALS, ids=[reason for reason, _ in REFUSALS])
def test_a_refusal_changes_only_its_counter(reason, data, monkeypatch):
    receiver = new_receiver()
    assert receiver.accept(signed(6, (1, 0, 0, 9, 0, 0, 0, 0), times=(NOW - 1, NOW, NOW)), NOW) == ACCEPTED
    before = held(receiver)
    with monkeypatch.context() as patch:
        if reason != "forged":
            patch.delattr(PublicKey, "verifies")  # the costly step must not be reached
        assert REASON_NAMES[receiver.accept(data, NOW)] == reason
    assert held(receiver) == before
    assert list(receiver.counts) == [int(name in ("accepted", reason)) for name in REASON_NAMES]
    assert receiver.accept(GOOD, NOW) == ACCEPTED


@pytest.mark.parametrize("times", [(NOW + 120,) * 3, (NOW - 90_000, NOW - 3_600, NOW)])
def test_time_limits_are_inclusive(times):
    assert new_receiver().accept(signed(times=times), NOW) == ACCEPTED


def test_every_bit_flip_and_truncation_is_refused():
    receiver = new_receiver()
    number = int.from_bytes(GOOD)
    for bit in range(8 * len(GOOD)):
        receiver.accept((number ^ 1 << bit).to_bytes(len(GOOD)), NOW)
    for length in range(len(GOOD)):
        receiver.accept(GOOD[:length], NOW)
    assert (receiver.counts[ACCEPTED], sum(receiver.counts)) == (0, 9 * len(GOOD))
    assert held(receiver) == held(new_receiver())


def test_the_right_digest_with_wrong_padding_is_forged():
    secret = KEY._private_key.private_numbers()
    block = pow(int.from_bytes(GOOD[96:]), 65_537, secret.public_numbers.n) ^ 1 << 1000
    signature = pow(block, secret.d, secret.public_numbers.n).to_bytes(256)
    assert new_receiver().accept(GOOD[:96] + signature, NOW) == FORGED


@given(st.integers(0, 352), st.binary(max_size=400), st.booleans(), st.integers())
def test_arbitrary_bytes_change_nothing(kept, noise, keeps_size, now_unix_s):
    data = GOOD[:kept] + noise
    if keeps_size:
        data = (data + GOOD[len(data) :])[:352]
    receiver = new_receiver()
    if receiver.accept(data, now_unix_s) == ACCEPTED:
        assert data == GOOD
    else:
        assert held(receiver) == held(new_receiver())


@st.composite
def commands(draw):
    def field(is_used, least, most):
        return draw(st.integers(least, most)) if is_used else 0

    protocol, low = field(True, 0, 6), field(True, 0, 65_535)
    return [
        protocol,
        field(protocol != fields.CANCEL, 0, 1),
        low,
        field(True, low + 1, 65_536),
        field(fields.takes_width(protocol), 1, fields.MAX_WIDTH_S),
        field(fields.takes_shift(protocol), 1, fields.MAX_SHIFT_UC),
        field(protocol == fields.HYBRID, 0, fields.WHOLE_SHARE),
        field(fields.takes_shift(protocol), 1, fields.MAX_HOLD_S),
    ]


@given(
    st.text(frame.FLEET_ALPHABET, min_size=1, max_size=16),
    st.integers(1, 2**64 - 1),
    commands(),
    st.tuples(st.integers(0, 2**63), st.integers(0, 86_400), st.integers(0, 3_600)),
    st.sampled_from([bytes, bytearray, memoryview]),
)
def test_round_trip(fleet, sequence, command, timing, buffer):
    issued, start, expires = timing[0], sum(timing[:2]), sum(timing)
    data = sign_frame(
        KEY, fleet, sequence, command, issued_unix_s=issued, start_unix_s=start, expires_unix_s=expires
    )
    receiver = Receiver(fleet, KEY.modulus)
    assert receiver.accept(buffer(data), start) == ACCEPTED
    assert held(receiver) == [command, sequence, issued, start, expires]
    assert REASON_NAMES[receiver.accept(data, start)] == "replayed"


@pytest.mark.parametrize("data", [None, "SPLS", 352])
def test_what_is_not_bytes_is_not_a_frame(data):
    assert REASON_NAMES[new_receiver().accept(data, NOW)] == "not-a-frame"


def test_counters_saturate():
    receiver = new_receiver()
    receiver.counts[FORGED] = MAX_COUNT
    assert receiver.accept(GOOD[:96] + bytes(256), NOW) == FORGED
    assert receiver.counts[FORGED] == MAX_COUNT


@pytest.mark.parametrize("modulus", [b"", b"\xff" * 128, bytes(255) + b"\1", b"\xfe" * 256])
def test_a_bad_public_key_is_refused(modulus):
    with pytest.raises(InputError, match="RSA-2048"):
        Receiver("north-1", modulus)


def test_micropython_decodes_as_cpython_does(tmp_path):
    messages = [signed(6), *(data for _, data in REFUSALS), GOOD, signed(2**64 - 1)]
    script = tmp_path / "decode.py"
    script.write_text(f"""
import json
from safepulse_device.receiver import Receiver
r = Receiver("north-1", {KEY.modulus!r}, 5)
for index, data in enumerate({messages!r}):
    reason = r.accept((bytes, bytearray, memoryview)[index % 3](data), {NOW})
    times = [r.issued_unix_s, r.start_unix_s, r.expires_unix_s]
    print(json.dumps([reason, list(r.command), r.sequence] + times))
""")
    environment = {**os.environ, "MICROPYPATH": str(ROOT / "device")}
    result = subprocess.run(
        [find_tool("micropython"), script], env=environment, capture_output=True, text=True, timeout=30
    )
    assert result.returncode == 0, result.stdout + result.stderr
    receiver = new_receiver()
    expected = [[receiver.accept(data, NOW), *held(receiver)] for data in messages]
    assert [json.loads(line) for line in result.stdout.splitlines()] == expected
    assert all(receiver.counts)
