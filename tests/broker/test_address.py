from pathlib import Path

import pytest

from safepulse_broker.address import BrokerAddress, parse_broker_url
from safepulse_device.errors import InputError


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("mqtt://localhost", BrokerAddress("localhost", 1883)),
        (" MQTT://[::1]:99/\n", BrokerAddress("::1", 99)),
        (
            "mqtts://op:a%2Fb@c@localhost?ca=/my%20ca+.pem",
            BrokerAddress("localhost", 8883, True, "op", "a/b@c", Path("/my ca+.pem")),
        ),
    ],
)
def test_urls(url, address):
    assert parse_broker_url(url) == address


def test_an_address_prints_without_its_password():
    address = parse_broker_url("mqtt://op:secret@[::1]")
    assert str(address) == "[::1]:1883"
    assert "secret" not in repr(address)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("", "start with"),
        ("http://op:secret@localhost", "start with"),
        ("mqtt://op:secret@", "host"),
        ("mqtt://op:secret@[::1", "host"),
        ("mqtt://a..b", "host"),
        ("mqtt://local\0host", "control"),
        ("mqtt://op:secret", "port"),
        ("mqtt://localhost:0", "port"),
        ("mqtt://localhost:65536", "port"),
        ("mqtt://op:secret/x@localhost", "%2F"),
        ("mqtt://:secret@localhost", "no user"),
        ("mqtts://localhost?password=secret", "option"),
        ("mqtt://localhost?ca=ca.pem", "needs mqtts"),
    ],
)
def test_malformed_urls(url, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_broker_url(url)
    assert "secret" not in str(caught.value)
