"""What `safepulse board check` needs beyond the status. Loaded only for that request.

MicroPython never forgets a name or a short text, and its table of them grows by 4 KB at a time. So this has
one function, and the reply's keys are cut from one long text.
"""

import sys
from time import sleep_ms

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_KEYS = "micropython machine reset_cause configured wifi_status signal_dbm networks wifi_exception"


def facts(settings: "Any", wlan: "Any", rest: str) -> "dict[str, Any]":
    """A scan takes a few seconds. No network's name leaves the board."""
    configured = [
        key for key in ("wifi_ssid", "ntp_host", "broker_host", "ha_host") if settings and settings[key]
    ]
    wifi_status = signal_dbm = networks = exception = None
    try:
        if wlan and wlan.active():
            wifi_status = wlan.status()
            if wlan.isconnected():
                signal_dbm = wlan.status("rssi")
            elif rest == "scan":
                wlan.disconnect()  # a driver that is still trying to join finds nothing
                try:
                    sleep_ms(100)
                    found = wlan.scan()
                finally:
                    wlan.connect(settings["wifi_ssid"], settings["wifi_password"])
                networks = len(found)
                for row in found:
                    if row[0] == settings["wifi_ssid"].encode():
                        signal_dbm = max(row[3], signal_dbm or row[3])
    except (OSError, RuntimeError) as error:  # the driver raises the second for a code that it cannot name
        exception = type(error).__name__
    build = sys.implementation
    board = (build.version[:3], getattr(build, "_machine", None), machine.reset_cause(), configured)
    return dict(zip(_KEYS.split(), board + (wifi_status, signal_dbm, networks, exception)))
