"""The time of day, from an SNTP server (RFC 4330)."""

import os
from random import randint
from time import gmtime

import machine

from safepulse_device.compat import const
from safepulse_device.net.dns import look_up

TYPE_CHECKING = False
if TYPE_CHECKING:
    from safepulse_device.net.station import Station, Steps

_VERSION_4_CLIENT = b"\x23"
_SERVER_MODE = const(4)
_UNSYNCHRONISED = const(3)
_LAST_STRATUM = const(15)
_ORIGIN_AT = const(24)
_TRANSMIT_AT = const(40)
_PACKET_BYTES = const(48)
_RESYNC_S = const(3_600)
_UNIX_EPOCH_NTP_S = 2_208_988_800
_YEAR_2000_UNIX_S = 946_684_800
_YEAR_2025_UNIX_S = 1_735_689_600
_YEAR_2100_UNIX_S = 4_102_444_800


def query() -> bytes:
    """Random bytes stand in for the board's time. The reply must repeat them."""
    return _VERSION_4_CLIENT + bytes(_TRANSMIT_AT - 1) + os.urandom(8)


def decode(request: bytes, reply: bytes) -> int | None:
    """Unix seconds, or None if the reply is not to be trusted."""
    if (
        len(reply) < _PACKET_BYTES
        or reply[0] & 7 != _SERVER_MODE
        or reply[0] >> 6 == _UNSYNCHRONISED
        or not 1 <= reply[1] <= _LAST_STRATUM
        or reply[_ORIGIN_AT : _ORIGIN_AT + 8] != request[_TRANSMIT_AT:]
    ):
        return None
    ntp_s = int.from_bytes(reply[_TRANSMIT_AT : _TRANSMIT_AT + 4], "big")
    unix_s = (ntp_s - _UNIX_EPOCH_NTP_S) % (1 << 32)  # NTP's seconds wrap in 2036
    return unix_s if ntp_s and _YEAR_2025_UNIX_S <= unix_s < _YEAR_2100_UNIX_S else None


class Clock:
    def __init__(self, station: "Station", host: str, port: int) -> None:
        self.start_unix_s: int | None = None  # when the station's uptime was 0
        self._station, self._host, self._port = station, host, port

    def synchronise(self) -> "Steps[None]":
        station = self._station
        ip = yield from look_up(station, self._host)
        unix_s = yield from station.ask(ip, self._port, query(), decode)
        # mbedTLS judges a certificate's dates by the RTC, whose epoch depends on the port.
        date = gmtime(unix_s - (_YEAR_2000_UNIX_S if gmtime(0)[0] == 2000 else 0))
        machine.RTC().datetime((date[0], date[1], date[2], date[6], date[3], date[4], date[5], 0))
        self.start_unix_s = unix_s - station.now_s
        station.errors.pop("time", None)
        yield from station.wait(randint(_RESYNC_S, 2 * _RESYNC_S))

    def unix_s(self) -> int | None:
        return None if self.start_unix_s is None else self.start_unix_s + self._station.tick()
