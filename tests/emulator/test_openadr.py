"""The VEN against servers of both versions: polls, answers, outages and logging in."""

import json
import math
import ssl
import subprocess
import time
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from functools import partial

import httpx
import pytest
from aiohttp import web
from openleadr.service import VTNService
from openleadr.utils import certificate_fingerprint

from safepulse.dispatch import openadr
from safepulse.dispatch.openadr import SECRET_VARIABLE, Account, open_source
from safepulse.dispatch.openadr.link import Link
from safepulse.dispatch.openadr.vtn import Vtn2, Vtn3
from safepulse.dispatch.requests import Interval
from safepulse_device.errors import InputError, SafepulseError
from support.fleets import cli_here
from support.openadr import NOON, NOON_S, Site, event3, spans
from support.servers import tcp_server
from support.tools import find_tool, shared_file

SECRET = "s3cret-word"
pytestmark = pytest.mark.filterwarnings("ignore:::openleadr")
SHED = Interval(NOON_S, NOON_S + 3600, "change", -2500)


class Clock:
    """Each reading is a second later, which is as often as our 2.0b server wants to be polled."""

    def __init__(self):
        self.unix_s = time.time()

    def __call__(self):
        self.unix_s += 1
        return self.unix_s


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv(SECRET_VARIABLE, SECRET)


def serve(version, port=0):
    return Vtn2(port) if version == "2.0b" else Vtn3(port, SECRET)


def listen(vtn, clock=None, **account):
    version = "2.0b" if isinstance(vtn, Vtn2) else "3.1"
    return closing(open_source(version, vtn.url, Account(**account), clock or Clock()))


@pytest.mark.parametrize("version", ["2.0b", "3.1"])
def test_each_kind_arrives_once_and_is_cancelled_once(version, caplog):
    offered = {
        "007": Interval(NOON_S, math.inf, "level", 2),
        "shed": SHED,
        "cap": replace(SHED, kind="ceiling", value=9e5),
    }
    with serve(version) as vtn, listen(vtn) as source:
        assert source.poll() == []
        for name, interval in offered.items():
            vtn.offer(name, interval)
        assert {each.id: each.intervals[0] for each in source.poll()} == offered
        assert source.poll() == []
        vtn.cancel("shed")
        (cancelled,) = source.poll()
        assert (cancelled.id, cancelled.is_cancelled) == ("shed", True)
        source.accept(cancelled)
        assert "sent again" not in caplog.text
        assert source.poll() == []


@pytest.mark.parametrize("version", ["2.0b", "3.1"])
def test_an_outage_cancels_nothing_and_a_new_server_is_joined(version):
    with serve(version) as vtn:
        vtn.offer("a", SHED), vtn.offer("b", SHED)
        source = listen(vtn, positive_sheds=True).thing
        first, _ = source.poll()
    assert first.intervals[0].value == 2500
    source.accept(first)
    with pytest.raises(SafepulseError, match="no answer from the VTN"):
        source.poll()
    with serve(version, vtn.port) as vtn, closing(source):
        vtn.offer("a", SHED)
        assert [(each.id, each.is_cancelled) for each in source.poll()] == [("b", True)]


@pytest.mark.parametrize("version", ["2.0b", "3.1"])
@pytest.mark.parametrize(
    ("status", "body"),
    [(200, "<a>"), (200, ""), (200, "[1]"), (200, '{"a": 1}'), (500, SECRET), (SECRET, "")],
)
def test_nonsense_is_an_error_that_keeps_the_secret(version, status, body):
    def converse(link):
        link.recv(65_536)
        link.sendall(f"HTTP/1.0 {status} X\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    with tcp_server(converse) as port, closing(open_source(version, f"http://127.0.0.1:{port}")) as source:
        with pytest.raises(SafepulseError, match="VTN") as caught:
            source.poll()
        assert SECRET not in str(caught.value)


def test_2_0b_opts_in_and_out_and_follows_a_change(monkeypatch, caplog):
    heard = []
    with Vtn2(say=heard.append) as vtn, listen(vtn) as source:
        event = vtn.offer("shed", SHED)
        vtn.offer("other", SHED)
        shed, other = source.poll()
        source.accept(shed)
        with monkeypatch.context() as patch:
            patch.setattr(source._link, "url", f"{vtn.url}/away")
            source.decline(other, "too deep")
        assert "The answer to event other will be sent again" in caplog.text
        assert heard[1:] == ["The answer to shed is optIn"]
        event.event_signals[0].measurement.scale = "M"
        event.event_descriptor.modification_number += 1
        (changed,) = source.poll()
        assert (changed.revision, spans(changed)) == ("1", [(0, 3600, "change", -2_500_000)])
        assert heard[2:] == ["The answer to other is optOut"]


def test_2_0b_signs_over_tls_with_a_client_certificate(tmp_path, monkeypatch):
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key -out ca -subj /CN=a -addext"
    words = [find_tool("openssl"), *request.split(), "subjectAltName=IP:127.0.0.1"]
    subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)
    ca, both = tmp_path / "ca", tmp_path / "both"
    both.write_bytes((tmp_path / "key").read_bytes() + ca.read_bytes())
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ca)
    context.load_cert_chain(both)
    context.verify_mode = ssl.CERT_REQUIRED
    known = {"registration_id": "r", "fingerprint": certificate_fingerprint(ca.read_bytes())}
    monkeypatch.setattr(web, "SockSite", partial(web.SockSite, ssl_context=context))
    monkeypatch.setattr(VTNService, "ven_lookup", staticmethod(lambda ven_id: known), raising=False)
    heard = []
    with Vtn2(say=heard.append) as vtn:
        vtn.url = vtn.url.replace("http", "https")
        vtn.offer("a", SHED)
        with listen(vtn, certificate=both, ca_file=ca) as source:
            source.accept(*source.poll())
        assert heard[1:] == ["The answer to a is optIn"]
        with listen(vtn, certificate=both) as wary, pytest.raises(SafepulseError, match="verify failed"):
            wary.poll()
        with pytest.raises(InputError, match="a certificate and its unencrypted key"):
            listen(vtn, certificate=ca)


