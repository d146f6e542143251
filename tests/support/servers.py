"""Loopback servers for a board to talk to. They share no code with the firmware."""

import select
import socket
import socketserver
import struct
import threading
from contextlib import contextmanager, suppress

from support.firmware import UNIX_S

CONNECT, PUBLISH, SUBSCRIBE, PINGREQ = 0x10, 0x30, 0x82, 0xC0
CONNACK, PINGRESP = b"\x20\x02\x00\x00", b"\xd0\x00"


@contextmanager
def _serving(kind, handle):
    server = kind(("127.0.0.1", 0), lambda request, peer, _server: handle(request, peer))
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server.server_address[1]
    finally:
        server.shutdown()
        server.server_close()


def udp_server(answer):
    """Yields its port. `answer(request)` returns the datagrams to send back."""

    def handle(request, peer):
        for reply in answer(request[0]):
            request[1].sendto(reply, peer)

    return _serving(socketserver.UDPServer, handle)


def tcp_server(converse):
    """Yields its port. `converse(link)` serves one connection, until the board hangs up."""

    def handle(link, _peer):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError, EOFError):
            converse(link)

    return _serving(socketserver.ThreadingTCPServer, handle)


def sntp_reply(request, unix_s=UNIX_S, first=0x24, stratum=2):
    stamp = struct.pack(">II", (unix_s + 2_208_988_800) % 2**32, 0)
    return bytes([first, stratum]) + bytes(22) + request[40:48] + stamp + stamp


def sntp_server(unix_s=UNIX_S):
    return udp_server(lambda request: [sntp_reply(request, unix_s)])


def dns_reply(request, ip="127.0.0.1"):
    """An alias, then its address; or, for None, no such name."""
    if ip is None:
        return request[:2] + b"\x81\x83" + request[4:]
    alias = b"\xc0\x0c" + struct.pack(">HHIH", 5, 1, 60, 4) + b"\x01a\xc0\x0c"
    address = b"\x01a\xc0\x0c" + struct.pack(">HHIH", 1, 1, 60, 4) + socket.inet_aton(ip)
    return request[:2] + struct.pack(">5H", 0x8180, 1, 2, 0, 0) + request[12:] + alias + address


def packet(kind, body):
    head, length = [kind], len(body)
    while True:
        length, digit = divmod(length, 128)
        head.append(digit + 128 * bool(length))
        if not length:
            return bytes(head) + body


def publish(topic, payload, retained=False):
    return packet(PUBLISH + retained, struct.pack(">H", len(topic)) + topic.encode() + payload)


def read_packet(link):
    def take(count):
        data = b""
        while len(data) < count:
            if not (more := link.recv(count - len(data))):
                raise EOFError
            data += more
        return data

    kind, digits = take(1)[0], take(1)
    while digits[-1] > 127:
        digits += take(1)
    return kind, take(sum(digit % 128 * 128**place for place, digit in enumerate(digits)))


def welcome(link, granted=bytes(3)):
    """Accept the login and the subscriptions."""
    read_packet(link)
    link.sendall(CONNACK)
    link.sendall(packet(0x90, read_packet(link)[1][:2] + granted))


def answer_pings(link):
    while True:
        if read_packet(link)[0] == PINGREQ:
            link.sendall(PINGRESP)


def recording_proxy(context, broker_port, captured):
    """Ends the board's TLS, and appends each byte that the board sends to `captured` on its way on."""

    def converse(link):
        with (
            context.wrap_socket(link, server_side=True) as board,
            socket.create_connection(("127.0.0.1", broker_port)) as broker,
        ):
            while True:
                source = select.select([board, broker], [], [])[0][0]
                if not (data := source.recv(65_536)):
                    return
                if source is board:
                    captured.extend(data)
                (broker if source is board else board).sendall(data)

    return tcp_server(converse)
