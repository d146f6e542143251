"""This machine's clock for boards on trial: SNTP (RFC 4330), on loopback unless told otherwise."""

import socket
import socketserver
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS_FROM_1900_TO_1970 = 2_208_988_800
_PACKET_BYTES = 48
_VERSION_4_SERVER, _STRATUM = 0x24, 2


class _Reply(socketserver.BaseRequestHandler):
    request: tuple[bytes, socket.socket]

    def handle(self) -> None:
        request, link = self.request
        if len(request) >= _PACKET_BYTES:
            stamp = struct.pack(">Q", int((time.time() + _SECONDS_FROM_1900_TO_1970) * 2**32) % 2**64)
            head = bytes([_VERSION_4_SERVER, _STRATUM]) + bytes(22)
            link.sendto(head + request[40:_PACKET_BYTES] + stamp + stamp, self.client_address)


@contextmanager
def time_server(host: str = "127.0.0.1") -> Iterator[int]:
    """Yields its port."""
    with socketserver.UDPServer((host, 0), _Reply) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
