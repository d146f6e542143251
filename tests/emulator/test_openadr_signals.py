"""What OpenADR's events mean to a fleet, and which of them are ours."""

import time
from email.utils import formatdate

import httpx
import pytest

from safepulse.dispatch.openadr import SECRET_VARIABLE, Account, parse_instructions
from safepulse.dispatch.openadr.events3 import Listing, read_event
from safepulse.dispatch.openadr.messages2 import text
from safepulse.dispatch.openadr.vtn import Vtn3
from safepulse.dispatch.requests import steps_asked
from safepulse_device.errors import InputError, SafepulseError
from support.openadr import NOON, NOON_S, Script2, Site, asset2, event2, event3, signal2, spans, unit2

pytestmark = pytest.mark.filterwarnings("ignore:::openleadr")
OFFSET = "LOAD_CONTROL", "x-loadControlLevelOffset"
FAHRENHEIT = unit2("temperature", "temperature", "fahrenheit")


def read(event, **account):
    return read_event(event, NOON_S, NOON_S, account=Account(**account))


def asked(request):
    return [(kind, round(value, 6)) for *_, kind, value in spans(request)]


def beside(event, name, *values):
    event["intervals"][0]["payloads"].append({"type": name, "values": list(values)})
    return event


@pytest.mark.parametrize(
    ("event", "account", "expected"),
    [
        (event3([0.2, 0, -0.1], name="PRICE"), {}, [("price", 0.2), ("price", 0), ("price", -0.1)]),
        (beside(event3([1], [2], name="PRICE"), "SIMPLE", 2), {}, [("level", 2)]),
        (beside(event3([1]), "ALERT_GRID_EMERGENCY", "Help", "Now"), {}, [("level", 3)]),
        (
            beside(event3([2], name="CONTROL_LEVEL_OFFSET", units="CELSIUS"), "SIMPLE", 1),
            {},
            [("offset", -2)],
        ),
        (event3([-1.8], name="CONTROL_LEVEL_OFFSET", units="FAHRENHEIT"), {}, [("offset", 1)]),
        (event3([1, 7], name="CONTROL_LEVEL_OFFSET"), {}, [("level", 1), ("level", 3)]),
        (event3([2], name="CONTROL_SETPOINT", units="CELSIUS"), {"heats": False}, [("offset", -2)]),
        (event3([-2], name="CONTROL_SETPOINT", units="CELSIUS"), {"heats": True}, [("offset", -2)]),
        (event3(["run", "cut"], name="DISPATCH_INSTRUCTION"), {"instructions": {"cut": 2}}, [("level", 2)]),
        (event3(start="0001-01-01", each="PT0S", reportDescriptors=[{"payloadType": "USAGE"}]), {}, []),
    ],
)
def test_3_1_signals(event, account, expected):
    assert asked(read(event, **account)) == expected


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (event3([1, 2], name="PRICE", units="THERMS"), "not for electric energy"),
        (event3([{"x": 1, "y": 0}], name="CURVE"), "inverter"),
        (event3([9], name="IMPORT_CAPACITY_RESERVATION"), "one customer's connection"),
        (event3(["cut"], name="DISPATCH_INSTRUCTION"), "--instruction"),
        (event3([2], name="CONTROL_SETPOINT", units="CELSIUS"), "one part of this fleet"),
        (event3([-1], name="CONTROL_LEVEL_OFFSET"), "no unit"),
    ],
)
def test_3_1_signals_that_are_not_for_a_fleet(event, reason):
    assert reason in read(event).problem


def test_instructions_are_words_with_levels():
    assert parse_instructions(["a=b=3"]) == {"a=b": 3}
    with pytest.raises(InputError, match="--instruction 'cut=4'"):
        parse_instructions(["cut=4"])


def test_an_emergency_comes_first_unless_the_server_ranks_it():
    alert = event3(["Help"], name="ALERT_GRID_EMERGENCY")
    assert (read(alert).priority, read(alert | {"priority": 4}).priority) == (0, 4)


def test_a_rise_that_may_mean_a_shed_names_the_flag():
    rise, shed = (event3([kw], name="DISPATCH_SETPOINT_RELATIVE", units="KW") for kw in (2000, -2000))
    assert "+2,000 kW" in read(rise).warning and "--positive-sheds" in read(rise).warning
    assert not any(
        each.warning for each in (read(shed), *(read(e, positive_sheds=True) for e in (rise, shed)))
    )


