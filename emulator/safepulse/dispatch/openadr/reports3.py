"""The reports that OpenADR 3.1 events ask for, whether or not the fleet follows them."""

import hashlib
import json
from collections.abc import Callable, Mapping

from safepulse.dispatch.openadr import Account, Host
from safepulse.dispatch.openadr.link import StatusError
from safepulse.dispatch.openadr.memory import Progress, recall, remember
from safepulse.dispatch.openadr.schedule3 import Schedule
from safepulse.dispatch.openadr.signals3 import UNITS_KW
from safepulse.dispatch.openadr.usage import (
    KEPT_S,
    NO_METER,
    ONLY_THE_METER,
    RETRY_S,
    Usage,
    has_caught_up,
    measure,
    once,
)
from safepulse.dispatch.openadr.values import Json, UnfitError, shown, spell_moment
from safepulse_device.errors import SafepulseError

_USUAL_UNITS = {"USAGE": "KWH", "DEMAND": "KW", "READING": ""}


def names_in(targets: object) -> set[str]:
    """3.1 lists names. 3.0.1 lists types with their values, of which two do not say who is meant."""
    names = set()
    for each in targets if isinstance(targets, list) else [targets] if targets else ():
        if not (isinstance(each, dict) and isinstance(each.get("values"), list)):
            names.add(str(each))
        elif each.get("type") not in ("PROGRAM_NAME", "EVENT_NAME"):
            names.update(map(str, each["values"]))
    return names


