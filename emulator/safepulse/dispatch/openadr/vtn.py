"""Small VTNs on loopback, for trying the dispatcher. They keep nothing, and are not for real use."""

import asyncio
import math
import secrets
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, Self

from aiohttp import web
from openleadr import OpenADRServer, objects
from openleadr.messaging import create_message, validate_xml_schema

from safepulse.dispatch.openadr.client3 import PAGE
from safepulse.dispatch.openadr.messages2 import escaped, text
from safepulse.dispatch.openadr.values import Json
from safepulse.dispatch.requests import Interval
from safepulse_device.errors import InputError

_NAME = "safepulse-trial"


class _Vtn:
    """Serves from a thread of its own while it is entered."""

    def __init__(self, app: web.Application, port: int, path: str) -> None:
        try:
            self._socket = socket.create_server(("127.0.0.1", port))
        except OSError:
            raise InputError(f"--port: cannot listen on {port}; give another, or 0 for a free one") from None
        self.port: int = self._socket.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}{path}"
        self._runner, self._loop = web.AppRunner(app, access_log=None), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self) -> Self:
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.SockSite(self._runner, self._socket).start())
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class Vtn2(_Vtn):
    """openleadr's own server. Every VEN that registers is given the same id, and so the same events."""

    VEN_ID = "fleet"

    def __init__(self, port: int = 0, say: Callable[[str], None] = lambda line: None) -> None:
        self._say = say
        self.server = OpenADRServer(_NAME, requested_poll_freq=timedelta(seconds=1))
        self.server.add_handler("on_create_party_registration", self._register)
        self.server.app.router.add_post(f"{self.server.http_path_prefix}/EiOpt", self._opt)  # it has none
        super().__init__(self.server.app, port, self.server.http_path_prefix)

    def offer(self, event_id: str, interval: Interval) -> objects.Event:
        start, length_s = _moment(interval.start_unix_s), interval.end_unix_s - interval.start_unix_s
        # openleadr cannot write 2.0b's "until told", a duration of zero. Two centuries are as good.
        length = timedelta(seconds=round(min(length_s, 200 * 365 * 86_400)))
        is_level = interval.kind == "level"
        mains = objects.PowerAttributes(hertz=50, voltage=230, ac=True)
        kilowatts = objects.Measurement("powerReal", "RealPower", "W", scale="k", power_attributes=mains)
        signal = objects.EventSignal(
            intervals=[{"dtstart": start, "duration": length, "signal_payload": interval.value}],
            signal_name="SIMPLE" if is_level else "LOAD_DISPATCH",
            signal_type={"level": "level", "change": "delta", "ceiling": "setpoint"}[interval.kind],
            signal_id="signal",
            measurement=None if is_level else kilowatts,
        )
        about = objects.EventDescriptor(event_id, 0, f"oadr://{_NAME}", "far")
        period = {"dtstart": start, "duration": length}
        event = objects.Event(about, [signal], targets=[{"ven_id": self.VEN_ID}], active_period=period)
        self.server.add_raw_event(self.VEN_ID, event, self._hear)
        return event

    def cancel(self, event_id: str) -> None:
        self.server.cancel_event(self.VEN_ID, event_id)

    def _register(self, payload: Json) -> tuple[str, str]:
        self._say(f"{payload.get('ven_name')!r} has registered")
        return self.VEN_ID, "registration"

    def _hear(self, ven_id: str, event_id: str, opt_type: str) -> None:
        self._say(f"The answer to {event_id} is {opt_type}")

    async def _opt(self, request: web.Request) -> web.Response:
        opt = validate_xml_schema(await request.read())
        self._say(f"The answer to {text(opt, 'eventID')} is now {text(opt, 'optType')}")
        response = {"response_code": 200, "response_description": "OK", "request_id": text(opt, "requestID")}
        reply = create_message(
            "oadrCreatedOpt", **escaped({"response": response, "opt_id": text(opt, "optID")})
        )
        return web.Response(text=reply, content_type="application/xml")