def test_2_0b_is_polled_no_faster_than_it_asks():
    now_s = time.time()
    with Vtn2() as vtn, listen(vtn, lambda: now_s) as source:
        source.poll(), vtn.offer("a", SHED)
        assert source.poll() == []
        now_s += 1
        assert len(source.poll()) == 1


def test_2_0b_intervals_inherit_their_start_and_other_signals_are_declined():
    with Vtn2() as vtn, listen(vtn, targets=("north",)) as source:
        steps, price, test, bare, foreign = (vtn.offer(name, SHED) for name in "abcde")
        half = timedelta(minutes=30)
        steps.event_signals[0].intervals = [{"duration": half, "signal_payload": kw} for kw in (-1.0, -2.0)]
        price.event_signals[0].signal_name, price.event_signals[0].signal_type = "BID_PRICE", "price"
        test.event_descriptor.test_event = True
        bare.event_signals[0].measurement = None
        foreign.targets, foreign.targets_by_type = [{"group_id": "south"}], {"group_id": ["south"]}
        found = {each.id: each for each in source.poll()}
    assert spans(found["a"]) == [(0, 1800, "change", -1), (1800, 3600, "change", -2)]
    assert "BID_PRICE price" in found["b"].problem
    assert "a test" in found["c"].problem
    assert "no unit" in found["d"].problem
    assert "e" not in found


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (b"PT1H", b"PT0S", (0, math.inf)),
        (b"PT1H", b"P9999Y", (0, math.inf)),
        (b"12:00:00.000000Z", b"12:00:00", (0, 3600)),
        (b"2030-07-01T12", b"0001-01-01T00", (77, 3677)),
    ],
)
def test_2_0b_spellings_that_openleadr_does_not_write(monkeypatch, old, new, expected):
    ask, now_s = Link.ask, NOON_S + 77

    def respelled(*arguments, **options):
        body = ask(*arguments, **options)
        assert old in body or b"oadrDistributeEvent" not in body
        return body.replace(old, new)

    monkeypatch.setattr(Link, "ask", respelled)
    with Vtn2() as vtn, listen(vtn, lambda: now_s) as source:
        vtn.offer("a", SHED)
        assert spans(source.poll()[0]) == [(*expected, "change", -2500)]
        now_s += 60
        assert source.poll() == []


def test_3_1_keeps_now_fixed_across_polls_changes_and_restarts():
    now_s = NOON_S
    with serve("3.1") as vtn, listen(vtn, lambda: now_s) as source:
        source.poll()
        vtn.events = [event3([1], start="0001-01-01", modificationDateTime=NOON)]
        (first,) = source.poll()
        now_s += 600
        assert source.poll() == []
        with listen(vtn, lambda: now_s) as restarted:
            assert restarted.poll() == [first]
        vtn.events = [event3([3], start="0001-01-01")]
        (changed,) = source.poll()
        assert changed.revision != first.revision
        assert spans(changed) == [(0, 3600, "level", 3)]
        vtn.events = [event3([3], start="0001-01-01", each="PT0S")]
        assert source.poll()[0].is_cancelled


def test_3_1_pages_programs_and_targets():
    with serve("3.1") as vtn, listen(vtn, program="safepulse-trial", targets=("north",)) as source:
        vtn.programs[0]["payloadDescriptors"] = [{"payloadType": "DISPATCH_SETPOINT_RELATIVE", "units": "MW"}]
        events = [vtn.offer(f"e{number}", SHED) for number in range(120)]
        events[0]["programID"], events[1]["targets"], events[2]["targets"] = "other", ["south"], ["north"]
        events[-1].update(payloadDescriptors=None, priority=0)
        found = source.poll()
        assert [each.id for each in found] == [f"e{number}" for number in range(2, 120)]
        assert (found[-1].intervals[0].value, found[-1].priority, found[0].priority) == (
            -2_500_000,
            0,
            math.inf,
        )
        with listen(vtn, program="lost") as lost, pytest.raises(SafepulseError, match="offers: safepulse-"):
            lost.poll()


