"""From an OpenADR 3.1 event to a request. Timing follows section 7.3 of the OpenADR 3.1 User Guide."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from safepulse.dispatch.openadr import Account
from safepulse.dispatch.openadr.signals3 import EMERGENCIES, Span, read_signals
from safepulse.dispatch.openadr.values import Json as Json
from safepulse.dispatch.openadr.values import (
    UnfitError,
    length_s,
    moment_s,
    request_of,
    shown,
    with_usual_price,
)
from safepulse.dispatch.requests import Changes, Interval, Request

_DAY_S = 86_400
_MOST_INTERVALS = 20_000


class Listing:
    """Turns a server's successive lists of events into news."""

    def __init__(self, account: Account | None = None) -> None:
        self.ids: set[str] | None = None  # of the last list
        self.standing: dict[str, tuple[Json, float]] = {}  # those not withdrawn, and what "now" means in each
        self._account, self._changes = account or Account(), Changes()
        self._now_means_unix_s: dict[str, float] = {}
        self._once_timed: set[str] = set()

    def news(
        self, events: Mapping[str, Json], programs: Mapping[str, Json], now_unix_s: float
    ) -> list[Request]:
        requests, standing = {}, {}
        for key, event in events.items():
            start_s = self._now_means_unix_s.get(key) or self._first_seen_s(event, now_unix_s)
            descriptors = programs.get(str(event.get("programID")), {}).get("payloadDescriptors")
            descriptors = descriptors if isinstance(descriptors, list) else []
            request = read_event(event, start_s, now_unix_s, descriptors, self._account)
            if not _has_null_period(event):
                self._once_timed.add(key)
            elif key in self._once_timed:  # to be given that period later is to be cancelled
                request = Request(request.id, request.revision, is_cancelled=True)
            if not request.is_cancelled:
                standing[key] = event, start_s
            requests[key] = request
        self.ids, self.standing = set(events), standing
        self._once_timed &= self.ids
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
    account: Account | None = None,
) -> Request:
    account = account or Account()
    asked = [event.get(key) for key in ("intervalPeriod", "intervals", "duration", "payloadDescriptors")]
    revision = hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()[:8]
    if _is_withdrawn(event):
        return Request(shown(event["id"]), revision, is_cancelled=True)

    def read() -> list[Interval]:
        spans = list(read_spans(event, now_means_unix_s))
        if event.get("reportDescriptors") and not any(payloads for *_, payloads in spans):
            return []  # it asks only for reports
        descriptors = [*(event.get("payloadDescriptors") or ()), *program_descriptors]
        intervals = list(read_signals(spans, descriptors, account))
        # PT0S is the schema's default, and so says nothing.
        if intervals and (whole_s := length_s(event.get("duration") or "PT0S")):
            return _repeated(intervals, spans[0][0], max(span[1] for span in spans), whole_s, now_unix_s)
        return intervals

    text, priority = json.dumps(asked), event.get("priority")
    if priority is None and any(f'"type": "{name}"' in json.dumps(asked[1]) for name in EMERGENCIES):
        priority = 0  # or any earlier event would be in its way
    request = request_of(
        shown(event["id"]), revision, read, priority, now_means_unix_s if '"0001-' in text else None
    )
    rise_kw = max((each.value for each in request.intervals if each.kind == "change"), default=0)
    if rise_kw > 0 and not account.positive_sheds:
        warning = (
            f"its relative set point of +{rise_kw:,.10g} kW is taken to mean MORE load. OpenADR 3.1 allows "
            "no negative one, so the program may mean a shed. If it does, restart with --positive-sheds"
        )
        return replace(request, warning=warning)
    return with_usual_price(request, account.usual_price)


def _has_null_period(event: Json) -> bool:
    try:
        period = event["intervalPeriod"]
        return moment_s(period["start"]) is None and not length_s(period["duration"])
    except (KeyError, TypeError, UnfitError):
        return False


def _is_withdrawn(event: Json) -> bool:
    """The year 1 and no length cancel an event, unless they are only a default that nothing takes."""
    if not _has_null_period(event):
        return False
    if not event.get("intervals"):
        return not event.get("reportDescriptors")
    try:
        return not all(length_s(each["intervalPeriod"]["duration"]) for each in event["intervals"])
    except (KeyError, TypeError, UnfitError):
        return True


def read_spans(event: Json, now_means_unix_s: float) -> Iterator[Span]:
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
