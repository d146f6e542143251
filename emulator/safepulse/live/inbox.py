"""What the fleet hears: frames judged by the wall clock, and their commands placed in the fleet's time."""

import random
import time
from collections.abc import Iterator

from safepulse.live.frame_words import describe_frame
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario, lacks_firmware
from safepulse_broker.listener import Listener
from safepulse_broker.subscriber import Subscriber
from safepulse_device.frame import MAX_LEAD_S, MAX_LIFE_S

_FRAMES_A_PASS = 200  # a flood must not hold up the fleet


class Inbox:
    def __init__(self, subscriber: Subscriber, listener: Listener, scenario: Scenario) -> None:
        self.subscriber, self.listener = subscriber, listener
        self._scenario, self._chance = scenario, random.Random(scenario.seed)

    def read(self, now_s: int, speed: float) -> Iterator[Command | tuple[str, str]]:
        """Yields a command for each frame that the fleet should hear, or a verdict and a description."""
        for _ in range(_FRAMES_A_PASS):
            if (data := self.subscriber.receive()) is None:
                return
            for _ in range(2 if self._chance.random() < self._scenario.channel.duplicates else 1):
                verdict = self.listener.judge(data)
                if verdict == "accepted":
                    command = self._accepted(now_s, speed)
                    is_known = command.firmware <= self._scenario.newest_firmware
                    yield command if is_known else ("refused", lacks_firmware(command))
                elif verdict:
                    yield verdict, describe_frame(data)

    def _accepted(self, now_s: int, speed: float) -> Command:
        receiver, step_s = self.listener.receiver, self._scenario.step_s
        lead_s = max(receiver.start_unix_s - time.time(), 0) * speed
        lead_s = min(round(lead_s / step_s), MAX_LEAD_S // step_s) * step_s
        life_s = min(round((receiver.expires_unix_s - receiver.start_unix_s) * max(speed, 1)), MAX_LIFE_S)
        return Command.decode(now_s + lead_s, receiver.command, lead_s, life_s)