def test_3_1_a_deletion_between_pages_cancels_no_bystander(monkeypatch):
    ask = Link.ask

    def delete_before_second_page(*arguments, **options):
        if options.get("params", {}).get("skip"):
            vtn.cancel("e0")
        return ask(*arguments, **options)

    with serve("3.1") as vtn, listen(vtn) as source:
        for number in range(60):
            vtn.offer(f"e{number}", SHED)
        source.poll()
        monkeypatch.setattr(Link, "ask", delete_before_second_page)
        assert [each.id for each in source.poll() + source.poll()] == ["e0"]


def test_3_1_renews_its_token_when_old_or_refused(monkeypatch):
    clock = Clock()
    with serve("3.1") as vtn, listen(vtn, clock) as source:
        source.poll(), source.poll()
        assert len(vtn.tokens) == 1
        clock.unix_s += 3500
        source.poll()
        assert len(vtn.tokens) == 2
        vtn.tokens.clear()
        source.poll()
        assert len(vtn.tokens) == 1
        for secret, mend in (("wrong", "check the account's name and its secret"), ("", SECRET_VARIABLE)):
            monkeypatch.setenv(SECRET_VARIABLE, secret)
            with listen(vtn) as stranger, pytest.raises(SafepulseError, match=mend):
                stranger.poll()


@pytest.mark.parametrize("url", ["vtn", "http://vtn.invalid", f"https://me:{SECRET}@127.0.0.1", "http://[:"])
def test_a_bad_url_is_refused_before_anything_is_sent(url):
    with pytest.raises(InputError, match="the VTN's URL") as caught:
        open_source("3.1", url)
    assert SECRET not in str(caught.value)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(openadr, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install '.\[openadr\]'"):
        open_source("2.0b", "http://127.0.0.1")


@pytest.mark.parametrize(
    "flags", ["--openadr 3", "--less 5%", "--level 1 --under 2MW", "--length 0s", "--after soon"]
)
def test_vtn_names_a_bad_flag(flags):
    with pytest.raises(InputError, match=f"(?i){flags.split()[0][2:]}"):
        cli_here("vtn", "--openadr", "3.1", "--port", "0", *flags.split())


@pytest.mark.release
def test_the_3_1_exchange_fits_the_openapi_file(monkeypatch):
    import jsonschema
    import yaml

    api = yaml.safe_load(shared_file("openadr/openadr3.yaml").read_text())
    exchanges, send = [], httpx.Client.send

    def record(*arguments, **options):
        exchanges.append(reply := send(*arguments, **options))
        reply.read()
        return reply

    def check(value, schema):
        jsonschema.Draft4Validator(schema | {"components": api["components"]}).validate(value)

    monkeypatch.setattr(httpx.Client, "send", record)
    with serve("3.1") as vtn, listen(vtn, program="trial", targets=("north",)) as source:
        for number in range(60):
            kind = ("level", "change", "ceiling")[number % 3]
            vtn.offer(f"e{number}", Interval(NOON_S, math.inf if number % 2 else NOON_S + 60, kind, 2))
        source.poll(), vtn.tokens.clear(), source.poll()
        site, vtn.events[0]["reportDescriptors"] = Site(), [{"payloadType": "USAGE"}]
        with site.listen("3.1", vtn.url) as reporter:
            site.turn(reporter, 60)
        httpx.post(f"{vtn.url}/auth/token", trust_env=False)
        with pytest.raises(jsonschema.ValidationError):
            check(event3([1]), {"$ref": "#/components/schemas/event"})
    for reply in exchanges:
        operation = api["paths"][reply.url.path][reply.request.method.lower()]
        allowed = {parameter["name"] for parameter in operation.get("parameters", ())}
        assert set(reply.url.params) <= allowed
        if reply.url.path == "/reports" and reply.request.method == "POST":
            check(json.loads(reply.request.content), {"$ref": "#/components/schemas/reportRequest"})
        answer = operation["responses"][str(reply.status_code)]
        if "$ref" in answer:
            answer = api["components"]["responses"][answer["$ref"].rsplit("/")[-1]]
        check(json.loads(reply.content), answer["content"]["application/json"]["schema"])
    assert {reply.url.path for reply in exchanges} == {
        "/auth/server",
        "/auth/token",
        "/programs",
        "/events",
        "/reports",
    }
    assert {reply.status_code for reply in exchanges} == {200, 201, 400, 401}