class Vtn3(_Vtn):
    """The part of OpenADR 3.1 that a polling VEN uses. With no secret, it asks for no token."""

    def __init__(self, port: int = 0, secret: str = "", token_life_s: int = 3600) -> None:
        self.programs: list[Json] = [_stamped("trial", "PROGRAM") | {"programName": _NAME}]
        self.events: list[Json] = []
        self.reports: list[Json] = []
        self.tokens: dict[str, float] = {}  # and when each expires
        self._secret, self._token_life_s = secret, token_life_s
        app = web.Application()
        app.router.add_get("/auth/server", self._name_token_url)
        app.router.add_post("/auth/token", self._give_token)
        app.router.add_get("/{objects:programs|events|reports}", self._list)
        app.router.add_post("/reports", self._take_report)
        super().__init__(app, port, "")

    def offer(self, event_id: str, interval: Interval) -> Json:
        length_s = interval.end_unix_s - interval.start_unix_s
        names = {"level": "SIMPLE", "change": "DISPATCH_SETPOINT_RELATIVE", "ceiling": "DISPATCH_SETPOINT"}
        name, is_level = names[interval.kind], interval.kind == "level"
        descriptor = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": name}
        values = [int(interval.value) if is_level else interval.value]
        event = _stamped(event_id, "EVENT") | {
            "programID": "trial",
            "intervalPeriod": {
                "start": _moment(interval.start_unix_s).isoformat(),
                "duration": "P9999Y" if math.isinf(length_s) else f"PT{round(length_s)}S",
            },
            "payloadDescriptors": [descriptor if is_level else descriptor | {"units": "KW"}],
            "intervals": [{"id": 0, "payloads": [{"type": name, "values": values}]}],
        }
        self.events.append(event)
        return event

    def cancel(self, event_id: str) -> None:
        self.events = [event for event in self.events if event["id"] != event_id]

    async def _name_token_url(self, _: web.Request) -> web.Response:
        return web.json_response({"tokenURL": f"{self.url}/auth/token"})

    async def _give_token(self, request: web.Request) -> web.Response:
        form = await request.post()
        if form.get("grant_type") != "client_credentials":
            return web.json_response({"error": "unsupported_grant_type"}, status=400)
        if self._secret and form.get("client_secret") != self._secret:
            return _problem(401, "The client's secret is wrong")
        token, life_s = secrets.token_urlsafe(), self._token_life_s
        self.tokens[token] = time.time() + life_s
        return web.json_response({"access_token": token, "token_type": "Bearer", "expires_in": life_s})

    def _refusal(self, request: web.Request) -> web.Response | None:
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        is_stranger = self._secret and self.tokens.get(token, 0) < time.time()
        return _problem(401, "The token is missing or has expired") if is_stranger else None

    async def _take_report(self, request: web.Request) -> web.Response:
        if (refusal := self._refusal(request)) is not None:
            return refusal
        report = await request.json()
        stamp = _stamped(f"report-{len(self.reports)}", "REPORT") | {"clientID": report.get("clientName")}
        self.reports.append(report | stamp)
        return web.json_response(self.reports[-1], status=201)

    async def _list(self, request: web.Request) -> web.Response:
        if (refusal := self._refusal(request)) is not None:
            return refusal
        query, skip, limit = request.query, -1, -1
        with suppress(ValueError):
            skip, limit = int(query.get("skip", 0)), int(query.get("limit", PAGE))
        if skip < 0 or not 0 <= limit <= PAGE:
            return _problem(400, "skip or limit is out of range")
        listed = [
            item
            for item in getattr(self, request.match_info["objects"])
            if query.get("programID") in (None, item.get("programID"))
            and all(target in (item.get("targets") or ()) for target in query.getall("targets", ()))
        ]
        return web.json_response(listed[skip : skip + limit])


def _moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(round(unix_s), UTC)


def _stamped(object_id: str, kind: str) -> dict[str, Any]:
    now = _moment(time.time()).isoformat()
    return {"id": object_id, "objectType": kind, "createdDateTime": now, "modificationDateTime": now}


def _problem(status: int, title: str) -> web.Response:
    return web.json_response({"title": title, "status": status}, status=status)
