"""From an OpenADR 2.0b event, as openleadr parses it, to a request."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from safepulse.dispatch.openadr.values import (
    UnfitError,
    moment_s,
    number,
    open_if_endless_s,
    request_of,
    shown,
)
from safepulse.dispatch.requests import Interval, Kind, Request

Message = dict[str, Any]

# By name and type. An event may say the same thing in several ways; we follow the first that it has.
_KINDS: dict[str, Kind] = {
    "LOAD_DISPATCH setpoint": "ceiling",
    "LOAD_DISPATCH delta": "change",  # from what would have been used, so a shed is negative
    "SIMPLE level": "level",
}
_POWERS_OF_TEN = {"p": -12, "n": -9, "micro": -6, "m": -3, "c": -2, "d": -1, "none": 0}
_POWERS_OF_TEN |= {"k": 3, "M": 6, "G": 9, "T": 12}


def read_event(event_id: str, event: Message, now_means_unix_s: float, positive_sheds: bool) -> Request:
    about = event["event_descriptor"]
    revision = str(about["modification_number"])
    if about["event_status"] == "cancelled":
        return Request(event_id, revision, is_cancelled=True)
    priority = about.get("priority") or None  # 0 means that it has none
    read = partial(_intervals, event, now_means_unix_s, positive_sheds)
    is_now = str(event["active_period"].get("dtstart")).startswith("0001")
    return request_of(event_id, revision, read, priority, now_means_unix_s if is_now else None)


def _intervals(event: Message, now_means_unix_s: float, positive_sheds: bool) -> Iterator[Interval]:
    if event["event_descriptor"].get("test_event"):
        raise UnfitError("it is marked as a test, and a test must not move real thermostats")
    kind, signal = _signal(event)
    scale = 1 if kind == "level" else _scale_kw(signal.get("measurement"))
    start_s = moment_s(event["active_period"]["dtstart"]) or now_means_unix_s
    # A duration of zero is 2.0b's "until told".
    end_s = start_s + (open_if_endless_s(event["active_period"]["duration"].total_seconds()) or math.inf)
    for interval in signal["intervals"]:
        if interval.get("dtstart"):
            start_s = moment_s(interval["dtstart"]) or start_s
        length_s = open_if_endless_s(interval["duration"].total_seconds() if "duration" in interval else 0)
        until_s = end_s if interval is signal["intervals"][-1] and not length_s else start_s + length_s
        if start_s < min(until_s, end_s):
            value = number(interval["signal_payload"], kind, scale, positive_sheds)
            yield Interval(start_s, min(until_s, end_s), kind, value)
        start_s = until_s


def _signal(event: Message) -> tuple[Kind, Message]:
    signals = event["event_signals"]
    if isinstance(signals, dict):  # as it is when a baseline stands beside the signals
        signals = signals["event_signals"]
    by_name = {f"{signal['signal_name'].upper()} {signal['signal_type']}": signal for signal in signals}
    for name, kind in _KINDS.items():
        if name in by_name:
            return kind, by_name[name]
    raise UnfitError(f"signal {shown(', '.join(by_name))} is not one of {', '.join(_KINDS)}")


def _scale_kw(measurement: Message | None) -> float:
    if not measurement:
        raise UnfitError("its LOAD_DISPATCH signal has no unit")
    if measurement["name"] != "powerReal":
        raise UnfitError(f"its LOAD_DISPATCH signal is in {shown(measurement['name'])}, not powerReal")
    return 10.0 ** (_POWERS_OF_TEN[measurement["scale"]] - 3)
