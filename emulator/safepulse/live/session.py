"""The live loop: hear, obey, advance to where the wall clock says, record."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from safepulse.channel import frame_counts
from safepulse.live.fleet import LiveFleet
from safepulse.live.inbox import Inbox
from safepulse.live.recorder import Recorder
from safepulse.results import files
from safepulse.scenario.command import Command
from safepulse.scenario.units import format_duration

_PASS_S = 0.02
_VIEW_EVERY_S = 0.5
_REPLAY_EVERY_S = 5
_WARN_EVERY_S = 30
_MOST_LAG_S = 1.0
_DEVICE_STEPS_A_PASS = 3 * 10**8  # a tenth of a second, so that a fleet that lags still listens
_SHOWN_STEPS, _SHOWN_LOG = 5400, 50


class Session:
    def __init__(
        self, fleet: LiveFleet, inbox: Inbox, recorder: Recorder, speed: float, say: Callable[[str], None]
    ) -> None:
        self._fleet, self._inbox, self._recorder, self._speed, self._say = fleet, inbox, recorder, speed, say
        self._scheduled = deque(sorted(fleet.scenario.commands, key=lambda command: command.at_s))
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
        most_steps = max(1, min(_DEVICE_STEPS_A_PASS // scenario.devices, 20_000))
        try:
            while self._fleet.step < scenario.steps and not stop.is_set():
                self._listen()
                behind = (time.monotonic() - zero_s) * steps_per_s - self._fleet.step
                if behind > 1 + _MOST_LAG_S * steps_per_s:
                    # The lost time is written off: catching up later would run faster than was asked.
                    zero_s += (behind - 1) / steps_per_s - _MOST_LAG_S / 2
                    self._note_lag()
                until = self._scheduled[0].at_s // scenario.step_s if self._scheduled else scenario.steps
                if steps := min(int(behind), most_steps, until - self._fleet.step):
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

    def _is_time_for(self, task: str, every_s: float) -> bool:
        if time.monotonic() < self._timers_s.get(task, -np.inf):
            return False
        self._timers_s[task] = time.monotonic() + every_s
        return True

    def _note(self, verdict: str, text: str, number: int | None = None) -> None:
        self._log.append((self._fleet.now_s, verdict, text, number))
        self._say(f"{format_duration(self._fleet.now_s)}: {verdict}: {text}")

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
        for verdict, text in self._inbox.read(fleet.now_s):
            self._note(verdict, text)
        due: list[Command] = []
        while self._scheduled and self._scheduled[0].at_s == fleet.now_s:
            due.append(self._scheduled.popleft())
        due += self._inbox.due(fleet.now_s)
        for command in due:
            fleet.obey(command)
            self._note("obeyed", command.describe(), len(fleet.commands) - 1)
        if due:
            self._recorder.save_commands(fleet.commands)

    def _advance(self, steps: int) -> None:
        power_w, baseline_kw = self._fleet.advance(steps)
        self._recorder.append(power_w, baseline_kw)
        both_kw = np.array([power_w.sum(axis=0) / 1000, baseline_kw])
        self._sums_kw += both_kw.sum(axis=1)
        self._recent_kw = np.hstack([self._recent_kw, both_kw])[:, -_SHOWN_STEPS:]

    def _look(self) -> dict[str, Any]:
        fleet = self._fleet
        from_s = fleet.now_s - self._recent_kw.shape[1] * fleet.scenario.step_s
        log = [
            {
                "at_s": at_s,
                "verdict": verdict,
                "text": text,
                "devices": {} if n is None else fleet.outcomes(n),
            }
            for at_s, verdict, text, n in reversed(self._log)
        ]
        return {
            "devices": fleet.scenario.devices,
            "speed": self._speed,
            "is_lagging": bool(time.monotonic() - self._lagged_at_s < 5),
            "is_connected": self._was_connected,
            "now_s": fleet.now_s,
            "from_s": from_s,
            "step_s": fleet.scenario.step_s,
            "power_kw": self._recent_kw[0].round(1).tolist(),
            "baseline_kw": self._recent_kw[1].round(1).tolist(),
            "rested_share": fleet.rested_share(),
            "distribution": fleet.distribution(),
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
