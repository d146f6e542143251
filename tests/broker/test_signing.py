import subprocess
import sys

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device.errors import InputError

KEY = OperatorKey.generate()
GOOD = {
    "fleet": "a",
    "sequence": 1,
    "command": [1, 0, 0, 1, 0, 0, 0, 0],
    "issued_unix_s": 10,
    "start_unix_s": 10,
    "expires_unix_s": 10,
}


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        *[("fleet", name, "Fleet name") for name in ("", "A", "a/#", "é", "a" * 17)],
        *[("sequence", number, "sequence") for number in (0, 2**64, 1.0)],
        ("command", [1, 0, 0, 1], "out of range"),
        *[("command", [1, 0, 0, high, 0, 0, 0, 0], "out of range") for high in (0, 2**40, 1.5)],
        ("issued_unix_s", -1, "issue time"),
        ("start_unix_s", 9, "cannot start"),
        ("expires_unix_s", 3_611, "3600 s"),
    ],
)
def test_the_signer_refuses_what_a_thermostat_would(name, value, cause):
    with pytest.raises(InputError, match=cause):
        sign_frame(KEY, **{**GOOD, name: value})


def test_a_key_of_another_size_is_refused():
    with pytest.raises(InputError, match="RSA-2048"):
        OperatorKey(rsa.generate_private_key(65_537, 1024))


def test_heavy_packages_are_not_imported():
    code = "import sys, safepulse_broker.relay, safepulse_broker.signing; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", "numba", "amqtt", "paho"}.intersection(modules) == {"paho"}
