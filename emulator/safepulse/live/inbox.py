"""What the fleet hears: frames judged by the wall clock, and commands waiting for their start."""

import random
import time
from collections import deque
from collections.abc import Iterator

from safepulse.operating import describe_frame
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_broker.listener import Listener
from safepulse_broker.subscriber import Subscriber
from safepulse_device import command as cmd
from safepulse_device.agenda import Agenda
from safepulse_device.frame import MAX_LEAD_S

_WAITING_COMMANDS = 256
_FRAMES_A_PASS = 200  # a flood must not hold up the fleet


class Inbox:
    def __init__(self, subscriber: Subscriber, listener: Listener, scenario: Scenario) -> None:
        self.subscriber, self.listener = subscriber, listener
        self._agenda = Agenda(_WAITING_COMMANDS)
        # For each command that may be waiting: its fields, the fleet's time when it came, and its life
        self._heard: deque[tuple[list[int], int, int]] = deque(maxlen=4 * _WAITING_COMMANDS)
        self._duplicates, self._chance = scenario.channel.duplicates, random.Random(scenario.seed)

    def read(self, now_s: int) -> Iterator[tuple[str, str]]:
        """Yields a verdict and a description for each frame that is not simply obeyed at once."""
        for _ in range(_FRAMES_A_PASS):
            if (data := self.subscriber.receive()) is None:
                return
            for _ in range(2 if self._chance.random() < self._duplicates else 1):
                verdict, receiver = self.listener.judge(data), self.listener.receiver
                if verdict == "accepted":
                    start_s, expires_s = receiver.start_unix_s, receiver.expires_unix_s
                    has_room = self._agenda.add(receiver.command, start_s, expires_s)
                    self._heard.append((list(receiver.command), now_s, expires_s - start_s))
                    verdict = "no-room" if not has_room else "waiting" if start_s > time.time() else None
                if verdict:
                    yield verdict, describe_frame(data)

    def due(self, now_s: int) -> Iterator[Command]:
        fields = cmd.new_command()
        while self._agenda.pop_due(int(time.time()), fields):
            heard = next((entry for entry in reversed(self._heard) if entry[0] == list(fields)), None)
            _, heard_s, life_s = heard or (None, now_s, 0)
            yield Command.decode(now_s, fields, min(now_s - heard_s, MAX_LEAD_S), life_s)
