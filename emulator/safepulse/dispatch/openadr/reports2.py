"""The usage reports of OpenADR 2.0b: we list what the meter can give, and the VTN asks for some of it."""

import math
from collections import deque
from datetime import UTC, datetime, timedelta
from xml.etree.ElementTree import Element

from safepulse.dispatch.openadr import Host
from safepulse.dispatch.openadr.memory import Subscription, recall, remember
from safepulse.dispatch.openadr.messages2 import (
    Messenger,
    RefusedError,
    duration_s,
    every,
    kind_of,
    new_id,
    response,
    text,
    texts,
)
from safepulse.dispatch.openadr.usage import (
    KEPT_S,
    NO_METER,
    ONLY_THE_METER,
    RETRY_S,
    has_caught_up,
    measure,
    once,
)
from safepulse.dispatch.openadr.values import Json, UnfitError, moment_s, shown
from safepulse_device.errors import SafepulseError

_REPORTS = {"feeder-telemetry": "TELEMETRY_USAGE", "feeder-history": "HISTORY_USAGE"}
_POWER, _ENERGY = "feeder-power", "feeder-energy"
_MAINS = {"hertz": 0, "voltage": 0, "ac": True}  # the schema demands them, and the meter does not give them
_POINTS: dict[str, Json] = {
    _POWER: {"name": "powerReal", "description": "RealPower", "unit": "W", "power_attributes": _MAINS},
    _ENERGY: {"name": "energyReal", "description": "RealEnergy", "unit": "Wh"},
}
_SHORTEST_S, _USUAL_S = 5, 60
_QUALITIES = {True: "Quality Good - Non Specific", False: "Quality Uncertain - Non Specific"}
_INVALID_ID, _NOT_SUPPORTED = 452, 461
_MOST_WAITING = 100


