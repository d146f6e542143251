"""A polling VEN for OpenADR 3.1 and 3.0.1."""

import json
import math
import os
import re
from collections.abc import Callable
from typing import Any

from safepulse.dispatch.openadr import SECRET_VARIABLE, Account, Host
from safepulse.dispatch.openadr.events3 import Listing
from safepulse.dispatch.openadr.link import Link, StatusError, url_problem
from safepulse.dispatch.openadr.reports3 import Reports3, names_in
from safepulse.dispatch.openadr.values import Json, shown
from safepulse.dispatch.requests import Request
from safepulse_device.errors import InputError, SafepulseError

PAGE = 50  # the most that a VTN gives at once
_MOST_PAGES = 200


class Client3:
    def __init__(self, url: str, account: Account, clock: Callable[[], float], host: Host) -> None:
        self._link, self._account, self._clock = Link(url, account, clock), account, clock
        if account.token_url and (problem := self._token_url_problem(account.token_url)):
            raise InputError(f"--token-url: {problem}")
        self._secret = os.environ.get(SECRET_VARIABLE, "").strip()
        self._token, self._renew_unix_s = "", -math.inf
        self._listing = Listing(account)
        self._reports = Reports3(account, host, self._post_report, self._has_report)

    def poll(self) -> list[Request]:
        programs = self._programs()
        query: Json = {"programID": next(iter(programs))} if self._account.program else {}
        events = self._list_ours("events", query)
        if len(events) >= PAGE - 1 and (self._listing.ids or set()) - events.keys():
            # A deletion between two pages makes a bystander slip through, which would look cancelled.
            events |= self._list_ours("events", query)
        if query:  # a server's own filter may let other programs through
            events = {key: each for key, each in events.items() if str(each.get("programID")) in programs}
        return self._listing.news(events, programs, self._clock())

    def report(self) -> None:
        self._reports.send_due(self._listing.standing, self._clock())

    def accept(self, request: Request) -> None:
        """OpenADR 3.1 has no message for opting in or out, so the VTN is told nothing."""

    def decline(self, request: Request, reason: str) -> None:
        """As for `accept`: only the service's log and status show it."""

    def close(self) -> None:
        self._link.close()

    def _post_report(self, report: Json) -> None:
        self._ask("POST", f"{self._link.url}/reports", json=report)

    def _has_report(self, report: Json) -> bool:
        try:
            listed = self._list("reports", {key: report[key] for key in ("eventID", "clientName")})
        except StatusError as error:
            if error.status not in (400, 403, 404, 405, 501):
                raise
            return False  # it does not show them
        keys = "eventID", "clientName", "reportName"
        return any(all(str(each.get(key)) == report[key] for key in keys) for each in listed.values())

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
            try:
                found |= self._list(path, query | {"targets": target})
            except StatusError as error:
                if error.status != 400:  # 3.0.1 has no such parameter, and lists them all without it
                    raise
        return {
            key: item
            for key, item in found.items()
            if not (theirs := names_in(item.get("targets"))) or theirs & {*targets, self._account.name}
        }

    def _list(self, path: str, query: Json) -> dict[str, Json]:
        url, found = f"{self._link.url}/{path}", dict[str, Json]()
        for skip in range(0, _MOST_PAGES * PAGE, PAGE):
            page = _parsed(self._ask("GET", url, params=query | {"skip": skip, "limit": PAGE}), url)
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

    def _ask(self, method: str, url: str, **options: Any) -> bytes:
        is_fresh = bool(self._secret) and self._clock() >= self._renew_unix_s
        if is_fresh:
            self._log_in()
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        try:
            return self._link.ask(method, url, headers=headers, **options)
        except StatusError as error:
            if error.status == 401 and not self._secret:
                raise SafepulseError(f"the VTN wants a client secret; set {SECRET_VARIABLE}") from None
            # Some servers answer 403 to a token that has expired.
            if error.status not in (401, 403) or is_fresh or not self._secret:
                raise
        self._renew_unix_s = -math.inf
        return self._ask(method, url, **options)

    def _log_in(self) -> None:
        form = {"grant_type": "client_credentials", "client_id": self._account.name}
        if self._account.scope:
            form["scope"] = self._account.scope
        url = self._account.token_url or self._token_url()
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
        if problem := self._token_url_problem(url):
            raise SafepulseError(f"the VTN's token URL {problem}; give the right one with --token-url")
        return url

    def _token_url_problem(self, url: str) -> str | None:
        is_downgrade = self._link.url.lower().startswith("https") and not url.lower().startswith("https")
        return url_problem(url) or ("must use https" if is_downgrade else None)

    def _json(self, method: str, url: str, **options: Any) -> Any:
        return _parsed(self._link.ask(method, url, **options), url)


def _parsed(body: bytes, url: str) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        raise SafepulseError(f"the VTN's reply at {url} is not JSON") from None
