"""From an OpenADR 3.1 event to a request. Timing follows section 7.3 of the OpenADR 3.1 User Guide."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from safepulse.dispatch.openadr.values import UnfitError, length_s, moment_s, number, request_of, shown
from safepulse.dispatch.requests import Changes, Interval, Kind, Request

Json = dict[str, Any]

# An event may say the same thing in several ways. We follow the first of these that it has.
_KINDS: dict[str, Kind] = {
    "DISPATCH_SETPOINT": "ceiling",
    "DISPATCH_SETPOINT_RELATIVE": "change",
    "IMPORT_CAPACITY_LIMIT": "ceiling",
    "CONTROL_SETPOINT": "change",  # as the User Guide's fast dispatch uses it
    "SIMPLE": "level",
}
_UNITS_KW = {"W": 1e-3, "KW": 1.0, "MW": 1e3}
_DAY_S = 86_400
_MOST_INTERVALS = 20_000


class Listing:
    """Turns a server's successive lists of events into news."""

    def __init__(self, positive_sheds: bool = False) -> None:
        self.ids: set[str] | None = None  # of the last list
        self._positive_sheds, self._changes = positive_sheds, Changes()
        self._now_means_unix_s: dict[str, float] = {}

    def news(
        self, events: Mapping[str, Json], programs: Mapping[str, Json], now_unix_s: float
    ) -> list[Request]:
        requests = {}
        for key, event in events.items():
            start_s = self._now_means_unix_s.get(key) or self._first_seen_s(event, now_unix_s)
            descriptors = programs.get(str(event.get("programID")), {}).get("payloadDescriptors")
            descriptors = descriptors if isinstance(descriptors, list) else []
            requests[key] = read_event(event, start_s, now_unix_s, descriptors, self._positive_sheds)
        self.ids = set(events)
        self._now_means_unix_s = {key: each.now_unix_s for key, each in requests.items() if each.now_unix_s}
        return self._changes.among(list(requests.values()), now_unix_s)

    def _first_seen_s(self, event: Json, now_unix_s: float) -> float:
        """What was there before we started dates from its last change, or a new journal would replay it."""
        if self.ids is None:
            with suppress(UnfitError):
                return min(moment_s(event.get("modificationDateTime")) or now_unix_s, now_unix_s)
        return now_unix_s


def read_event(
    event: Json,
    now_means_unix_s: float,
    now_unix_s: float,
    program_descriptors: Sequence[Json] = (),
    positive_sheds: bool = False,
) -> Request:
    asked = [event.get(key) for key in ("intervalPeriod", "intervals", "duration", "payloadDescriptors")]
    revision = hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()[:8]
    if _is_withdrawn(event):
        return Request(shown(event["id"]), revision, is_cancelled=True)

    def read() -> list[Interval]:
        spans = list(_spans(event, now_means_unix_s))
        descriptors = [*(event.get("payloadDescriptors") or ()), *program_descriptors]
        intervals = list(_intervals(spans, descriptors, positive_sheds))
        # PT0S is the schema's default, and so says nothing.
        if intervals and (whole_s := length_s(event.get("duration") or "PT0S")):
            return _repeated(intervals, spans[0][0], max(span[1] for span in spans), whole_s, now_unix_s)
        return intervals

    return request_of(
        shown(event["id"]),
        revision,
        read,
        event.get("priority"),
        now_means_unix_s if '"0001-' in json.dumps(asked) else None,
    )


def _is_withdrawn(event: Json) -> bool:
    """An event is cancelled by deleting it, or by giving it the year 1 and no length."""
    try:
        period = event["intervalPeriod"]
        return moment_s(period["start"]) is None and not length_s(period["duration"])
    except (KeyError, TypeError, UnfitError):
        return False