def test_own_durations_outrank_a_null_default_but_a_cancellation_still_cancels():
    own, null = ([2], {"start": NOON, "duration": "PT2H"}), {"start": "0001-01-01", "each": "PT0S"}
    assert spans(read(event3(own, **null))) == [(0, 7200, "level", 2)]
    assert read(event3([1], own, **null)).is_cancelled
    listing = Listing()
    listing.news({"a": event3(own)}, {}, NOON_S)
    assert listing.news({"a": event3(own, **null)}, {}, NOON_S)[0].is_cancelled
    assert listing.news({"a": event3(own, **null)}, {}, NOON_S) == []


def answer_with(monkeypatch, reply):
    monkeypatch.delenv(SECRET_VARIABLE, raising=False)
    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", lambda _, request: reply(request))


def test_3_0_1_targets_match_and_a_failed_filter_lets_no_other_program_in(monkeypatch):
    def reply(request):
        if "targets" in request.url.params:
            return httpx.Response(400)
        return httpx.Response(200, json=events if request.url.path == "/events" else [{"id": "p"}])

    events = [
        event3([1], id=name, programID=program, targets=[{"type": "GROUP", "values": [group]}])
        for name, program, group in (("ours", "p", "north"), ("far", "p", "south"), ("other", "q", "north"))
    ]
    answer_with(monkeypatch, reply)
    with Site().listen("3.1", program="p", targets=("north",)) as source:
        assert [each.id for each in source.poll()] == ["ours"]


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [("90", 90), (formatdate(NOON_S + 90, usegmt=True), 90), ("999999", 3600), ("soon", 0)],
)
def test_retry_after_is_honoured(monkeypatch, header, wait_s):
    site, times_s = Site(), []

    def reply(request):
        times_s.append(site.after_s)
        return httpx.Response(429, headers={"Retry-After": header})

    answer_with(monkeypatch, reply)
    with site.listen("3.1") as source:
        for after_s in (0, wait_s - 1, wait_s) if wait_s else (0, 0):
            with pytest.raises(SafepulseError, match="429"):
                site.turn(source, after_s)
    assert times_s == [0, wait_s]


def test_a_scope_and_a_token_address(monkeypatch):
    sent, send = [], httpx.Client.send
    monkeypatch.setenv(SECRET_VARIABLE, "word")
    monkeypatch.setattr(httpx.Client, "send", lambda *a, **k: sent.append(k["request"]) or send(*a, **k))
    with Vtn3() as vtn, Vtn3(secret="word") as issuer:
        with Site().listen("3.1", vtn.url, scope="read_all", token_url=f"{issuer.url}/auth/token") as source:
            source.poll()
        assert not vtn.tokens and max(issuer.tokens.values()) > time.time()
    assert b"scope=read_all" in sent[0].content
    with pytest.raises(InputError, match="--token-url: must use https"):
        Site().listen("3.1", "https://127.0.0.1", token_url="http://127.0.0.1/token")


@pytest.fixture
def vtn(monkeypatch):
    return Script2(monkeypatch)


def answers(vtn, kind="oadrCreatedEvent", *more):
    return [tuple(text(each, name) for name in ("eventID", "optType", *more)) for each in vtn.heard(kind)]


def test_2_0b_signals_device_classes_and_priority(vtn):
    pump, ours = signal2(values=[3], device="Pool_Pump"), signal2(values=[1], device="Thermostat")
    price = signal2("ELECTRICITY_PRICE", "price", [0.3, 0], unit2("currencyPerKWh", "currencyPerKWh", "USD"))
    vtn.events = [
        event2(ours, pump, signal2(), name="both", priority=2),
        event2(pump, name="pump"),
        event2(name="pool", target=asset2("endDeviceAsset", "Pool_Pump")),
        event2(signal2(), signal2(*OFFSET, [3.6], FAHRENHEIT), name="offset"),
        event2(signal2(values=[1]), signal2(*OFFSET, [3]), name="1.2.3"),
        event2(price, name="price"),
    ]
    with Site().listen("2.0b") as source, Site().listen("2.0b", targets=("Pool_Pump",)) as pumps:
        found = {each.id: each for each in source.poll()}
        assert asked(pumps.poll()[1]) == [("level", 3)]
    assert (asked(found["both"]), found["both"].priority) == ([("level", 1)], 2)
    assert "it is for Pool_Pump" in found["pump"].problem and found["pool"].problem == found["pump"].problem
    assert (asked(found["offset"]), asked(found["1.2.3"])) == ([("offset", -2)], [("level", 1)])
    assert spans(found["price"]) == [(0, 1800, "price", 0.3), (1800, 3600, "price", 0)]


