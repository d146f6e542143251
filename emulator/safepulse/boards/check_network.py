"""Judges a board's Wi-Fi, time, TLS, brokers and key."""

from dataclasses import replace
from datetime import UTC, datetime

from safepulse.boards.check_model import Line, Seen, Verdict, failed, passed, untried, unused
from safepulse_device.memory import SHORTAGE

NETWORK_NAMES = ("Wi-Fi", "time", "TLS", "broker", "key", "Home Assistant")
_WIFI, _TIME, _TLS, _BROKER, _KEY, _HOME = NETWORK_NAMES

# By the board's uptime. A first try often fails for no lasting reason, so there is time for a second.
_JOIN_S = 15
_SECOND_TRY_S = 25
_WEAK_DBM = -85
_FIRST_WITH_TLS = [1, 23]
# ESP-IDF's reasons, as `WLAN.status()` passes them on. A wrong password may also stay at "connecting".
_WRONG_PASSWORD, _NOT_FOUND, _OTHER_SECURITY, _TOO_WEAK = (15, 202, 204), 201, (210, 211), 212
_NEW_PASSWORD = "Run `safepulse board set wifi_password`."

# Part of the board's error, what it means, and the mend. {0} is "broker" or "ha", as in the settings' keys.
_LOGIN = ("It refused the login.", "Check {0}_user, and run `safepulse board set {0}_password`.")
_REFUSALS = {
    "bad user or password": _LOGIN,
    "not authorised": _LOGIN,
    "broker unavailable": ("It is up, but not serving.", "See the broker's log. The board keeps trying."),
    "client id rejected": ("It rejected the board's client id.", "Allow that id on the broker."),
    "3.1.1 is not served": ("It does not serve MQTT 3.1.1.", "Enable that version on the broker."),
    "unknown reason": ("Its answer was not MQTT 3.1.1.", "Check {0}_port, and the broker's log."),
    "subscription refused": ("It refused the subscription.", "Check the broker's access list."),
    "ha_host is the operator": ("ha_host is the operator's broker.", "Set ha_host to your own."),
}
_NEW_ROOT = "Flash again, with the root of the broker's chain as broker_ca_file."
_CERTIFICATES = {
    "not correctly signed": ("The board's root certificate did not sign the broker's.", _NEW_ROOT),
    "does not match": ("The broker's certificate is for another name.", "Set broker_host to that name."),
    "has expired": ("A certificate has expired.", "Check the time above, then tell the operator."),
    "in the future": ("A certificate is not valid yet.", "Check the time above, then tell the operator."),
    "broker_ca_file": ("The board's root certificate is missing or damaged.", _NEW_ROOT),
}


def judge_network(seen: Seen) -> list[Line]:
    configured, wifi = seen.facts["configured"], _wifi(seen)
    lacking = None if wifi.verdict is Verdict.OK else "Wi-Fi"
    time = _time(seen, lacking) if "ntp_host" in configured else unused(_TIME, "ntp_host")
    tls, broker = unused(_TLS, "broker_host"), unused(_BROKER, "broker_host")
    if "broker_host" in configured:
        tls, broker = _operator(seen, lacking or (None if time.verdict is Verdict.OK else "the time"))
        if not seen.settings["broker_tls"]:
            tls = Line(_TLS, Verdict.UNUSED, "broker_tls is false: the login travels in the clear.")
    home = unused(_HOME, "ha_host")
    if "ha_host" in configured:
        home = untried(_HOME, lacking) if lacking else _connection(seen, _HOME, "home_assistant", "ha")
    return [wifi, time, tls, broker, _key(seen), home]


def _has_named_its_reason(seen: Seen) -> bool:
    return seen.facts.get("wifi_status") in (*_WRONG_PASSWORD, _NOT_FOUND, *_OTHER_SECURITY, _TOO_WEAK)


def needs_scan(seen: Seen) -> bool:
    """Only once a whole try has failed, as a scan interrupts the joining."""
    return "wifi" in seen.errors and "networks" not in seen.facts and not _has_named_its_reason(seen)


