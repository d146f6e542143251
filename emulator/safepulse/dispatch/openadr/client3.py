"""A polling VEN for OpenADR 3.1."""

import json
import math
import os
import re
from collections.abc import Callable
from typing import Any

from safepulse.dispatch.openadr import SECRET_VARIABLE, Account
from safepulse.dispatch.openadr.events3 import Json, Listing
from safepulse.dispatch.openadr.link import Link, StatusError, url_problem
from safepulse.dispatch.openadr.values import shown
from safepulse.dispatch.requests import Request
from safepulse_device.errors import SafepulseError

PAGE = 50  # the most that a VTN gives at once
_MOST_PAGES = 200


class Client3:
    def __init__(self, url: str, account: Account, clock: Callable[[], float]) -> None:
        self._link, self._account, self._clock = Link(url, account), account, clock
        self._secret = os.environ.get(SECRET_VARIABLE, "").strip()
        self._token, self._renew_unix_s = "", -math.inf
        self._listing = Listing(account.positive_sheds)

    def poll(self) -> list[Request]:
        programs = self._programs()
        query: Json = {"programID": next(iter(programs))} if self._account.program else {}
        events = self._list_ours("events", query)
        if len(events) >= PAGE - 1 and (self._listing.ids or set()) - events.keys():
            # A deletion between two pages makes a bystander slip through, which would look cancelled.
            events |= self._list_ours("events", query)
        return self._listing.news(events, programs, self._clock())

    def accept(self, request: Request) -> None:
        """OpenADR 3.1 has no message for opting in or out, so the VTN is told nothing."""

    def decline(self, request: Request, reason: str) -> None:
        """As for `accept`: only the service's log and status show it."""

    def close(self) -> None:
        self._link.close()

    def _programs(self) -> dict[str, Json]:
        wanted = self._account.program
        try:
            programs = self._list_ours("programs", {})
        except StatusError as error:
            if wanted or error.status not in (403, 404):
                raise
            return {}
        if not wanted:
            return programs
        for key, program in programs.items():
            if wanted in (key, program.get("programName")):
                return {key: program}
        names = shown(", ".join(str(program.get("programName")) for program in programs.values()))
        raise SafepulseError(f"the VTN has no program {wanted!r}; it offers: {names or 'none'}")

    def _list_ours(self, path: str, query: Json) -> dict[str, Json]:
        """What is for everyone, and what is for one of our targets. A VTN may list the two apart."""
        found, targets = self._list(path, query), self._account.targets
        if not targets:
            return found
        for target in targets:
            found |= self._list(path, query | {"targets": target})
        return {
            key: item
            for key, item in found.items()
            if not (theirs := item.get("targets"))
            or (isinstance(theirs, list) and any(target in theirs for target in targets))
        }

    def _list(self, path: str, query: Json) -> dict[str, Json]:
        url, found = f"{self._link.url}/{path}", dict[str, Json]()
        for skip in range(0, _MOST_PAGES * PAGE, PAGE):
            page = self._get(url, query | {"skip": skip, "limit": PAGE})
            if not isinstance(page, list) or not all(
                isinstance(item, dict) and isinstance(item.get("id"), str | int) for item in page
            ):
                raise SafepulseError(f"the VTN's reply at {url} is not a list of {path}")
            before = len(found)
            found |= {str(item["id"]): item for item in page}
            if len(page) < PAGE:
                return found
            if len(found) == before:
                break
        raise SafepulseError(f"the VTN's pages of {path} do not end")

    def _get(self, url: str, query: Json) -> Any:
        is_fresh = bool(self._secret) and self._clock() >= self._renew_unix_s
        if is_fresh:
            self._log_in()
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        try:
            return self._json("GET", url, params=query, headers=headers)
        except StatusError as error:
            if error.status == 401 and not self._secret:
                raise SafepulseError(f"the VTN wants a client secret; set {SECRET_VARIABLE}") from None
            # Some servers answer 403 to a token that has expired.
            if error.status not in (401, 403) or is_fresh or not self._secret:
                raise
        self._renew_unix_s = -math.inf
        return self._get(url, query)

    def _log_in(self) -> None:
        form = {"grant_type": "client_credentials", "client_id": self._account.name}
        url = self._token_url()
        reply = self._json("POST", url, data=form | {"client_secret": self._secret})
        token = reply.get("access_token") if isinstance(reply, dict) else None
        if not (isinstance(token, str) and re.fullmatch(r"[!-~]+", token)):
            raise SafepulseError(f"the reply at {url} has no access token")
        life_s = reply.get("expires_in")
        life_s = life_s if isinstance(life_s, int | float) and 0 < life_s < 1e9 else math.inf
        self._token, self._renew_unix_s = token, self._clock() + 0.9 * life_s

    def _token_url(self) -> str:
        try:
            reply = self._json("GET", f"{self._link.url}/auth/server")
        except StatusError as error:
            if error.status not in (401, 403, 404, 501):
                raise
            return f"{self._link.url}/auth/token"
        url = str(reply.get("tokenURL") if isinstance(reply, dict) else None)
        is_downgrade = self._link.url.lower().startswith("https") and not url.lower().startswith("https")
        if problem := url_problem(url) or (is_downgrade and "must use https"):
            raise SafepulseError(f"the VTN's token URL {problem}")
        return url

    def _json(self, method: str, url: str, **options: Any) -> Any:
        try:
            return json.loads(self._link.ask(method, url, **options))
        except (ValueError, RecursionError):
            raise SafepulseError(f"the VTN's reply at {url} is not JSON") from None
