"""From an OpenADR 2.0b event to a request."""

import math
from collections.abc import Iterator
from functools import partial
from xml.etree.ElementTree import Element

from openleadr.enums import SIGNAL_TARGET_MRID

from safepulse.dispatch.openadr import Account
from safepulse.dispatch.openadr.messages2 import duration_s, every, kind_of, text, texts
from safepulse.dispatch.openadr.values import (
    UnfitError,
    level_offset,
    moment_s,
    number,
    request_of,
    shown,
    with_usual_price,
)
from safepulse.dispatch.requests import Interval, Kind, Request

_OFFSET = "LOAD_CONTROL x-loadControlLevelOffset"
# By name and type. An event may say the same thing in several ways; we follow the first that it has.
_KINDS: dict[str, Kind] = {
    "LOAD_DISPATCH setpoint": "ceiling",
    "LOAD_DISPATCH delta": "change",  # from what would have been used, so a shed is negative
    f"{_OFFSET} in degrees": "offset",
    "SIMPLE level": "level",
    _OFFSET: "offset",
    "ELECTRICITY_PRICE price": "price",
    "ENERGY_PRICE price": "price",
    "ELECTRICITY_PRICE priceMultiplier": "price",
    "ENERGY_PRICE priceMultiplier": "price",
    "ELECTRICITY_PRICE priceRelative": "price",
    "ENERGY_PRICE priceRelative": "price",
}
_POWERS_OF_TEN = {"p": -12, "n": -9, "micro": -6, "m": -3, "c": -2, "d": -1, "none": 0}
_POWERS_OF_TEN |= {"k": 3, "M": 6, "G": 9, "T": 12}
_DEVICE_CLASSES = set(SIGNAL_TARGET_MRID.values)
_NAMING = ("groupID", "groupName", "resourceID", "venID", "partyID", "mrid", "node")


def is_for(event: Element, account: Account, ven_id: str | None) -> bool:
    if account.program and text(event, "marketContext") != account.program:
        return False
    targets = every(event, "eiEvent/eiTarget")
    named = {name for target in targets for tag in _NAMING for name in texts(target, tag)} - _DEVICE_CLASSES
    return not (account.targets and named) or bool(named & {ven_id, account.name, *account.targets})


def read_event(event: Element, now_means_unix_s: float, account: Account) -> Request:
    event_id, revision = shown(text(event, "eventID")), str(int(text(event, "modificationNumber")))
    if text(event, "eventStatus") == "cancelled":
        return Request(event_id, revision, is_cancelled=True)
    priority = int(text(event, "priority") or 0) or None  # 0 means that it has none
    read = partial(_intervals, event, now_means_unix_s, account)
    is_now = text(event, "eiActivePeriod/properties/dtstart/date-time").startswith("0001")
    request = request_of(event_id, revision, read, priority, now_means_unix_s if is_now else None)
    is_multiple = request.intervals and text(_signal(event, account)[1], "signalType") == "priceMultiplier"
    return with_usual_price(request, 1 if is_multiple else account.usual_price)


def _intervals(event: Element, now_means_unix_s: float, account: Account) -> Iterator[Interval]:
    if text(event, "testEvent") not in ("", "false"):
        raise UnfitError("it is marked as a test, and a test must not move real thermostats")
    kind, signal = _signal(event, account)
    start_s = moment_s(text(event, "eiActivePeriod/properties/dtstart/date-time")) or now_means_unix_s
    # A duration of zero is 2.0b's "until told".
    end_s = start_s + (duration_s(event, "eiActivePeriod/properties/duration") or math.inf)
    intervals = every(signal, "interval")
    for interval in intervals:
        if start := text(interval, "dtstart/date-time"):
            start_s = moment_s(start) or start_s
        length_s = duration_s(interval, "duration")
        until_s = end_s if interval is intervals[-1] and not length_s else start_s + length_s
        if start_s < min(until_s, end_s):
            value = number(float(text(interval, "payloadFloat/value")))
            yield Interval(start_s, min(until_s, end_s), *_asked(kind, value, signal, account))
        start_s = until_s


def _signal(event: Element, account: Account) -> tuple[Kind, Element]:
    ours, others = {name.lower() for name in ("Thermostat", *account.targets)}, set[str]()
    event_classes = set(texts(event, "eiEvent/eiTarget/endDeviceAsset/mrid")) & _DEVICE_CLASSES
    by_name: dict[str, Element] = {}
    # One that names our class outranks one for every device.
    for signal in sorted(every(event, "eiEventSignal"), key=lambda each: not every(each, "endDeviceAsset")):
        classes = set(texts(signal, "endDeviceAsset/mrid")) or event_classes
        if classes and not ours & {name.lower() for name in classes}:
            others |= classes
            continue
        name = f"{text(signal, 'signalName').upper()} {text(signal, 'signalType')}"
        by_name.setdefault(name + " in degrees" * bool(every(signal, "temperature")), signal)
    for name, kind in _KINDS.items():
        if name in by_name:
            return kind, by_name[name]
    if others and not by_name:
        raise UnfitError(
            f"it is for {shown(', '.join(sorted(others)))}; if that is this fleet, name it with --ven-target"
        )
    raise UnfitError(f"signal {shown(', '.join(by_name))} is not one that the dispatcher knows")


def _asked(kind: Kind, value: float, signal: Element, account: Account) -> tuple[Kind, float]:
    unit = next((kind_of(each) for each in signal if every(each, "itemUnits")), None)
    if kind == "price" and unit in ("currencyPerKW", "currencyPerThm"):
        raise UnfitError(f"its price is in {unit}, and not for electric energy")
    if text(signal, "signalType") == "priceRelative":
        if not account.usual_price:
            raise UnfitError("its prices are added to a usual one that it does not name; give --usual-price")
        return kind, account.usual_price + value
    if kind in ("level", "price"):
        return kind, value
    scale = _POWERS_OF_TEN[text(signal, "siScaleCode") or "none"]
    if kind == "offset":
        return level_offset(value * 10**scale, text(signal, "temperature/itemUnits").upper() or unit)
    if not unit:
        raise UnfitError("its LOAD_DISPATCH signal has no unit")
    if unit != "powerReal":
        raise UnfitError(f"its LOAD_DISPATCH signal is in {shown(unit)}, not powerReal")
    return kind, value * 10.0 ** (scale - 3) * (-1 if account.positive_sheds and kind == "change" else 1)
