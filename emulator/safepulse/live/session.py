"""The live loop: hear, obey, advance to where the wall clock says, record."""

import heapq
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safepulse.live import sample
from safepulse.live.inbox import Inbox
from safepulse.live.meter import Meter
from safepulse.live.recorder import Recorder
from safepulse.results import files
from safepulse.running.channel import frame_counts
from safepulse.running.stepping import Fleet
from safepulse.scenario.command import Command
from safepulse.units import format_duration

Say = Callable[[str], None]

_PASS_S = 0.02
_VIEW_EVERY_S = 0.5
_REPLAY_EVERY_S = 5
_WARN_EVERY_S = 30
_MOST_LAG_S = 1.0
_DEVICE_STEPS_A_PASS = 3 * 10**8  # a tenth of a second, so that a fleet that lags still listens
_SHOWN_STEPS, _SHOWN_LOG = 5400, 50


class Session:
    def __init__(
        self,
        fleet: Fleet,
        scheduled: Sequence[Command],
        inbox: Inbox,
        recorder: Recorder,
        speed: float,
        say: Say,
        warn: Say,
        meter: Meter | None = None,
    ) -> None:
        self._meter, self._warn = meter, warn
        self._fleet, self._inbox, self._recorder, self._speed, self._say = fleet, inbox, recorder, speed, say
        self._scheduled = deque(sorted(scheduled, key=lambda command: command.sent_s))
        self._starting: list[tuple[int, int]] = []  # a heap: the time and number of each command yet to start
        self._pace = speed  # less, where the fleet cannot keep up
        self._recent_kw = np.zeros((2, 0))
        # The fleet's time, a verdict, a description, and the command's number if it was obeyed
        self._log: deque[tuple[int, str, str, int | None]] = deque(maxlen=_SHOWN_LOG)
        self._was_connected, self._lagged_at_s = True, -np.inf
        self._timers_s: dict[str, float] = {}
        self._sums_kw = np.zeros(2)
        self.view: dict[str, Any] = self._look()  # replaced whole, so that other threads may read it

    def run(self, stop: threading.Event) -> None:
        scenario = self._fleet.scenario
        steps_per_s, zero_s = self._speed / scenario.step_s, time.monotonic()
        started_s = zero_s
        most_steps = max(1, min(_DEVICE_STEPS_A_PASS // scenario.devices, 20_000))
        try:
            while self._fleet.step < scenario.steps and not stop.is_set():
                self._listen()
                behind = (time.monotonic() - zero_s) * steps_per_s - self._fleet.step
                if behind > 1 + _MOST_LAG_S * steps_per_s:
                    # The lost time is written off: catching up later would run faster than was asked.
                    zero_s += (behind - 1) / steps_per_s - _MOST_LAG_S / 2
                    self._pace = self._fleet.time_s / (time.monotonic() - started_s) or self._speed
                    self._note_lag()
                    behind = 1 + _MOST_LAG_S / 2 * steps_per_s
                if (steps := min(int(behind), most_steps, self._next_stop() - self._fleet.step)) > 0:
                    self._advance(steps)
                if self._is_time_for("view", _VIEW_EVERY_S):
                    self.view = self._look()
                if self._is_time_for("replay", _REPLAY_EVERY_S):
                    self._recorder.save_replay(self._fleet.commands)
                if behind - steps < 1:
                    stop.wait(_PASS_S)
        finally:
            self._recorder.save_replay(self._fleet.commands)
            self._recorder.save_summary(self._summary())

    def _next_stop(self) -> int:
        """The step at which a command is next sent or starts."""
        scenario = self._fleet.scenario
        stops_s = [scenario.duration_s, *(at_s for at_s, _ in self._starting[:1])]
        if self._scheduled:
            stops_s.append(self._scheduled[0].sent_s)
        return -(-min(stops_s) // scenario.step_s)

    def _is_time_for(self, task: str, every_s: float) -> bool:
        if time.monotonic() < self._timers_s.get(task, -np.inf):
            return False
        self._timers_s[task] = time.monotonic() + every_s
        return True

    def _note(self, verdict: str, text: str, number: int | None = None) -> None:
        self._log.append((self._fleet.time_s, verdict, text, number))
        now = format_duration(self._fleet.time_s)
        if verdict == "warning":
            self._warn(f"at {now}: {text}")
        else:
            self._say(f"{now}: {verdict}: {text}")

    def _note_lag(self) -> None:
        self._lagged_at_s = time.monotonic()
        if self._is_time_for("warning", _WARN_EVERY_S):
            self._note(
                "warning", f"cannot keep pace at {self._speed:g}× real time; lower --speed or --devices"
            )

    def _listen(self) -> None:
        fleet, is_connected = self._fleet, self._inbox.subscriber.is_ready
        if is_connected != self._was_connected:
            self._was_connected = is_connected
            self._note("broker", "connected again" if is_connected else "lost; the fleet runs on")
        sent = len(fleet.commands)
        while self._scheduled and self._scheduled[0].sent_s <= fleet.time_s:
            self._send(self._scheduled.popleft())
        for heard in self._inbox.read(fleet.time_s, self._pace if self._is_lagging else self._speed):
            if isinstance(heard, Command):
                self._send(heard)
            else:
                self._note(*heard)
        while self._starting and self._starting[0][0] <= fleet.time_s:
            number = heapq.heappop(self._starting)[1]
            self._note(self._verdict(number), fleet.commands[number].describe(), number)
        if len(fleet.commands) > sent:
            self._recorder.save_commands(fleet.commands)

    def _send(self, command: Command) -> None:
        heapq.heappush(self._starting, (command.at_s, self._fleet.add(command)))
        if command.at_s > self._fleet.time_s:
            self._note("waiting", f"{command.describe()}; starts at {format_duration(command.at_s)}")

    def _verdict(self, number: int) -> str:
        """At a command's start: "obeyed", unless every device that it was for has already lost it."""
        counts = self._fleet.outcomes(number)
        may_yet_arrive = self._fleet.scenario.channel.delay_s and counts.keys() <= {"missed", "refused"}
        return (
            "obeyed"
            if not counts or "waiting" in counts or may_yet_arrive
            else max(counts, key=counts.__getitem__)
        )

    @property
    def _is_lagging(self) -> bool:
        return bool(time.monotonic() - self._lagged_at_s < 5)

    def _advance(self, steps: int) -> None:
        power_w, baseline_kw = self._fleet.take_steps(steps)
        self._recorder.append(power_w, baseline_kw)
        both_kw = np.array([power_w.sum(axis=0) / 1000, baseline_kw])
        if self._meter:
            self._meter.measure(both_kw[0])
        self._sums_kw += both_kw.sum(axis=1)
        self._recent_kw = np.hstack([self._recent_kw, both_kw])[:, -_SHOWN_STEPS:]

    def _look(self) -> dict[str, Any]:
        fleet = self._fleet
        from_s = fleet.time_s - self._recent_kw.shape[1] * fleet.scenario.step_s
        log = [
            {
                "at_s": at_s,
                "at": format_duration(at_s),
                "verdict": verdict,
                "text": text,
                "devices": {} if n is None else fleet.outcomes(n),
            }
            for at_s, verdict, text, n in reversed(self._log)
        ]
        return {
            "devices": fleet.scenario.devices,
            "speed": self._speed,
            "is_lagging": self._is_lagging,
            "is_connected": self._was_connected,
            "now_s": fleet.time_s,
            "now": sample.spell_now(fleet),
            "from_s": from_s,
            "step_s": fleet.scenario.step_s,
            "power_kw": self._recent_kw[0].round(1).tolist(),
            "baseline_kw": self._recent_kw[1].round(1).tolist(),
            **dict.fromkeys(("ready_share", "rested_share"), sample.ready_share(fleet)),  # and its older name
            "distribution": sample.distribution(fleet),
            "log": log,
        }

    def _summary(self) -> dict[str, Any]:
        """The other metrics need the whole curve; `run replay.toml` gives them."""
        fleet, (power_kw, baseline_kw) = self._fleet, self._sums_kw.tolist()
        metrics = {
            "baseline_kw": baseline_kw / max(fleet.step, 1),
            "net_energy_kwh": (power_kw - baseline_kw) * fleet.scenario.step_s / 3600,
        }
        played = self._recorder.so_far(fleet.commands)
        outcomes = [fleet.outcomes(number) for number in range(len(played.commands))]
        return files.summary(
            played, metrics, frame_counts(self._inbox.listener.receiver), played.commands, outcomes
        )
