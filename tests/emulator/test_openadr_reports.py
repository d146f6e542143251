"""Usage reports: what is in them, when they go, and that each goes once."""

import threading
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from safepulse.dispatch.openadr import SECRET_VARIABLE
from safepulse.dispatch.openadr.link import Link, StatusError
from safepulse.dispatch.openadr.memory import recall
from safepulse.dispatch.openadr.messages2 import every, text, texts
from safepulse.dispatch.openadr.schedule3 import Schedule
from safepulse.dispatch.openadr.vtn import Vtn2, Vtn3
from safepulse.dispatch.poller import Poller
from support.openadr import NOON_S, Script2, Site, event3, report_request2
from support.tools import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:::openleadr")
HOUR_S, USAGE = 3600, {"payloadType": "USAGE"}


@pytest.fixture
def vtn(monkeypatch):
    monkeypatch.setenv(SECRET_VARIABLE, "word")
    with Vtn3(secret="word") as server:
        yield server


def rows(report):
    (resource,) = report["resources"]
    return [
        (each["id"], *(value for payload in each["payloads"] for value in payload["values"]))
        for each in resource["intervals"]
    ]


@pytest.mark.parametrize(
    ("event", "keys", "expected"),
    [
        ({}, {}, ["012345"]),
        ({}, {"numIntervals": 2}, ["45"]),
        ({}, {"startInterval": 4}, ["45"]),
        ({}, {"startInterval": 1, "numIntervals": 3}, ["123"]),
        ({}, {"startInterval": 1, "numIntervals": 2, "frequency": 2, "repeat": 2}, ["01", "23"]),
        ({}, {"frequency": 4, "repeat": -1}, ["0123", "45"]),
        ({}, {"startInterval": 6}, []),
        ({"duration": "PT14H"}, {"repeat": -1}, ["012345", "012345", "01"]),
        ({"intervals": None}, {"numIntervals": 3, "frequency": 1, "repeat": 2}, ["012", "123"]),
    ],
)
def test_which_intervals_each_report_has(event, keys, expected):
    schedule = Schedule(event3(*[[1]] * 6) | event, USAGE | keys, NOON_S)
    found = [schedule.intervals(number) for number in range(schedule.reports)]
    assert ["".join(str(each[0]) for each in report) for report in found] == expected


def test_3_1_reports_the_meter_once_through_a_lost_reply_a_restart_and_a_lost_file(
    vtn, tmp_path, monkeypatch
):
    site, ask = Site(tmp_path), Link.ask
    site.gap_s = 1.75 * HOUR_S, 3 * HOUR_S
    vtn.events = [event3([1], [2], [1], reportDescriptors=[USAGE, {"payloadType": "DEMAND", "units": "MW"}])]

    def lose_the_reply(link, method, url, **options):
        body = ask(link, method, url, **options)
        if "json" in options:
            raise StatusError(url, 504)
        return body

    with site.listen("3.1", vtn.url) as source:
        site.turn(source, 3 * HOUR_S - 1)
        assert not vtn.reports
        with monkeypatch.context() as patch:
            patch.setattr(Link, "ask", lose_the_reply)
            site.turn(source, 3 * HOUR_S)
        assert len(site.lines("will be sent again")) == 2
        site.turn(source, 3 * HOUR_S + 60)
    expected = [[(0, 1000 / by), (1, 1100 / by, "ESTIMATED"), (2, "MISSING")] for by in (1, 1000)]
    assert [rows(report) for report in vtn.reports] == expected
    kept, vtn.reports = vtn.reports, []
    with site.listen("3.1", vtn.url) as source:
        site.turn(source, 4 * HOUR_S)
    assert not vtn.reports
    vtn.reports = kept
    site.host.memory_path.write_text("{")
    with site.listen("3.1", vtn.url) as source:
        site.turn(source, 4 * HOUR_S)
    assert len(vtn.reports) == 2


def test_3_1_an_endless_event_is_reported_each_quarter_hour_and_an_outage_is_made_up(vtn):
    site, vtn.events = Site(), [event3([1], each="P9999Y", reportDescriptors=[USAGE])]
    with site.listen("3.1", vtn.url) as source:
        site.turn(source, HOUR_S), site.turn(source, HOUR_S + 1900)
    assert [rows(report) for report in vtn.reports] == [[(3, 250)], [(4, 275)], [(5, 275)]]


def test_3_1_says_once_what_it_cannot_report(vtn):
    reasons = {
        "the feeder's real power": {"payloadType": "STORAGE_CHARGE_LEVEL"},
        "in VOLTS": {"payloadType": "READING", "units": "VOLTS"},
        "a forecast": USAGE | {"historical": False},
        "cannot tell home-7 from the rest": USAGE | {"targets": ["home-7"]},
        "not laid out": USAGE | {"repeat": "often"},
        "no readings": USAGE,
    }
    site, blind = Site(), Site(has_meter=False)
    vtn.events = [event3([1], start="2030-06-01T00:00Z", reportDescriptors=[*reasons.values()])]
    with site.listen("3.1", vtn.url) as source, blind.listen("3.1", vtn.url) as unmetered:
        assert len(site.turn(source, 0) + site.turn(source, 60) + blind.turn(unmetered, 0)) == 2
    lines = site.lines("Cannot report")
    assert all(reason in line for reason, line in zip(reasons, lines, strict=True))
    assert blind.lines("--meter-topic") and not vtn.reports


