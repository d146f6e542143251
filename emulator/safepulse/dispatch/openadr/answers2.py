"""Tells a 2.0b VTN whether the fleet takes part in each event."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from safepulse.dispatch.openadr.link import StatusError
from safepulse.dispatch.openadr.messages2 import Messenger, RefusedError, new_id, response
from safepulse.dispatch.openadr.values import shown
from safepulse_device.errors import SafepulseError

_log = logging.getLogger(__name__)
Key = tuple[str, str]  # a request's id and revision
OUT_OF_SEQUENCE, NOT_OURS = 450, 462
_DESCRIPTIONS = {200: "OK", OUT_OF_SEQUENCE: "Out of sequence", NOT_OURS: "Target mismatch"}


@dataclass(frozen=True)
class Listed:
    event_id: str  # as the VTN spells it
    request_id: str
    wants_answer: bool
    is_cancelled: bool


class Answers:
    def __init__(self, messenger: Messenger, say: Callable[[str], None]) -> None:
        self._messenger, self._say = messenger, say
        self._listed: dict[Key, Listed] = {}
        self._given: dict[Key, str] = {}
        self._unsent: dict[tuple[Key, str], Callable[[], None]] = {}  # by the service too
        self._complaint = ""

    def relist(self, listed: dict[Key, Listed]) -> None:
        self._listed = listed
        self._given = {key: choice for key, choice in self._given.items() if key in listed}

    def give(self, key: Key, choice: str, code: int = 200) -> None:
        if not (event := self._listed.get(key)) or (code != 200 and key in self._given):
            return
        before, self._given[key] = self._given.get(key), choice
        if event.wants_answer:
            self._unsent[key, "EiEvent"] = partial(self._answer, key, choice, code)
        # A VTN may heed only the first answer, so a change of mind is an opt message too.
        is_news = choice != before and (before or not event.wants_answer)
        if is_news and code == 200 and not event.is_cancelled:
            self._unsent[key, "EiOpt"] = partial(self._opt, key, choice, new_id())

    def confirm_cancelled(self, key: Key) -> None:
        if key in self._listed and self._listed[key].is_cancelled:
            self.give(key, "optIn")

    def send(self) -> None:
        for (key, service), send in list(self._unsent.items()):
            try:
                if key in self._listed:
                    send()
            except SafepulseError as error:
                if str(error) != self._complaint:
                    _log.warning("The answer to event %s will be sent again: %s", key[0], error)
                self._complaint = str(error)
                # Last, so that it does not hold up the others
                self._unsent[key, service] = self._unsent.pop((key, service))
                return
            self._complaint = ""
            del self._unsent[key, service]

    def _answer(self, key: Key, choice: str, code: int) -> None:
        event = self._listed[key]
        answer = response(event.request_id, code, _DESCRIPTIONS[code])
        answer |= {"event_id": event.event_id, "modification_number": key[1], "opt_type": choice}
        try:
            self._messenger.ask(
                "EiEvent", "oadrCreatedEvent", response=response(event.request_id), event_responses=[answer]
            )
        except RefusedError:
            if code == 200:
                raise

    def _opt(self, key: Key, choice: str, opt_id: str) -> None:
        try:
            self._messenger.ask(
                "EiOpt",
                "oadrCreateOpt",
                request_id=new_id(),
                opt_id=opt_id,
                opt_type=choice,
                opt_reason="participating" if choice == "optIn" else "notParticipating",
                created_date_time=datetime.now(UTC),
                event_id=self._listed[key].event_id,
                modification_number=key[1],
            )
        except (RefusedError, StatusError) as error:
            if isinstance(error, StatusError) and error.status not in (400, 403, 404, 405, 501):
                raise
            self._say(f"The VTN did not take the opt message ({choice}) for {shown(key[0])!r}: {error}.")
