"""A polling VEN for OpenADR 2.0b.

openleadr's own client is not used: that wants each answer at once, before a plan can be made, and hides
whether the server was reached.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from xml.etree.ElementTree import Element

from safepulse.dispatch.openadr import Account, Host
from safepulse.dispatch.openadr.answers2 import NOT_OURS, OUT_OF_SEQUENCE, Answers, Key, Listed
from safepulse.dispatch.openadr.events2 import is_for, read_event
from safepulse.dispatch.openadr.link import Link
from safepulse.dispatch.openadr.messages2 import Messenger, duration_s, every, kind_of, new_id, response, text
from safepulse.dispatch.openadr.reports2 import Reports2
from safepulse.dispatch.openadr.usage import once
from safepulse.dispatch.openadr.values import UnfitError, shown
from safepulse.dispatch.requests import Changes, Request
from safepulse_device.errors import SafepulseError

_LONGEST_WAIT_S = 600
_MOST_REMEMBERED = 1000


class Client2:
    def __init__(self, url: str, account: Account, clock: Callable[[], float], host: Host) -> None:
        self._link, self._account, self._clock = Link(url, account, clock), account, clock
        self._messenger, self._say, self._say_once = Messenger(self._link, account), host.say, once(host.say)
        self._answers, self._reports = Answers(self._messenger, host.say), Reports2(self._messenger, host)
        self._registration_id: str | None = None
        self._polled_unix_s, self._every_s = -math.inf, 0.0
        self._changes = Changes()
        self._now_means_unix_s: dict[str, float] = {}
        self._latest: dict[str, Request] = {}  # also of events that have gone, which a stale list may revive

    def poll(self) -> list[Request]:
        if 0 <= self._clock() - self._polled_unix_s < self._every_s:
            return []
        try:
            if not (self._registration_id and self._is_still_known()):
                self._register()
            # Asking for all each time costs little, and a lost reply then loses no news.
            reply = self._messenger.ask("EiEvent", "oadrRequestEvent", request_id=new_id())
            if kind_of(reply) not in ("oadrDistributeEvent", "oadrResponse"):
                raise SafepulseError(f"the VTN answered a request for events with {kind_of(reply)}")
        except SafepulseError:
            self._registration_id = None
            raise
        self._polled_unix_s = self._clock()
        news = self._changes.among(self._read(reply), self._polled_unix_s)
        for each in news:
            if each.is_cancelled:
                self._answers.confirm_cancelled((each.id, each.revision))
        self._answers.send()
        return news

    def report(self) -> None:
        self._reports.send_due(self._clock())

    def accept(self, request: Request) -> None:
        if not request.is_cancelled:  # `poll` has confirmed that, and the VTN has forgotten the event
            self._answers.give((request.id, request.revision), "optIn")
            self._answers.send()

    def decline(self, request: Request, reason: str) -> None:
        """Neither message has a field for a reason in words."""
        self._answers.give((request.id, request.revision), "optOut")
        self._answers.send()

    def close(self) -> None:
        self._link.close()

    def _register(self) -> None:
        reply = self._messenger.ask(
            "EiRegisterParty",
            "oadrCreatePartyRegistration",
            request_id=new_id(),
            ven_name=self._account.name,
            profile_name="2.0b",
            transport_name="simpleHttp",
            http_pull_model=True,
            xml_signature=bool(self._account.certificate),
            report_only=False,
        )
        if not (text(reply, "registrationID") and text(reply, "venID")):
            raise SafepulseError(f"the VTN will not register {self._account.name!r}; check that name with it")
        self._messenger.ven_id, self._registration_id = text(reply, "venID"), text(reply, "registrationID")
        with suppress(UnfitError):
            self._every_s = min(duration_s(reply, "oadrRequestedOadrPollFreq"), _LONGEST_WAIT_S)
        self._reports.hear(reply)

    def _is_still_known(self) -> bool:
        reply = self._messenger.ask("OadrPoll", "oadrPoll")
        kind, request_id = kind_of(reply), text(reply, "requestID")
        if kind == "oadrRequestReregistration":
            with suppress(SafepulseError):
                self._messenger.ask("EiRegisterParty", "oadrResponse", response=response(request_id))
            return False
        if kind == "oadrCancelPartyRegistration":
            is_ours = (named := text(reply, "registrationID")) == self._registration_id
            answer = response(request_id) if is_ours else response(request_id, 452, "Invalid ID")
            with suppress(SafepulseError):
                self._messenger.ask(
                    "EiRegisterParty", "oadrCanceledPartyRegistration", response=answer, registration_id=named
                )
            if is_ours:
                self._say("The VTN has cancelled our registration. Asking for a new one.")
            return not is_ours
        if kind in ("oadrRegisterReport", "oadrCreateReport", "oadrCancelReport"):
            self._reports.hear(reply)
        return True

    def _read(self, reply: Element) -> list[Request]:
        requests: dict[str, Request] = {}
        listed: dict[Key, Listed] = {}
        refused: dict[Key, int] = {}
        request_id = reply.findtext("{*}requestID", "")
        for event in every(reply, "oadrEvent"):
            if text(event, "eventStatus") == "completed":
                continue
            event_id = text(event, "eventID")
            start_s = self._now_means_unix_s.get(shown(event_id), self._polled_unix_s)
            request = read_event(event, start_s, self._account)
            key, wants_answer = (
                (request.id, request.revision),
                text(event, "oadrResponseRequired") == "always",
            )
            listed[key] = Listed(event_id, request_id, wants_answer, request.is_cancelled)
            latest = self._latest.get(request.id, request)
            if not is_for(event, self._account, self._messenger.ven_id):
                refused[key] = NOT_OURS
                self._say_once(f"Passed over event {request.id!r}: it is for another program or target.")
            elif int(request.revision) < int(latest.revision):
                refused[key], requests[request.id] = OUT_OF_SEQUENCE, latest
                listed.setdefault(
                    (latest.id, latest.revision), replace(listed[key], is_cancelled=latest.is_cancelled)
                )
                self._say_once(
                    f"Ignored revision {request.revision} of event {request.id!r}: "
                    f"revision {latest.revision} came before it."
                )
            else:
                self._latest.pop(request.id, None)
                requests[request.id] = self._latest[request.id] = request
        self._latest = dict(list(self._latest.items())[-_MOST_REMEMBERED:])
        self._now_means_unix_s = {key: each.now_unix_s for key, each in requests.items() if each.now_unix_s}
        self._answers.relist(listed)
        for key, code in refused.items():
            self._answers.give(key, "optOut", code)
        return list(requests.values())