class Reports3:
    def __init__(
        self, account: Account, host: Host, post: Callable[[Json], None], is_there: Callable[[Json], bool]
    ) -> None:
        self._account, self._host, self._post, self._is_there = account, host, post, is_there
        self._told, self._say_once = recall(host.memory_path), once(host.say)
        self._sure: set[str] = set()  # the series whose last report is known to have arrived
        self._failed_unix_s: dict[str, float] = {}

    def send_due(self, events: Mapping[str, tuple[Json, float]], now_unix_s: float) -> None:
        keys = set()
        for event, now_means_unix_s in events.values():
            descriptors = event.get("reportDescriptors")
            for each in descriptors if isinstance(descriptors, list) else ():
                # A server may use an id again, once it has lost its store.
                identity = json.dumps([event["id"], event.get("createdDateTime"), each], sort_keys=True)
                keys.add(key := hashlib.sha256(identity.encode()).hexdigest()[:12])
                if 0 <= now_unix_s - self._failed_unix_s.get(key, 0) < RETRY_S:
                    continue
                kind = each.get("payloadType") if isinstance(each, dict) else None
                name = f"{shown(kind)} for event {shown(event['id'])!r}"
                try:
                    self._send_series(key, name, event, each, now_means_unix_s, now_unix_s)
                except UnfitError as error:
                    self._say_once(f"Cannot report {name}: {error}.")
                except (KeyError, TypeError, AttributeError, ValueError, OverflowError):
                    self._say_once(f"Cannot report {name}: the request is not laid out as OpenADR says.")
                except SafepulseError as error:
                    self._failed_unix_s[key] = now_unix_s
                    self._say_once(f"The report of {name} will be sent again: {error}.")
        for key in self._told.series.keys() - keys:
            if self._told.series[key].sent_until_unix_s < now_unix_s - 2 * KEPT_S:
                del self._told.series[key]

    def _send_series(
        self, key: str, name: str, event: Json, descriptor: Json, now_means_unix_s: float, now_unix_s: float
    ) -> None:
        unit = self._unit(descriptor)
        progress = self._told.series.get(key)
        schedule = Schedule(event, descriptor, progress.now_means_unix_s if progress else now_means_unix_s)
        if not progress:  # of the reports that were due before we saw the event, only the last is wanted
            missed = schedule.first_after(now_unix_s) - 2
            progress = Progress(now_means_unix_s, schedule.due_unix_s(missed) if missed >= 0 else 0)
            self._told.series[key] = progress
            remember(self._told, self._host.memory_path)
            self._host.say(f"Reporting {name} as the feeder's total. Nothing is known of single homes.")
        if schedule.first_after(progress.sent_until_unix_s) == schedule.reports:
            return
        oldest = min(schedule.first_after(now_unix_s - KEPT_S), schedule.reports - 1)
        for number in range(max(schedule.first_after(progress.sent_until_unix_s), oldest), schedule.reports):
            if not has_caught_up(self._host, due_unix_s := schedule.due_unix_s(number), now_unix_s):
                return
            intervals = schedule.intervals(number)
            usages = measure(self._host, [each[1:] for each in intervals])
            if any(usages):
                report = self._report(event, descriptor, unit, list(zip(intervals, usages, strict=True)))
                self._deliver(key, report | {"reportName": f"safepulse-{key}-{round(due_unix_s)}"})
                self._host.say(f"Reported {name}, up to {spell_moment(due_unix_s)}.")
            else:
                self._say_once(f"Cannot report {name}: the meter has no readings of that time.")
            progress.sent_until_unix_s = due_unix_s
            remember(self._told, self._host.memory_path)

    def _deliver(self, key: str, report: Json) -> None:
        """After a restart or a lost reply, the report may be there already."""
        is_sure = key in self._sure
        self._sure.discard(key)
        try:
            if is_sure or not self._is_there(report):
                self._post(report)
        except StatusError as error:
            if error.status != 409:
                raise
        self._sure.add(key)

    def _unit(self, descriptor: Json) -> str:
        kind = descriptor["payloadType"]
        if kind not in _USUAL_UNITS:
            raise UnfitError(ONLY_THE_METER)
        unit = (descriptor.get("units") or _USUAL_UNITS[kind]).upper()
        if (unit.removesuffix("H") if kind == "USAGE" else unit) not in UNITS_KW:
            raise UnfitError(f"it is wanted in {shown(unit) or 'no unit'}, and {ONLY_THE_METER}")
        if descriptor.get("historical") is False or descriptor.get("readingType") == "FORECAST":
            raise UnfitError("it is a forecast, and only what the meter has measured is reported")
        if descriptor.get("readingType") == "PEAK" and unit.endswith("H"):
            raise UnfitError("an interval's energy has no peak")
        if others := names_in(descriptor.get("targets")) - {*self._account.targets, self._account.name}:
            raise UnfitError(
                f"the meter cannot tell {shown(', '.join(sorted(others)))} from the rest of the feeder; "
                "if that is the whole fleet, name it with --ven-target"
            )
        if not self._host.readings:
            raise UnfitError(NO_METER)
        return str(unit)

    def _report(
        self,
        event: Json,
        descriptor: Json,
        unit: str,
        rows: list[tuple[tuple[int, float, float], Usage | None]],
    ) -> Json:
        kind, reading = descriptor["payloadType"], descriptor.get("readingType") or "DIRECT_READ"

        def payloads(usage: Usage | None) -> list[Json]:
            if not usage:
                return [{"type": "DATA_QUALITY", "values": ["MISSING"]}]
            power_kw = usage.peak_kw if reading == "PEAK" else usage.mean_kw
            value = (usage.energy_kwh if unit.endswith("H") else power_kw) / UNITS_KW[unit.removesuffix("H")]
            doubt = [] if usage.is_whole else [{"type": "DATA_QUALITY", "values": ["ESTIMATED"]}]
            return [{"type": kind, "values": [round(value, 6)]}, *doubt]

        intervals = [
            {
                "id": interval_id,
                "intervalPeriod": {
                    "start": spell_moment(from_s),
                    "duration": f"PT{round(until_s - from_s)}S",
                },
                "payloads": payloads(usage),
            }
            for (interval_id, from_s, until_s), usage in rows
        ]
        about = {"payloadType": kind, "readingType": reading, "units": unit}
        return {
            "programID": event.get("programID"),  # for 3.0.1
            "eventID": str(event["id"]),
            "clientName": self._account.name,
            "payloadDescriptors": [{"objectType": "REPORT_PAYLOAD_DESCRIPTOR", **about}],
            "resources": [{"resourceName": "AGGREGATED_REPORT", "intervals": intervals}],
        }