def _wifi(seen: Seen) -> Line:
    if "wifi_ssid" not in seen.facts["configured"]:
        return unused(_WIFI, "wifi_ssid")
    if seen.network.get("wifi"):
        signal_dbm = seen.facts.get("signal_dbm")
        return passed(_WIFI, "Joined." if signal_dbm is None else f"Joined, at {signal_dbm} dBm.")
    if "last_exception" in seen.network and "wifi_status" not in seen.facts:
        return untried(_WIFI, "more memory" if seen.has_memory_error else "the network code")
    code, signal_dbm = seen.facts.get("wifi_status"), seen.facts.get("signal_dbm")
    has_scanned = "networks" in seen.facts
    is_settled = seen.uptime_s >= _JOIN_S
    if code in _WRONG_PASSWORD:
        return failed(_WIFI, "The network refused the password.", _NEW_PASSWORD, is_settled)
    if code in _OTHER_SECURITY:
        mend = "Let the router offer WPA2-Personal. Only an open network takes no wifi_password."
        return failed(_WIFI, "The network's kind of security does not fit.", mend, is_settled)
    if code == _NOT_FOUND or (has_scanned and signal_dbm is None):
        mend = "Check wifi_ssid, and that the network is on 2.4 GHz and not hidden."
        return failed(_WIFI, "No network of that name is in range.", mend, is_settled)
    if code == _TOO_WEAK or (has_scanned and (signal_dbm or 0) < _WEAK_DBM):
        return failed(_WIFI, "The signal is too weak.", "Move the board or the router.", is_settled)
    if has_scanned:
        text = "The network is in range, but does not let the board in: most likely, the password is wrong."
        return failed(_WIFI, text, f"{_NEW_PASSWORD} If it was right, see the router's filter and DHCP.")
    mend = "Check wifi_ssid and wifi_password, and reset the board."
    return failed(_WIFI, f"It has not joined (status {code}).", mend, "wifi_exception" in seen.facts)


def _unreached(seen: Seen, name: str, error: str | None, prefix: str) -> Line:
    if error == SHORTAGE or (error is None and seen.has_memory_error):
        return untried(name, "more memory")
    is_settled = error not in (None, "Wi-Fi was lost") and seen.uptime_s >= _SECOND_TRY_S
    if error and "host name" in error:
        mend = f"Check {prefix}_host, and the network's name server."
        return failed(name, "The server's name is unknown.", mend, is_settled)
    text = f"The server cannot be reached ({error or 'no answer yet'})."
    mend = f"Check that it runs, {prefix}_host, {prefix}_port and any firewall."
    return failed(name, text, mend, is_settled)


def _time(seen: Seen, lacking: str | None) -> Line:
    if unix_s := seen.network.get("unix_s"):
        return passed(_TIME, f"It is {datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d %H:%M} UTC on the board.")
    return untried(_TIME, lacking) if lacking else _unreached(seen, _TIME, seen.errors.get("time"), "ntp")


def _connection(seen: Seen, name: str, task: str, prefix: str) -> Line:
    if seen.network.get(task):
        return passed(name, "Logged in and subscribed.")
    error = seen.errors.get(task, "")
    for part, (text, mend) in _REFUSALS.items():
        if part in error:
            is_retried_with_id = part == "client id rejected" and task == "broker"
            is_settled = not is_retried_with_id or seen.uptime_s >= _SECOND_TRY_S
            return failed(name, text, mend.format(prefix), is_settled)
    if "cannot tell" in error:
        return untried(name, "the address of the operator's broker")
    return _unreached(seen, name, error or None, prefix)


def _operator(seen: Seen, lacking: str | None) -> tuple[Line, Line]:
    """The lines for TLS and the broker."""
    if lacking:
        return untried(_TLS, lacking), untried(_BROKER, lacking)
    error, broker = seen.errors.get("broker", ""), _connection(seen, _BROKER, "broker", "broker")
    if broker.verdict is Verdict.OK and not seen.network.get("catches_up"):
        broker = replace(broker, text="Subscribed, but not to the frames kept for boards that were away.")
    if broker.verdict is Verdict.OK or any(part in error for part in _REFUSALS):
        return passed(_TLS, "The broker's certificate is trusted."), broker
    if seen.settings["broker_tls"] and (tls := _tls_failure(seen, error)):
        return tls, untried(_BROKER, "TLS")
    return untried(_TLS, "the broker" if broker.has_failed else "more memory"), broker


def _tls_failure(seen: Seen, error: str) -> Line | None:
    if seen.facts["micropython"] < _FIRST_WITH_TLS:
        return failed(_TLS, "It needs MicroPython 1.23 or later.", "Flash again, with a newer --image.")
    for part, (text, mend) in _CERTIFICATES.items():
        if part in error:
            return failed(_TLS, text, mend)
    if any(part in error.lower() for part in ("tls", "ssl", "x509", "certificate")):
        mend = "Check that broker_port is the broker's port for TLS, and see the broker's log."
        return failed(_TLS, f"The handshake failed ({error}).", mend, seen.uptime_s >= _SECOND_TRY_S)
    return None


def _key(seen: Seen) -> Line:
    key_id, frames = seen.status.get("key_id"), seen.status.get("frames") or {}
    if not key_id:
        return unused(_KEY, "public key")
    accepted = frames.get("accepted", 0)
    if refused := frames.get("unknown-key", 0) + frames.get("forged", 0):
        text = f"Frames are signed with another key than {key_id}: {refused} refused, {accepted} accepted."
        return failed(_KEY, text, "Flash again, with the operator's present public.pem as --public-key.")
    if accepted:
        return passed(_KEY, f"It holds {key_id}. Frames accepted: {accepted}.")
    return passed(_KEY, f"It holds {key_id}. No frame has proved it yet.")
