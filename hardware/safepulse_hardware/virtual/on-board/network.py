# mypy: ignore-errors
"""The ESP32's Wi-Fi station. Sockets are the host's own."""

import world

STA_IF = 0
STAT_IDLE, STAT_CONNECTING, STAT_GOT_IP = 1_000, 1_001, 1_010


class WLAN:
    IF_STA = 0
    PM_NONE = 0
    is_stuck = False  # a test sets this: the driver stays at "connecting" until the radio is switched off

    def __init__(self, interface: int = STA_IF) -> None:
        self._is_active = self._is_joining = False

    def active(self, is_active: bool | None = None) -> bool:
        if is_active is not None:
            self._is_active = is_active
            if not is_active:
                self.is_stuck = self._is_joining = False
        return self._is_active

    def config(self, **options: object) -> None:
        pass

    def connect(self, ssid: str, key: str | None = None) -> None:
        if not self._is_active:
            raise OSError("Wifi Not Started")
        self._is_joining = True

    def disconnect(self) -> None:
        self._is_joining = False

    def isconnected(self) -> bool:
        return self._is_joining and not self.is_stuck and bool(world.read(world.WIFI))

    def status(self, key: str | None = None) -> int:
        if key:  # "rssi", in dBm
            return -55
        return STAT_GOT_IP if self.isconnected() else STAT_CONNECTING if self._is_joining else STAT_IDLE

    def ifconfig(self) -> tuple:
        return ("127.0.0.1", "255.0.0.0", "127.0.0.1", "127.0.0.1")