class Reports2:
    def __init__(self, messenger: Messenger, host: Host) -> None:
        self._messenger, self._host, self._say_once = messenger, host, once(host.say)
        self._told = recall(host.memory_path)
        self._heard: deque[Element] = deque(maxlen=_MOST_WAITING)
        self._must_list, self._failed_unix_s = False, -math.inf

    def hear(self, message: Element) -> None:
        """From the thread that polls, which must not wait for reports."""
        self._heard.append(message)

    def send_due(self, now_unix_s: float) -> None:
        if 0 <= now_unix_s - self._failed_unix_s < RETRY_S:
            return
        try:
            while self._heard:
                self._handle(self._heard.popleft(), now_unix_s)
            if self._must_list:
                self._list(now_unix_s)
        except SafepulseError as error:
            self._failed(error, now_unix_s)
        for request_id, subscription in list(self._told.subscriptions.items()):
            try:
                self._update(request_id, subscription, now_unix_s)
            except SafepulseError as error:
                self._failed(error, now_unix_s)

    def _failed(self, error: SafepulseError, now_unix_s: float) -> None:
        self._failed_unix_s = now_unix_s
        self._say_once(f"Reports will be tried again: {error}.")

    def _handle(self, message: Element, now_unix_s: float) -> None:
        kind, answer = kind_of(message), response(text(message, "requestID"))
        if kind == "oadrCreatedPartyRegistration":
            self._must_list = True
        elif kind == "oadrRegisterReport":  # the VTN's own, of which we want none
            self._messenger.ask("EiReport", "oadrRegisteredReport", response=answer, report_requests=[])
        elif kind == "oadrCancelReport":
            for request_id in texts(message, "reportRequestID"):
                self._cancel(request_id, text(message, "reportToFollow") in ("true", "1"), now_unix_s)
            self._confirm("oadrCanceledReport", answer)
        elif requests := every(message, "oadrReportRequest"):
            # After a new list a VTN asks afresh, and the new requests go on where the old ones stopped.
            old = dict(self._told.subscriptions) if kind == "oadrRegisteredReport" else {}
            for request_id in old.keys() - set(texts(message, "reportRequestID")):
                del self._told.subscriptions[request_id]
            for request in requests:
                try:
                    self._subscribe(request, list(old.values()), now_unix_s)
                except UnfitError as error:
                    self._say_once(f"Cannot report {shown(text(request, 'reportSpecifierID'))!r}: {error}.")
                    answer = response(answer["request_id"], _NOT_SUPPORTED, "Report not supported")
            self._confirm("oadrCreatedReport", answer)

    def _confirm(self, kind: str, answer: Json) -> None:
        remember(self._told, self._host.memory_path)
        pending = [{"report_request_id": request_id} for request_id in self._told.subscriptions]
        self._messenger.ask("EiReport", kind, response=answer, pending_reports=pending)

    def _list(self, now_unix_s: float) -> None:
        reports = [_metadata(specifier, now_unix_s) for specifier in _REPORTS if self._host.readings]
        if not reports:
            self._say_once(f"Offering the VTN no reports: {NO_METER}.")
        reply = self._messenger.ask("EiReport", "oadrRegisterReport", request_id=new_id(), reports=reports)
        self._must_list = False
        self._handle(reply, now_unix_s)

    def _subscribe(self, request: Element, old: list[Subscription], now_unix_s: float) -> None:
        request_id, specifier = text(request, "reportRequestID"), text(request, "reportSpecifierID")
        if specifier == "METADATA":
            self._must_list = True
            return
        points = list(dict.fromkeys(texts(request, "rID")))
        if not self._host.readings:
            raise UnfitError(NO_METER)
        if specifier not in _REPORTS or set(points) - _POINTS.keys():
            raise UnfitError(ONLY_THE_METER)
        step_s, every_s = duration_s(request, "granularity"), duration_s(request, "reportBackDuration")
        if max(step_s, every_s) > KEPT_S:
            raise UnfitError("the dispatcher keeps only a day of readings")
        step_s = step_s and max(step_s, _SHORTEST_S)
        every_s = every_s and max(every_s, step_s, _SHORTEST_S)
        unit_s, start = (
            step_s or every_s or _USUAL_S,
            text(request, "reportInterval/properties/dtstart/date-time"),
        )
        start_s, length_s = (
            moment_s(start) if start else None,
            duration_s(request, "reportInterval/properties/duration"),
        )
        from_s = start_s or now_unix_s // unit_s * unit_s
        end_s = from_s + length_s if 0 < length_s < math.inf else None
        if not every_s and not end_s:  # once: up to now, or else the latest value
            end_s = max(now_unix_s // unit_s * unit_s, from_s + unit_s if start_s else 0)
            from_s = start_s or end_s - unit_s
        for each in old:
            if every_s and (each.specifier, each.points, each.step_s) == (specifier, points, step_s):
                from_s = max(each.sent_until_unix_s, start_s or 0)
        if request_id not in self._told.subscriptions:
            self._told.subscriptions[request_id] = Subscription(
                specifier, points, step_s, every_s, from_s, end_s
            )
            self._say_once(f"Reporting {specifier} as the feeder's total. Nothing is known of single homes.")

    def _cancel(self, request_id: str, wants_last: bool, now_unix_s: float) -> None:
        if (each := self._told.subscriptions.get(request_id)) and wants_last:
            each.end_unix_s = min(each.end_unix_s or math.inf, math.floor(now_unix_s))
        elif each:
            del self._told.subscriptions[request_id]

    def _update(self, request_id: str, each: Subscription, now_unix_s: float) -> None:
        from_s, end_s = each.sent_until_unix_s, each.end_unix_s or math.inf
        step_s = each.step_s or each.every_s or max(end_s - from_s, 1)
        until_s = end_s
        if each.every_s and now_unix_s < end_s:  # all that is due goes in one report, in whole steps
            due_s = (now_unix_s - from_s) // each.every_s * each.every_s
            until_s = from_s + due_s // step_s * step_s
            if not has_caught_up(self._host, until_s, now_unix_s):
                until_s = from_s + (due_s - each.every_s) // step_s * step_s
        if from_s < end_s and not (from_s < until_s and has_caught_up(self._host, until_s, now_unix_s)):
            return
        first = max(int((now_unix_s - KEPT_S - from_s) // step_s), 0)
        starts_s = [from_s + n * step_s for n in range(first, math.ceil((until_s - from_s) / step_s))]
        intervals = self._intervals(each.points, [(at_s, min(at_s + step_s, until_s)) for at_s in starts_s])
        try:
            reply = self._send(request_id, each.specifier, intervals, now_unix_s) if intervals else None
        except RefusedError as error:
            if error.code not in (_INVALID_ID, _NOT_SUPPORTED):
                raise
            self._host.say(f"No more reports of {each.specifier}: {error}.")
            reply, until_s = None, end_s
        if from_s < end_s and not intervals:
            self._say_once(f"Cannot report {each.specifier}: the meter has no readings of that time.")
        if until_s < end_s:
            each.sent_until_unix_s = until_s
        else:
            del self._told.subscriptions[request_id]
        remember(self._told, self._host.memory_path)
        self._heard.extend(every(reply, "oadrCancelReport") if reply is not None else ())

    def _intervals(self, points: list[str], spans: list[tuple[float, float]]) -> list[Json]:
        """Those with no readings are left out, since a VTN may overlook a value's bad quality."""
        return [
            {
                "dtstart": _moment(from_s),
                "duration": timedelta(seconds=round(until_s - from_s)),
                "report_payload": {
                    "r_id": point,
                    "value": f"{usage.mean_kw if point == _POWER else usage.energy_kwh:.6f}",
                    "data_quality": _QUALITIES[usage.is_whole],
                },
            }
            for (from_s, until_s), usage in zip(
                spans, measure(self._host, spans) if spans else (), strict=True
            )
            if usage
            for point in points
        ]

    def _send(self, request_id: str, specifier: str, intervals: list[Json], now_unix_s: float) -> Element:
        report = {
            # The same if it is sent again, so that the VTN can tell
            "report_id": f"{specifier}-{intervals[0]['dtstart']:%Y%m%dT%H%M%S}-{request_id}",
            "report_request_id": request_id,
            "report_specifier_id": specifier,
            "report_name": _REPORTS[specifier],
            "created_date_time": _moment(now_unix_s),
            "dtstart": intervals[0]["dtstart"],
            "intervals": intervals,
        }
        return self._messenger.ask("EiReport", "oadrUpdateReport", request_id=new_id(), reports=[report])


def _metadata(specifier: str, now_unix_s: float) -> Json:
    rate = {
        "min_period": timedelta(seconds=_SHORTEST_S),
        "max_period": timedelta(hours=1),
        "on_change": False,
    }
    descriptions = [
        {
            "r_id": point,
            "report_data_source": {"resource_id": "feeder"},
            "report_type": "usage",
            "reading_type": "Direct Read",
            "measurement": measurement | {"scale": "k"},
            "sampling_rate": rate,
        }
        for point, measurement in _POINTS.items()
    ]
    return {
        "report_specifier_id": specifier,
        "report_name": f"METADATA_{_REPORTS[specifier]}",
        "duration": timedelta(seconds=KEPT_S),
        "created_date_time": _moment(now_unix_s),
        "report_descriptions": descriptions,
    }


def _moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(round(unix_s), UTC)
