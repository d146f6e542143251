import pytest
from hypothesis import given
from hypothesis import strategies as st

from safepulse_device.errors import SafepulseError
from safepulse_device.net import packets
from support import servers


def parse(parser, stream, most=1_000):
    found = []
    while stream:
        count = min(most, len(parser.space), len(stream))
        assert count
        parser.space[:count], stream = stream[:count], stream[count:]
        if parser.advance(count):
            found.append((parser.kind, bytes(parser.body)))
    return found


@given(
    st.lists(st.tuples(st.integers(0, 255), st.sampled_from([0, 1, 127, 128, 199, 200, 201, 1_000]))),
    st.integers(1, 300),
    st.randoms(use_true_random=True),
)
def test_packets_survive_any_division_and_long_ones_are_skipped(shapes, most, random):
    sent, parser = [(kind, random.randbytes(length)) for kind, length in shapes], packets.Parser(200)
    found = parse(parser, memoryview(b"".join(servers.packet(*one) for one in sent)), most)
    assert found == [one for one in sent if len(one[1]) <= 200]
    assert parser.skipped == len(sent) - len(found)


@pytest.mark.parametrize(
    ("length", "digits"), [(0, "00"), (127, "7f"), (128, "8001"), (16_383, "ff7f"), (16_384, "808001")]
)
def test_lengths_match_the_standard_s_table(length, digits):
    assert packets.packet(0x30, bytes(length)) == bytes.fromhex("30" + digits) + bytes(length)


def test_a_length_has_at_most_four_bytes():
    assert parse(packets.Parser(8), b"\x30\xff\xff\xff\x7f" + bytes(20)) == []
    with pytest.raises(SafepulseError, match="malformed"):
        parse(packets.Parser(8), b"\x30\xff\xff\xff\xff")


@pytest.mark.parametrize(
    ("kind", "body"), [(0x30, b""), (0x30, b"\x00"), (0x30, b"\x00\x02a"), (0x32, b"\x00\x01a\x00\x01")]
)
def test_a_malformed_publish_is_refused(kind, body):
    with pytest.raises(SafepulseError, match="malformed"):
        packets.split_publish(kind, memoryview(body))


def test_a_login_counts_bytes_not_letters():
    assert (
        packets.connect("é", "p") == b"\x10\x13\x00\x04MQTT\x04\xc2\x00\x3c\x00\x00\x00\x02\xc3\xa9\x00\x01p"
    )
