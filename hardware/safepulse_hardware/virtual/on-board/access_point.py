# mypy: ignore-errors
"""The Wi-Fi network in range, and a station that has to find it and be let in.

It is apart from `network` because the memory benchmark loads that, and would count these names.
"""

import network
import world

_STAT_NO_AP_FOUND = 201
name = password = None  # None takes any


class WLAN(network.WLAN):
    _ssid = _key = ""

    def connect(self, ssid: str, key: str | None = None) -> None:
        super().connect(ssid, key)
        self._ssid, self._key = ssid, key or ""

    def isconnected(self) -> bool:
        return name in (None, self._ssid) and password in (None, self._key) and super().isconnected()

    def scan(self) -> list:
        if self._is_joining or not world.read(world.WIFI):  # the driver does not scan while it tries to join
            return []
        return [((name or self._ssid).encode(), bytes(6), 1, self.status("rssi"), 3, False)]

    def status(self, key: str | None = None) -> int:
        """A wrong password stays at "connecting", as on a chip whose handshake times out."""
        is_missing = self._is_joining and name not in (None, self._ssid)
        return _STAT_NO_AP_FOUND if is_missing and not key else super().status(key)