def _spans(event: Json, now_means_unix_s: float) -> Iterator[tuple[float, float, list[Json]]]:
    default, end_s = event.get("intervalPeriod") or {}, None
    for interval in event.get("intervals") or ():
        own = interval.get("intervalPeriod") or {}
        start_s = moment_s(own["start"]) if own.get("start") else None
        if start_s is None:
            start_s = end_s
        if start_s is None:
            if not (start := default.get("start") or own.get("start")):
                raise UnfitError("its first interval has no start")
            start_s = moment_s(start) or now_means_unix_s
        if not (duration := own.get("duration") or default.get("duration")):
            raise UnfitError("an interval has no duration")
        end_s = start_s + length_s(duration)
        yield start_s, end_s, interval["payloads"]


def _intervals(
    spans: list[tuple[float, float, list[Json]]], descriptors: list[Json], positive_sheds: bool
) -> Iterator[Interval]:
    names = {payload["type"] for *_, payloads in spans for payload in payloads}
    if not names:
        raise UnfitError("it has no intervals with a signal")
    if not names & _KINDS.keys():
        raise UnfitError(f"signal {shown(', '.join(sorted(names)))} is not one of {', '.join(_KINDS)}")
    for start_s, end_s, payloads in spans:
        values_by_name = {payload["type"]: payload["values"] for payload in payloads}
        name = next((name for name in _KINDS if name in values_by_name), None)
        if not name or not start_s < end_s:
            continue
        kind, values = _KINDS[name], values_by_name[name]
        scale = 1 if kind == "level" else _scale_kw(name, descriptors)
        if not values or (len(values) > 1 and math.isinf(end_s)):
            raise UnfitError(f"{len(values)} values of {name} cannot share its interval")
        # Several values share their interval equally.
        inner_s = [start_s + (end_s - start_s) * index / len(values) for index in range(1, len(values))]
        for from_s, until_s, value in zip([start_s, *inner_s], [*inner_s, end_s], values, strict=True):
            yield Interval(from_s, until_s, kind, number(value, kind, scale, positive_sheds))


def _scale_kw(name: str, descriptors: list[Json]) -> float:
    units = next((d["units"] for d in descriptors if d.get("payloadType") == name and d.get("units")), None)
    if units is None:
        raise UnfitError(f"neither it nor its program gives the units of {name}")
    if units == "mW" or units.upper() not in _UNITS_KW:
        raise UnfitError(f"{name} is in {shown(units)}, which is not one of {', '.join(_UNITS_KW)}")
    return _UNITS_KW[units.upper()]


def _repeated(
    intervals: list[Interval], first_s: float, last_s: float, whole_s: float, now_unix_s: float
) -> list[Interval]:
    """The event's own duration cuts its intervals short, or repeats them: if very often, for three days."""
    end_s, cycle_s = first_s + whole_s, last_s - first_s
    if whole_s > cycle_s:
        covered_s = sum(each.end_unix_s - each.start_unix_s for each in intervals)
        if len({(each.kind, each.value) for each in intervals}) == 1 and math.isclose(covered_s, cycle_s):
            return [replace(intervals[0], end_unix_s=end_s)]
        since_s, until_s = 0.0, whole_s
        if whole_s / cycle_s * len(intervals) > _MOST_INTERVALS:
            since_s = max(now_unix_s // _DAY_S * _DAY_S - first_s, 0)
            until_s = min(since_s + 3 * _DAY_S, whole_s)
        cycles = range(int(since_s // cycle_s), math.ceil(until_s / cycle_s))
        if len(cycles) * len(intervals) > _MOST_INTERVALS:
            raise UnfitError("its intervals repeat too fast to plan")
        intervals = [
            Interval(each.start_unix_s + n * cycle_s, each.end_unix_s + n * cycle_s, each.kind, each.value)
            for n in cycles
            for each in intervals
        ]
    return [
        replace(each, end_unix_s=min(each.end_unix_s, end_s))
        for each in intervals
        if each.start_unix_s < end_s
    ]
