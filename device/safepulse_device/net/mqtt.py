"""One MQTT connection that never waits: it subscribes, pings, and hands on what arrives."""

import errno
import select
import socket

from safepulse_device.compat import const
from safepulse_device.errors import SafepulseError
from safepulse_device.memory import GAUGE, SHORTAGE, is_shortage
from safepulse_device.net import packets
from safepulse_device.net.dns import look_up
from safepulse_device.net.station import address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from safepulse_device.net.station import Station, Steps

    # A topic (it may end in + or #), what takes its payloads, and whether that wants retained ones too
    Subscription = tuple[str, Callable[[memoryview], object], bool]

_CONNECT_WAIT_S = const(30)
_PING_EVERY_S = const(30)
_SILENCE_S = const(75)
_READS_PER_PASS = const(16)  # a flood must not hold up control
# With its buffers in place, a handshake takes up to this much more of the system's heap.
_HANDSHAKE_BYTES = const(16_000)
_REFUSED = const(0x80)
_ID_REJECTED = const(2)
# By CONNACK's return code (3.2.2.3), in one string, which takes less heap than six
_LOGIN_REFUSALS = "unknown reason|MQTT 3.1.1 is not served|client id rejected|broker unavailable|\
bad user or password|not authorised"


def _verifying_context(ca_file: str) -> "Any":
    import tls

    context: Any = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
    context.verify_mode = tls.CERT_REQUIRED  # the default is to verify nothing
    try:
        with open(ca_file, "rb") as file:
            context.load_verify_locations(file.read())
    except (OSError, ValueError) as error:
        if is_shortage(error):
            raise
        raise SafepulseError("broker_ca_file is missing or not a certificate: flash again") from None
    return context


class Client:
    def __init__(
        self, station: "Station", name: str, host: str, port: int, login: bytes, buffer_bytes: int
    ) -> None:
        """`login` is the CONNECT packet."""
        self.subscriptions: list[Subscription] = []
        self.optional: list[Subscription] = []  # the connection is kept though these are refused
        self.lacks_optional = False
        self.ca_file: str | None = None  # None is plain TCP
        self.connect_wait_s, self.ping_every_s, self.silence_s = _CONNECT_WAIT_S, _PING_EVERY_S, _SILENCE_S
        self.outlasts_wifi = False  # whether a lost link may come back in time for this connection
        self.pinged_s: int | None = None  # since when an answer has been awaited
        self.ip: str | None = None
        self.is_subscribed = False
        self.connections = 0
        self.unsent = b""  # replace only when empty: TLS must be offered the same bytes again
        self.parser = packets.Parser(buffer_bytes)
        self.host, self.port = host, port
        self._station, self._name, self._login = station, name, login
        self._context: Any = None
        self._needs_id = False
        self._unanswered = 0  # SUBSCRIBEs in a row

    def run(self) -> "Steps[None]":
        """Until the connection fails."""
        self.ip = yield from look_up(self._station, self.host)
        yield from self.run_at(self.ip)

    def run_at(self, ip: str) -> "Steps[None]":
        """A client with no subscription returns as soon as the broker has let it in."""
        station, room_bytes = self._station, None
        if self.ca_file is not None and self._context is None:
            self._context = _verifying_context(self.ca_file)
        deadline_s = station.now_s + self.connect_wait_s
        stream = link = socket.socket(socket.AF_INET, socket.SOCK_STREAM)
        try:
            link.setblocking(False)
            try:
                link.connect(address(ip, self.port))
            except OSError as error:
                if error.errno != errno.EINPROGRESS:
                    raise
            poller = select.poll()
            poller.register(link, select.POLLOUT)
            while not poller.poll(0):
                yield
                station.check(deadline_s)
            if self._context:  # the first write carries the handshake forward, and checks the host's name
                stream = self._context.wrap_socket(
                    link, server_hostname=self.host.rstrip("."), do_handshake_on_connect=False
                )
                room_bytes = GAUGE.look()
            yield from self._converse(stream, deadline_s)
        except ValueError:  # short of memory to check a signature, mbedTLS calls that signature wrong
            if (room_bytes or _HANDSHAKE_BYTES) < _HANDSHAKE_BYTES:
                raise SafepulseError(SHORTAGE) from None
            raise
        finally:
            self.is_subscribed, self.pinged_s = False, None
            try:
                stream.close()
            finally:
                link.close()  # TLS lets go of its socket when a handshake fails

    def _converse(self, stream: "Any", deadline_s: int) -> "Steps[None]":
        station, parser = self._station, self.parser
        parser.reset()
        self.unsent = packets.with_random_id(self._login) if self._needs_id else self._login
        awaited, ping_at_s = packets.CONNACK, station.now_s + self.ping_every_s
        # Some brokers refuse a filter by hanging up.
        asked = self.subscriptions + (self.optional if self._unanswered < 2 else [])
        while True:
            yield
            if not self.is_subscribed:
                GAUGE.look()  # the system's heap is at its lowest during a handshake
            elif self.outlasts_wifi and not station.is_up and station.now_s <= deadline_s:
                self.pinged_s = self.pinged_s or station.now_s
                continue
            elif not self.unsent and station.now_s >= ping_at_s:
                self.unsent, ping_at_s = packets.PINGREQ, station.now_s + self.ping_every_s
                self.pinged_s = self.pinged_s or station.now_s
            station.check(deadline_s)
            if self.unsent:
                count = stream.write(self.unsent) or 0
                if count:
                    self.unsent = self.unsent[count:] if count < len(self.unsent) else b""
                if self.unsent:
                    continue
            if not self._read_packet(stream):
                continue
            kind, body = parser.kind, parser.body
            if kind >> 4 == packets.PUBLISH >> 4 and awaited != packets.CONNACK:
                self._deliver(kind, body)
            elif kind != awaited:
                raise SafepulseError("unexpected packet")
            elif kind == packets.CONNACK:
                if len(body) != 2 or body[1]:
                    code = body[1] if len(body) == 2 and body[1] < 6 else 0
                    self._needs_id |= code == _ID_REJECTED
                    raise SafepulseError("login refused: " + _LOGIN_REFUSALS.split("|")[code])
                if not asked:
                    return
                self.unsent = packets.subscribe([row[0] for row in asked])
                self._unanswered += 1
                awaited = packets.SUBACK
            elif kind == packets.SUBACK:
                codes, needed = bytes(body[2:]), len(self.subscriptions)
                if len(codes) != len(asked) or max(codes[:needed]) >= _REFUSED:
                    raise SafepulseError("subscription refused")
                self.lacks_optional = len(codes) < needed + len(self.optional) or max(codes) >= _REFUSED
                self._unanswered = 0
                self.is_subscribed, awaited = True, packets.PINGRESP
                self.connections += 1
                station.errors.pop(self._name, None)
            if self.is_subscribed:
                deadline_s, self.pinged_s = station.now_s + self.silence_s, None

    def _read_packet(self, stream: "Any") -> bool:
        for _ in range(_READS_PER_PASS):
            count = stream.readinto(self.parser.space)
            if count is None:
                break
            if not count:
                raise SafepulseError("closed by the broker")
            if self.parser.advance(count):
                return True
        return False

    def _deliver(self, kind: int, body: memoryview) -> None:
        topic, payload = packets.split_publish(kind, body)
        for name, take, wants_retained in self.subscriptions + self.optional:
            is_match = topic.startswith(name[:-1].encode()) if name[-1] in "+#" else topic == name.encode()
            if is_match and (wants_retained or not kind & packets.RETAIN):
                take(payload)
