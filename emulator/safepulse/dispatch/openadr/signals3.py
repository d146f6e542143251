"""What the payloads of an OpenADR 3.1 event ask of a fleet of thermostats."""

import math
from collections.abc import Iterator

from safepulse.dispatch.openadr import Account
from safepulse.dispatch.openadr.values import DEGREES_C, Json, UnfitError, level_offset, number, shown
from safepulse.dispatch.requests import Interval, Kind

Span = tuple[float, float, list[Json]]  # an interval's start, end and payloads

UNITS_KW = {"W": 1e-3, "KW": 1.0, "MW": 1e3}
EMERGENCIES = ("ALERT_GRID_EMERGENCY", "ALERT_BLACK_START")
_POWERS: dict[str, Kind] = {
    "DISPATCH_SETPOINT": "ceiling",
    "DISPATCH_SETPOINT_RELATIVE": "change",
    "IMPORT_CAPACITY_LIMIT": "ceiling",
    "CONTROL_SETPOINT": "change",  # as the User Guide's fast dispatch uses it
}
# An event may say the same thing in several ways. We follow the first of these that it has.
_ORDERS = (*_POWERS, *EMERGENCIES, "SIMPLE", "CONTROL_LEVEL_OFFSET", "DISPATCH_INSTRUCTION")
# By a part of the signal's name
_NOT_FOR_US = {
    "CURVE": "is for an inverter, and a thermostat only switches a relay",
    "EXPORT": "is about exported power, and thermostats export none",
    "CHARGE_STATE": "is for a battery",
    "CAPACITY": "is a contract for one customer's connection, and a fleet has none of its own",
    "ALERT": "is news for people, and asks for no set change of load",
}


def read_signals(spans: list[Span], descriptors: list[Json], account: Account) -> Iterator[Interval]:
    names = {payload["type"] for *_, payloads in spans for payload in payloads}
    followed = [name for name in _ORDERS if name in names] or [*names & {"PRICE"}]
    if not followed:
        raise UnfitError(_why_not(sorted(names)))
    units = {d.get("payloadType"): d["units"] for d in reversed(descriptors) if d.get("units")}
    if str(units.get("CONTROL_LEVEL_OFFSET")).upper() in DEGREES_C and "SIMPLE" in followed:
        followed.sort(key=lambda name: name == "SIMPLE")  # a temperature says more than a level
    for start_s, end_s, payloads in spans:
        values_by_name = {payload["type"]: payload["values"] for payload in payloads}
        name = next((name for name in followed if name in values_by_name), None)
        if not name or not start_s < end_s:
            continue
        asked = _asked(name, values_by_name[name], units.get(name), account)
        if not asked or (len(asked) > 1 and math.isinf(end_s)):
            raise UnfitError(f"{len(asked)} values of {name} cannot share its interval")
        # Several values share their interval equally.
        inner_s = [start_s + (end_s - start_s) * index / len(asked) for index in range(1, len(asked))]
        for from_s, until_s, each in zip([start_s, *inner_s], [*inner_s, end_s], asked, strict=True):
            yield Interval(from_s, until_s, *each)


def _why_not(names: list[str]) -> str:
    if not names:
        return "it has no intervals with a signal"
    reasons = (why for part, why in _NOT_FOR_US.items() if part in names[0])
    return f"signal {shown(names[0])} {next(reasons, 'is not one that the dispatcher knows')}"


def _asked(name: str, values: list[object], given: str | None, account: Account) -> list[tuple[Kind, float]]:
    if name in EMERGENCIES:
        return [("level", 3)]
    if name == "DISPATCH_INSTRUCTION":  # its words all hold at once
        if levels := [
            account.instructions[word] for word in map(str, values) if word in account.instructions
        ]:
            return [("level", max(levels))]
        raise UnfitError(
            f"only its program knows what {shown(', '.join(map(str, values)))} means; "
            "agree on a level, and give it as --instruction WORD=LEVEL"
        )
    numbers, unit = [number(value) for value in values], given and given.upper()
    if name == "SIMPLE":
        return [("level", value) for value in numbers]
    if name == "PRICE":
        if unit and not unit.endswith("WH"):
            raise UnfitError(f"its PRICE is for {shown(given)}, and not for electric energy")
        return [("price", value) for value in numbers]
    if name == "CONTROL_LEVEL_OFFSET":
        return [level_offset(value, unit) for value in numbers]
    if name == "CONTROL_SETPOINT" and unit in DEGREES_C:
        if account.heats is None:
            raise UnfitError(
                "a warmer set point would raise one part of this fleet's load, and lower another"
            )
        return [("offset", value * DEGREES_C[unit] * (1 if account.heats else -1)) for value in numbers]
    if unit is None:
        raise UnfitError(f"neither it nor its program gives the units of {name}")
    if given == "mW" or unit not in UNITS_KW:
        raise UnfitError(f"{name} is in {shown(given)}, which is not one of {', '.join(UNITS_KW)}")
    sign = -1 if account.positive_sheds and _POWERS[name] == "change" else 1
    return [(_POWERS[name], value * sign * UNITS_KW[unit]) for value in numbers]
