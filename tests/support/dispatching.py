"""A dispatcher on a made-up clock, with a made-up server, sending to homes that run the device's own code."""

import math
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from types import SimpleNamespace
from unittest import mock

import numpy as np

import safepulse
from safepulse.dispatch import ready_made
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.events import FollowEvents
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.openadr.events3 import Listing
from safepulse.dispatch.rehearsal import Bench
from safepulse.dispatch.requests import LEVEL_SHARES
from safepulse.dispatch.service import Service
from safepulse.dispatch.singles import send_single
from safepulse.dispatch.wall_clock import ModelClock
from safepulse.fleet.workers import Workers
from safepulse.planning.request import WishTexts
from safepulse.running.stepping import numbered_by_sending
from safepulse.scenario.command import Command
from safepulse_device.errors import SafepulseError
from safepulse_device.frame import MAX_CLOCK_SKEW_S

NOON = datetime(2030, 7, 15, 12, tzinfo=UTC).timestamp()
GROUP = {"preset": "air-conditioner", "devices": 20_000, "ambient_c": 35}
MODEL = safepulse.load_scenario({"duration": "12d", "step": "60s", "fleet": [GROUP]})


def event(name, from_min, minutes, value=2, signal="SIMPLE", **keys):
    """As an OpenADR 3.1 server lists it. It starts "now" if `from_min` is None."""
    start = (
        "0001-01-01" if from_min is None else datetime.fromtimestamp(NOON + 60 * from_min, UTC).isoformat()
    )
    return {
        "id": name,
        "intervalPeriod": {"start": start, "duration": f"PT{minutes}M"},
        "payloadDescriptors": [{"payloadType": signal, "units": "KWH" if signal == "PRICE" else "KW"}],
        "intervals": [
            {"payloads": [{"type": signal, "values": [each]}]} for each in np.atleast_1d(value).tolist()
        ],
    } | keys


@contextmanager
def small_samples():
    with (
        mock.patch("safepulse.planning.menu._MEASURING_DEVICE_STEPS", 4e9),
        mock.patch("safepulse.planning.trial._CHECKING_DEVICE_STEPS", 3e8),
        mock.patch("safepulse.dispatch.forecaster._BASELINE_DEVICE_STEPS", 3e8),
    ):
        yield


@cache
def forecaster():
    """Shared, so that the responses are measured once. It tries no drafts."""
    shared = Forecaster(ModelClock(MODEL, 1, NOON, UTC), WishTexts(), None, False, at_once=True)
    with small_samples():
        shared.window(NOON, NOON + 3600)
    shared.try_out = lambda *_: Future()
    return shared


class World:
    def __init__(self, folder):
        self._key, self.path = folder / "private.pem", folder / "default.journal"
        self._key.touch()
        self.fleet = safepulse.Fleet(numbered_by_sending(MODEL, []), 1, baseline=True)
        self.shares, self.said, self.answers, self.frames, self.listed = [], [], [], [], {}
        self.skew_s, self.is_broker_away, self.journal, self.trouble = 0, False, None, None
        self.restart()

    @property
    def now(self):
        return NOON + self.fleet.time_s

    def kill(self):
        if self.journal:
            self.journal.close()
        self.journal = self.service = None

    def restart(self, duty_for=None):
        self.kill()
        self.journal, self._listing = Journal(self.path), Listing()
        self.journal._database.execute("PRAGMA synchronous = OFF")
        say = lambda text: self.said.append((self.now, text))  # noqa: E731
        self.dispatcher = Dispatcher(
            self.journal, self._send, lambda: self.now + self.skew_s, say=say, zone=UTC
        )
        self.duty = (duty_for or (lambda it: FollowEvents(it, forecaster(), self, LEVEL_SHARES)))(
            self.dispatcher
        )
        self.service = Service(self.dispatcher, self.duty)

    def news(self):
        return [self._listing.news(self.listed, {}, self.now + self.skew_s)]

    def answer(self, request, refusal):
        self.answers.append((request.id, refusal))

    def post(self, *events):
        self.listed |= {each["id"]: each for each in events}

    def _send(self, command, start, now, is_single=False):
        if self.is_broker_away:
            raise SafepulseError("The broker is away.")
        frame = SimpleNamespace(command=command, start=start, sent=self.now, place=None, is_single=is_single)
        self.frames.append(frame)
        if min(now, start) <= self.now + MAX_CLOCK_SKEW_S and self.now <= start + command.life_s:
            at_s = max(math.ceil((start - NOON) / 60) * 60, self.fleet.time_s)
            heard = command.model_copy(update={"at_s": at_s, "lead_s": at_s - self.fleet.time_s})
            frame.place = self.fleet.add(heard)

    def send(self, **keys):
        """As `safepulse send` does."""
        command, now = Command.model_validate({"at": "0s", **keys}), self.now + self.skew_s
        sender = SimpleNamespace(send=lambda _, lead_s, __: self._send(command, now + lead_s, now, True))
        with mock.patch("time.time", lambda: now):
            send_single(sender, command, self._key, "default", 1, self.said.append)

    def tick(self, most_minutes=1):
        if self.service:
            self.service.step()
            while self.duty.is_busy and not self.dispatcher.outbox.is_closing:
                self.service.step()
        next_unix_s = self.service and self.dispatcher.outbox.next_unix_s
        is_idle = (next_unix_s or math.inf) > self.now + 1200
        power_kw = self.fleet.advance(f"{most_minutes if is_idle else 1}min")
        self.shares += (power_kw / self.fleet.baseline_kw - 1).tolist()

    def run(self, until_min):
        while (left := until_min - len(self.shares)) > 0:
            self.tick(min(left, 10))

    def shed(self, from_min, until_min):
        """In percent of the baseline. Chance moves the mean of half an hour by about half a point."""
        return -100 * float(np.mean(self.shares[from_min:until_min]))

    def outcomes(self, frame):
        return {} if frame.place is None else self.fleet.outcomes(frame.place)

    def lines(self, word, from_unix_s=0):
        return [text for at, text in self.said if word in text and at >= from_unix_s]


def stopped_at(plan, stop_s):
    """Every command that goes out if the plan is stopped then."""
    bench = Bench(MODEL.replace(duration="20h", step="20s"), None, NOON, Workers())
    ready_made.play(bench.dispatcher, plan, NOON, "the plan")
    bench.run(lambda: bench.time_s == stop_s and bench.dispatcher.stop())
    return bench.sent
