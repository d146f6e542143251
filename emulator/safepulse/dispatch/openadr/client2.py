"""A polling VEN for OpenADR 2.0b.

openleadr writes, validates and parses the messages. Its own client is not used: that wants each answer
at once, before a plan can be made, and hides whether the server was reached.
"""

import logging
import math
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from openleadr.messaging import create_message, parse_message, validate_xml_schema

from safepulse.dispatch.openadr import Account
from safepulse.dispatch.openadr.events2 import Message, read_event
from safepulse.dispatch.openadr.link import Link
from safepulse.dispatch.openadr.values import shown
from safepulse.dispatch.requests import Changes, Request
from safepulse_device.errors import SafepulseError

_log = logging.getLogger(__name__)
_OK = {"response_code": 200, "response_description": "OK"}
_LONGEST_WAIT_S = 600


class Client2:
    def __init__(self, url: str, account: Account, clock: Callable[[], float]) -> None:
        self._link, self._account, self._clock = Link(url, account), account, clock
        pem = account.certificate.read_bytes() if account.certificate else b""
        self._signer = {"cert": _block(pem, b"CERTIFICATE"), "key": _block(pem, b"[A-Z ]*PRIVATE KEY")}
        self._ven_id: str | None = None
        self._is_registered = False
        self._polled_unix_s, self._every_s = -math.inf, 0.0
        self._changes = Changes()
        self._now_means_unix_s: dict[str, float] = {}
        self._to_answer: dict[tuple[str, str], Message] = {}  # by id and revision
        self._unsent: dict[tuple[str, str], str] = {}
        self._complaint = ""

    def poll(self) -> list[Request]:
        if 0 <= self._clock() - self._polled_unix_s < self._every_s:
            return []
        try:
            if not (self._is_registered and self._is_still_known()):
                self._register()
            # Asking for all each time costs little, and a lost reply then loses no news.
            kind, reply = self._ask("EiEvent", "oadrRequestEvent", request_id=_new_id())
            if kind not in ("oadrDistributeEvent", "oadrResponse"):
                raise SafepulseError(f"the VTN answered a request for events with {kind}")
        except SafepulseError:
            self._is_registered = False
            raise
        self._polled_unix_s = self._clock()
        news = self._changes.among(self._read(reply), self._polled_unix_s)
        cancelled = [(each.id, each.revision) for each in news if each.is_cancelled]
        self._unsent |= dict.fromkeys(cancelled, "optIn")
        self._send_answers()
        return news

    def accept(self, request: Request) -> None:
        if not request.is_cancelled:  # `poll` has confirmed that, and the VTN has forgotten the event
            self._unsent[request.id, request.revision] = "optIn"
            self._send_answers()

    def decline(self, request: Request, reason: str) -> None:
        """The answer to an event has no field for a reason."""
        self._unsent[request.id, request.revision] = "optOut"
        self._send_answers()

    def close(self) -> None:
        self._link.close()

    def _register(self) -> None:
        _, reply = self._ask(
            "EiRegisterParty",
            "oadrCreatePartyRegistration",
            request_id=_new_id(),
            ven_name=self._account.name,
            profile_name="2.0b",
            transport_name="simpleHttp",
            http_pull_model=True,
            xml_signature=bool(self._account.certificate),
            report_only=False,
        )
        if not (reply["texts"]["registrationID"] and reply["texts"]["venID"]):
            raise SafepulseError(f"the VTN will not register {self._account.name!r}; check that name with it")
        self._ven_id, self._is_registered = reply["texts"]["venID"][0], True
        every = reply.get("requested_oadr_poll_freq")
        self._every_s = min(every.total_seconds(), _LONGEST_WAIT_S) if every else 0
        with suppress(SafepulseError):  # A VEN must list its reports. We have none.
            self._ask("EiReport", "oadrRegisterReport", request_id=_new_id(), reports=[])

    def _is_still_known(self) -> bool:
        kind, reply = self._ask("OadrPoll", "oadrPoll")
        if kind == "oadrRegisterReport":
            response = _OK | {"request_id": reply.get("request_id")}
            self._ask("EiReport", "oadrRegisteredReport", response=response, report_requests=[])
        return kind not in ("oadrRequestReregistration", "oadrCancelPartyRegistration")

    def _read(self, reply: Message) -> list[Request]:
        requests, now_means_unix_s, self._to_answer = [], {}, {}
        for event_id, event in zip(reply["texts"]["eventID"], reply.get("events", ()), strict=False):
            if event["event_descriptor"]["event_status"] == "completed" or not self._is_ours(event):
                continue
            key = shown(event_id)
            start_s = self._now_means_unix_s.get(key, self._polled_unix_s)
            requests.append(request := read_event(key, event, start_s, self._account.positive_sheds))
            if request.now_unix_s:
                now_means_unix_s[key] = start_s
            if event["response_required"] == "always":
                self._to_answer[key, request.revision] = _OK | {
                    "request_id": reply["texts"]["requestID"][-1],
                    "event_id": event_id,
                    "modification_number": request.revision,
                }
        self._now_means_unix_s = now_means_unix_s
        return requests

    def _is_ours(self, event: Message) -> bool:
        context = event["event_descriptor"].get("market_context")
        if self._account.program and context != self._account.program:
            return False
        ours = {self._ven_id, self._account.name, *self._account.targets}
        named = {str(name) for target in event.get("targets", ()) for name in target.values()}
        return not (self._account.targets and named) or bool(named & ours)

    def _send_answers(self) -> None:
        for key, choice in list(self._unsent.items()):
            if answer := self._to_answer.get(key):
                try:
                    self._ask(
                        "EiEvent",
                        "oadrCreatedEvent",
                        response=_OK | {"request_id": answer["request_id"]},
                        event_responses=[answer | {"opt_type": choice}],
                    )
                except SafepulseError as error:
                    if str(error) != self._complaint:
                        _log.warning("The answer to event %s will be sent again: %s", key[0], error)
                    self._complaint = str(error)
                    self._unsent[key] = self._unsent.pop(key)  # so that it does not hold up the others
                    return
                self._complaint = ""
            del self._unsent[key]

    def _ask(self, service: str, kind: str, **fields: Any) -> tuple[str, Message]:
        url = f"{self._link.url}/{service}"
        try:
            message = create_message(kind, ven_id=self._ven_id, **self._signer, **fields)
        except Exception as error:  # The signing library has no common error.
            raise SafepulseError(f"cannot sign with {self._account.certificate}: {error}") from None
        body = self._link.ask("POST", url, content=message, headers={"Content-Type": "application/xml"})
        try:
            tree = validate_xml_schema(body)
            kind, reply = parse_message(body)
            code = int(reply.get("response", _OK)["response_code"])
        except Exception:  # Nor has openleadr.
            raise SafepulseError(f"the VTN's reply at {url} is not an OpenADR 2.0b message") from None
        if code != 200:
            raise SafepulseError(f"the VTN refused with OpenADR code {code} at {url}")
        # openleadr reads an id such as 007 as the number 7, which the VTN would not know.
        names = ("eventID", "requestID", "venID", "registrationID")
        texts = {name: [node.text or "" for node in tree.iter(f"{{*}}{name}")] for name in names}
        return kind, reply | {"texts": texts}


def _block(pem: bytes, label: bytes) -> bytes | None:
    found = re.search(rb"-----BEGIN (%b)-----.*?-----END \1-----" % label, pem, re.DOTALL)
    return found[0] if found else None


def _new_id() -> str:
    return str(uuid.uuid4())
