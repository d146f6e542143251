"""Events, a clock and a meter for the tests of OpenADR, and a 2.0b server whose words a test writes."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

from openleadr.messaging import create_message, validate_xml_schema

from safepulse.dispatch.openadr import Account, Host, open_source
from safepulse.dispatch.openadr.link import Link, StatusError
from safepulse.dispatch.openadr.messages2 import escaped, every, kind_of, response

NOON, NOON_S = "2030-07-01T12:00:00Z", datetime(2030, 7, 1, 12, tzinfo=UTC).timestamp()


def event3(*intervals, name="SIMPLE", units=None, start=NOON, each="PT1H", **keys):
    """An interval is a list of values, or that and its own period."""
    pairs = [interval if isinstance(interval, tuple) else (interval, None) for interval in intervals]
    return {
        "id": "a",
        "intervalPeriod": {"start": start, "duration": each},
        "payloadDescriptors": [{"payloadType": name, "units": units}],
        "intervals": [
            {"intervalPeriod": period, "payloads": [{"type": name, "values": values}]}
            for values, period in pairs
        ],
    } | keys


def spans(found):
    assert not found.problem
    return [(i.start_unix_s - NOON_S, i.end_unix_s - NOON_S, i.kind, i.value) for i in found.intervals]


class Site:
    """A dispatcher's clock, log and meter. The feeder takes 1,000 kW from noon, and 100 more each hour."""

    def __init__(self, folder=None, has_meter=True):
        self.after_s, self.said, self.gap_s = 0, [], (0, 0)
        self.host = Host(self._readings if has_meter else None, folder and folder / "told", self.said.append)

    def clock(self):
        return NOON_S + self.after_s

    def _readings(self, from_unix_s, until_unix_s):
        return [
            (NOON_S + at_s, 1000 + at_s // 3600 * 100)
            for at_s in range(0, self.after_s + 1, 30)
            if from_unix_s <= NOON_S + at_s <= until_unix_s and not self.gap_s[0] <= at_s < self.gap_s[1]
        ]

    def listen(self, version, url="http://127.0.0.1", **account):
        return closing(open_source(version, url, Account(**account), self.clock, self.host))

    def turn(self, source, after_s):
        self.after_s = after_s
        news = source.poll()
        source.report()
        return news

    def lines(self, part):
        return [line for line in self.said if part in line]


def signal2(name="SIMPLE", kind="level", values=(2,), unit="", device=None):
    intervals = "".join(
        f"<interval><x:duration><x:duration>PT{60 // len(values)}M</x:duration></x:duration><signalPayload>"
        f"<payloadFloat><value>{value}</value></payloadFloat></signalPayload></interval>"
        for value in values
    )
    target = f"<eiTarget>{asset2('endDeviceAsset', device)}</eiTarget>" if device else ""
    return (
        f"<eiEventSignal><s:intervals>{intervals}</s:intervals>{target}<signalName>{name}</signalName>"
        f"<signalType>{kind}</signalType><signalID>s</signalID>{unit}</eiEventSignal>"
    )


def asset2(kind, name, field="mrid"):
    return f"<p:{kind}><p:{field}>{name}</p:{field}></p:{kind}>"


def unit2(kind, description, units):
    return (
        f"<o:{kind}><o:itemDescription>{description}</o:itemDescription><o:itemUnits>{units}</o:itemUnits>"
        f"<c:siScaleCode>none</c:siScaleCode></o:{kind}>"
    )


def event2(*signals, name="a", number=0, priority=0, target="", status="far", answer="always"):
    return (
        f"<o:oadrEvent><eiEvent><eventDescriptor><eventID>{escaped(name)}</eventID>"
        f"<modificationNumber>{number}</modificationNumber><priority>{priority}</priority>"
        "<eiMarketContext><e:marketContext>urn:x</e:marketContext></eiMarketContext>"
        f"<createdDateTime>{NOON}</createdDateTime><eventStatus>{status}</eventStatus></eventDescriptor>"
        f"<eiActivePeriod><x:properties><x:dtstart><x:date-time>{NOON}</x:date-time></x:dtstart>"
        "<x:duration><x:duration>PT1H</x:duration></x:duration></x:properties><x:components/></eiActivePeriod>"
        f"<eiEventSignals>{''.join(signals) or signal2()}</eiEventSignals><eiTarget>{target}</eiTarget>"
        f"</eiEvent><o:oadrResponseRequired>{answer}</o:oadrResponseRequired></o:oadrEvent>"
    )


def report_request2(name, step_s, every_s, specifier="feeder-telemetry", point="feeder-power", **keys):
    specifier = {"report_specifier_id": specifier, "granularity": timedelta(seconds=step_s), **keys}
    specifier["report_back_duration"] = timedelta(seconds=every_s)
    specifier["specifier_payloads"] = [{"r_id": point, "reading_type": "Direct Read"}]
    return {"report_request_id": name, "report_specifier": specifier}


_OASIS = "http://docs.oasis-open.org/ns"
_LIST = (
    f'<o:oadrPayload xmlns:o="http://openadr.org/oadr-2.0b/2012/07" xmlns="{_OASIS}/energyinterop/201110" '
    f'xmlns:y="{_OASIS}/energyinterop/201110/payloads" xmlns:e="{_OASIS}/emix/2011/06" '
    f'xmlns:p="{_OASIS}/emix/2011/06/power" xmlns:c="{_OASIS}/emix/2011/06/siscale" '
    'xmlns:x="urn:ietf:params:xml:ns:icalendar-2.0" xmlns:s="urn:ietf:params:xml:ns:icalendar-2.0:stream">'
    "<o:oadrSignedObject><o:oadrDistributeEvent><y:requestID>r&amp;1</y:requestID><vtnID>v</vtnID>{}"
    "</o:oadrDistributeEvent></o:oadrSignedObject></o:oadrPayload>"
)


class Script2:
    """Stands in for the network. Each message, in either direction, must fit OpenADR's schema."""

    def __init__(self, monkeypatch):
        self.events, self.queued, self.report_requests, self.statuses, self._heard = [], [], [], {}, []
        monkeypatch.setattr(Link, "ask", self._ask)

    def heard(self, kind):
        return [each for each in self._heard if kind_of(each) == kind]

    def _ask(self, method, url, content, headers):
        (message,) = every(validate_xml_schema(content), "oadrSignedObject/*")
        if status := self.statuses.get(kind := kind_of(message)):
            raise StatusError(url, status)
        self._heard.append(message)
        if kind == "oadrRequestEvent":
            return _LIST.format("".join(self.events)).encode()
        reply, fields = {
            "oadrCreatePartyRegistration": ("oadrCreatedPartyRegistration", {"registration_id": "007"}),
            "oadrRegisterReport": ("oadrRegisteredReport", {"report_requests": self.report_requests}),
        }.get(kind, ("oadrResponse", {}))
        if kind == "oadrPoll" and self.queued:
            reply, fields = self.queued.pop(0)
        profiles = [{"profile_name": "2.0b", "transports": [{"transport_name": "simpleHttp"}]}]
        usual = {"response": response("r"), "ven_id": "v&n", "vtn_id": "v", "request_id": "q"}
        return create_message(reply, profiles=profiles, **escaped(usual | fields)).encode()
