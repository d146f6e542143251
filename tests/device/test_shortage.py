"""A shortage of either heap is named as that, control goes on, and the connection is tried again."""

import ssl
import textwrap

import pytest

from safepulse_device import command as cmd
from support import servers
from support.certificates import Authority
from support.firmware import frame, on_board, settings

# The ESP32's second heap, with a `tls` that fails as mbedTLS does when that is short
HEAD = """
import tls as real_tls
class esp32:
    HEAP_DATA, free_bytes, failure = 4, 60_000, None
    def idf_heap_info(kind):
        return [(100_000, esp32.free_bytes - 4, 1_000, 0), (240, 4, 0, 4)]
class tls:
    PROTOCOL_TLS_CLIENT, CERT_REQUIRED = real_tls.PROTOCOL_TLS_CLIENT, real_tls.CERT_REQUIRED
    class SSLContext:
        def __init__(self, protocol):
            self.real = real_tls.SSLContext(protocol)
        def load_verify_locations(self, root):
            self.real.load_verify_locations(root)
        def wrap_socket(self, link, **options):
            return self if esp32.failure else self.real.wrap_socket(link, **options)
        def write(self, data):
            raise esp32.failure
        def close(self):
            pass
sys.modules["esp32"], sys.modules["tls"] = esp32, tls
from network_rig import NetworkRig
rig = NetworkRig()
"""
WRONG_SIGNATURE = "The certificate is not correctly signed by the trusted CA"


@pytest.mark.parametrize(
    ("failure", "free_bytes", "named"),
    [
        (f"ValueError({WRONG_SIGNATURE!r})", 8_000, "out of memory"),
        (f"ValueError({WRONG_SIGNATURE!r})", 35_000, WRONG_SIGNATURE),
        ("OSError(12)", 35_000, "out of memory"),
        (
            "OSError(-17040, 'MBEDTLS_ERR_RSA_PUBLIC_FAILED+MBEDTLS_ERR_MPI_ALLOC_FAILED')",
            35_000,
            "out of memory",
        ),
        ("MemoryError()", 35_000, "out of memory"),
    ],
)
def test_a_handshake_that_fails_for_want_of_memory_says_so(failure, free_bytes, named, tmp_path):
    script = f"""
        esp32.failure, esp32.free_bytes = {failure}, {free_bytes}
        show(rig.until_error("broker"), rig.seconds_until(1) is not None)
        esp32.failure, esp32.free_bytes = None, 40_000
        rig.until(lambda: rig.network["broker"], 100)
        memory = rig.status()["memory"]
        show(rig.network["errors"], memory["system_free_bytes"], memory["system_lowest_bytes"])
    """
    authority, context = Authority(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(authority.issue("localhost", tmp_path / "broker.pem"))
    (tmp_path / "ca.der").write_bytes(authority.der)

    def converse(link):
        with context.wrap_socket(link, server_side=True) as stream:
            servers.welcome(stream)
            servers.answer_pings(stream)

    with servers.sntp_server() as ntp_port, servers.tcp_server(converse) as port:
        given = settings(wifi_ssid="home", ntp_host="127.0.0.1", ntp_port=ntp_port, min_off_s=0)
        given |= {"broker_host": "localhost", "broker_port": port, "broker_ca_file": "ca.der"}
        shown = on_board(tmp_path, HEAD + textwrap.dedent(script), given, linked=True)
    assert shown == [[named, True], [{}, 40_000, free_bytes]]


def test_with_no_heap_left_control_goes_on_and_no_event_starts_unrecorded(tmp_path):
    script = """
        import micropython
        rig = Rig(20)
        rig.run(10)
        rig.receive(frames[0])
        loop, cells, switches, second, closed = rig.loop, world.cells, 0, 0, 0
        micropython.heap_lock()
        for second in range(2_000):
            closed = loop.relay.closed
            cells[world.TEMPERATURE_UC] += -5_000 if closed else 5_000
            clock.advance(1_000)
            loop.run_once(0)
            switches += closed != loop.relay.closed
        micropython.heap_unlock()
        status = rig.status()
        show(switches > 2, status["event"], status["events_today"], status["problem"])
        show(status["memory"]["heap_used_bytes"] < status["memory"]["heap_bytes"])
    """
    shed = frame(1, cmd.SP2, lead_s=100, shift_uc=400_000, hold_s=7_200)
    given = settings(wifi_ssid="home")
    assert on_board(tmp_path, script, given, [shed], linked=True) == [
        [True, None, 0, "replay.json cannot be saved: out of memory."],
        [True],
    ]