def test_a_report_that_hangs_or_fails_delays_no_event():
    is_reporting, polled_since, said = threading.Event(), threading.Event(), []

    def report():
        is_reporting.set()
        assert polled_since.wait(5)
        raise OSError("lost")

    def poll():
        if is_reporting.is_set():
            polled_since.set()
        return []

    complained = threading.Event()
    source = SimpleNamespace(poll=poll, report=report, close=list)
    with Poller(
        source, 0.01, lambda line: said.append(line) or ("report" in line and complained.set())
    ) as poller:
        assert complained.wait(10) and poller.trouble is None
    assert said == ["Listening for events.", "No reports: OSError('lost'). Trying again."]


def test_2_0b_openleadr_s_server_gets_the_power_that_it_asks_for_and_an_opt():
    site, values, heard = Site(), [], []

    def wanted(ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval):
        if (measurement, unit, scale) == ("RealPower", "W", "k"):
            return values.extend, timedelta(minutes=30), timedelta(hours=1)
        return None

    with Vtn2(say=heard.append) as vtn, site.listen("2.0b", vtn.url) as source:
        vtn.server.add_handler("on_register_report", wanted)
        vtn.offer("a", SimpleNamespace(start_unix_s=NOON_S, end_unix_s=NOON_S + 60, kind="level", value=1))
        (event,) = site.turn(source, 0)
        source.accept(event), source.decline(event, "stopped")
        site.turn(source, HOUR_S + 1800), site.turn(source, 2 * HOUR_S)
    minutes = [((at.timestamp() - NOON_S) / 60, power_kw) for at, power_kw in values]
    assert minutes == [(0, 1000), (30, 1000), (60, 1100), (90, 1100)]
    assert heard[1:] == ["The answer to a is optIn", "The answer to a is now optOut"]


def updates(vtn):
    return [
        (text(each, "reportRequestID"), *(text(i, "date-time")[11:16] for i in every(each, "interval")))
        for each in vtn.heard("oadrUpdateReport")
    ]


def test_2_0b_reports_go_on_after_a_failure_and_a_restart_until_cancelled(monkeypatch, tmp_path):
    vtn, site = Script2(monkeypatch), Site(tmp_path)
    vtn.report_requests = [report_request2("old&", 300, 600)]
    with site.listen("2.0b") as source:
        site.turn(source, 10), site.turn(source, 600)
        vtn.statuses["oadrUpdateReport"] = 500
        site.turn(source, 1200)
    vtn.report_requests, vtn.statuses = [report_request2("007", 300, 600)], {}
    with site.listen("2.0b") as source:
        site.turn(source, 1500)
        vtn.queued = [("oadrCancelReport", {"report_request_id": "007", "report_to_follow": True})]
        site.turn(source, 1530), site.turn(source, 3000)
    assert updates(vtn) == [("old&", "12:00", "12:05"), ("007", "12:10", "12:15"), ("007", "12:20", "12:25")]
    assert len(vtn.heard("oadrCanceledReport")) == len(site.lines("tried again")) == 1


def test_2_0b_history_is_sent_once_and_what_the_meter_lacks_is_refused(monkeypatch):
    vtn, site = Script2(monkeypatch), Site()
    period = {"dtstart": datetime.fromtimestamp(NOON_S - HOUR_S, UTC), "duration": timedelta(hours=3)}
    past = report_request2("past", HOUR_S, 0, "feeder-history", "feeder-energy", report_interval=period)
    requests = (
        past,
        report_request2("home", 60, 60, point="home-7"),
        report_request2("list", 0, 0, "METADATA"),
    )
    vtn.queued = [("oadrCreateReport", {"report_requests": [each]}) for each in requests]
    with site.listen("2.0b") as source:
        for _ in range(4):
            site.turn(source, 3 * HOUR_S)
    assert updates(vtn) == [("past", "12:00", "13:00")]
    assert [float(value) for value in texts(vtn.heard("oadrUpdateReport")[0], "value")] == [1000, 1100]
    assert [text(each, "responseCode") for each in vtn.heard("oadrCreatedReport")] == ["200", "461", "200"]
    assert len(vtn.heard("oadrRegisterReport")) == 2 and site.lines("Cannot report")


def test_2_0b_offers_no_reports_without_a_meter(monkeypatch):
    vtn, site = Script2(monkeypatch), Site(has_meter=False)
    with site.listen("2.0b") as source:
        site.turn(source, 0)
    assert not every(*vtn.heard("oadrRegisterReport"), "oadrReport") and site.lines("--meter-topic")


def test_a_stored_record_of_reports_opens():
    told = recall(ROOT / "tests/compatibility/v3/default.journal.reports")
    assert [each.sent_until_unix_s for each in (*told.series.values(), *told.subscriptions.values())] == [
        NOON_S + HOUR_S
    ] * 2
