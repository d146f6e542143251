"""A scenario's commands on their way to the fleet: signed, broadcast and read by the device's decoder."""

import random
import secrets
import time
from dataclasses import dataclass

from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device.receiver import ACCEPTED, REASON_NAMES, Receiver


@dataclass(frozen=True)
class Reception:
    commands: tuple[Command, ...]  # in the scenario's order
    frame_counts: dict[str, int]
    route: str = "handed over in process"


def broadcast(scenario: Scenario, broker: str | None) -> Reception:
    """The key and the fleet's name are made for this run alone, so no real thermostat obeys it."""
    key, fleet = OperatorKey.generate(), f"run-{secrets.token_hex(6)}"
    epoch_unix_s = int(time.time())
    listed = {}  # each frame's place in the scenario, and when it is sent
    sending = sorted(enumerate(scenario.commands), key=lambda pair: pair[1].sent_s)
    for sequence, (place, command) in enumerate(sending, 1):
        start_s = epoch_unix_s + command.at_s
        issued_s, expires_s = start_s - command.lead_s, start_s + command.life_s
        times = {"issued_unix_s": issued_s, "start_unix_s": start_s, "expires_unix_s": expires_s}
        listed[sign_frame(key, fleet, sequence, command.encode(), **times)] = place, issued_s

    frames, route = list(listed), Reception.route
    if broker is not None:
        from safepulse_broker.relay import relay_frames

        frames, route = relay_frames(broker, fleet, frames), "sent through an MQTT broker"

    receiver, received = Receiver(fleet, key.modulus), {}
    now_unix_s = min((issued_s for _, issued_s in listed.values()), default=0)
    duplicating = random.Random(scenario.seed)
    for frame in frames:
        # The decoder reads each frame at its emulated moment. Delay and loss, device by device, come after.
        place, issued_s = listed.get(frame, (-1, 0))
        now_unix_s = max(now_unix_s, issued_s)
        for _ in range(2 if duplicating.random() < scenario.channel.duplicates else 1):
            if receiver.accept(frame, now_unix_s) == ACCEPTED:
                start_s = receiver.start_unix_s
                lead_s, life_s = start_s - receiver.issued_unix_s, receiver.expires_unix_s - start_s
                received[place] = Command.decode(start_s - epoch_unix_s, receiver.command, lead_s, life_s)
    return Reception(tuple(received[place] for place in sorted(received)), frame_counts(receiver), route)


def frame_counts(receiver: Receiver) -> dict[str, int]:
    return dict(zip(REASON_NAMES, receiver.counts, strict=True))