def test_2_0b_relative_prices_need_the_usual_one_and_multiples_do_not(vtn):
    vtn.events = [
        event2(signal2("ELECTRICITY_PRICE", kind, [value]), name=kind)
        for kind, value in (("priceRelative", 0.1), ("priceMultiplier", 2), ("price", 0.2))
    ]
    with Site().listen("2.0b") as unknowing, Site().listen("2.0b", usual_price=0.1) as knowing:
        (relative, multiple, _), known = unknowing.poll(), knowing.poll()
    assert "--usual-price" in relative.problem
    values = [step.value for each in (multiple, *known) for step in steps_asked(each, "a")]
    assert values == pytest.approx([1 / 0.3] * 4)


def test_2_0b_targets_match_as_text_and_another_s_event_is_answered_once(vtn):
    vtn.events = [
        event2(name="group", target="<groupID>0042</groupID>"),
        event2(name="meter", target=asset2("meterAsset", "m1")),
        event2(name="point", target=asset2("serviceDeliveryPoint", "p1", "node")),
        event2(name="other", target="<groupID>42</groupID>"),
    ]
    with Site().listen("2.0b", targets=("0042", "m1", "p1")) as source:
        assert [each.id for each in source.poll() + source.poll()] == ["group", "meter", "point"]
    assert answers(vtn, "oadrCreatedEvent", "eventResponse/responseCode") == [("other", "optOut", "462")]


def test_2_0b_an_older_modification_is_not_obeyed(vtn):
    with Site().listen("2.0b") as source:
        vtn.events = [event2(number=10)]
        source.poll()
        vtn.events = [event2(signal2(values=[3]), number=9)]
        assert source.poll() == []
        assert answers(vtn, "oadrCreatedEvent", "eventResponse/responseCode") == [("a", "optOut", "450")]
        vtn.events = [event2(number=11, status="cancelled")]
        assert source.poll()[0].is_cancelled
        for vtn.events in ([], [event2(number=10)]):
            assert all(each.is_cancelled for each in source.poll())


def test_2_0b_a_cancelled_registration_is_acknowledged(vtn):
    with Site().listen("2.0b", name="Heat & <Light>") as source:
        source.poll()
        vtn.queued = [("oadrCancelPartyRegistration", {"registration_id": name}) for name in ("7", "007")]
        source.poll(), source.poll()
    assert [text(each, "responseCode") for each in vtn.heard("oadrCanceledPartyRegistration")] == [
        "452",
        "200",
    ]
    assert [text(each, "oadrVenName") for each in vtn.heard("oadrCreatePartyRegistration")] == [
        "Heat & <Light>"
    ] * 2


def test_2_0b_a_change_of_mind_or_an_unasked_answer_is_an_opt_message(vtn):
    vtn.events, site = [event2(name="a&b"), event2(name="quiet", answer="never")], Site()
    with site.listen("2.0b") as source:
        asking, quiet = source.poll()
        source.accept(asking)
        vtn.statuses["oadrCreateOpt"] = 503
        source.decline(asking, "stopped"), source.decline(quiet, "too deep")
        vtn.statuses.clear()
        source.poll(), source.decline(quiet, "too deep")
        vtn.statuses["oadrCreateOpt"] = 404
        source.accept(quiet), source.poll()
    assert answers(vtn) == [("a&b", "optIn"), ("a&b", "optOut")]
    assert sorted(answers(vtn, "oadrCreateOpt", "optReason", "venID")) == [
        (name, "optOut", "notParticipating", "v&n") for name in ("a&b", "quiet")
    ]
    assert len(site.lines("did not take the opt message (optIn)")) == 1
