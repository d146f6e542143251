"""A scenario's commands on their way to the fleet: signed, broadcast and read by the device's decoder."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass

from safepulse.scenario.command import Command
from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device.receiver import ACCEPTED, REASON_NAMES, Receiver

_LIFE_S = 120


@dataclass(frozen=True)
class Reception:
    commands: tuple[Command, ...]
    frame_counts: dict[str, int]
    route: str = "handed over in process"


def broadcast(commands: Sequence[Command], broker: str | None) -> Reception:
    """The key and the fleet's name are made for this run alone, so no real thermostat obeys it."""
    key, fleet = OperatorKey.generate(), f"run-{secrets.token_hex(6)}"
    epoch_unix_s = int(time.time())
    sent_unix_s = {}
    for sequence, command in enumerate(sorted(commands, key=lambda command: command.at_s), 1):
        start_s = epoch_unix_s + command.at_s
        times = {"issued_unix_s": start_s, "start_unix_s": start_s, "expires_unix_s": start_s + _LIFE_S}
        sent_unix_s[sign_frame(key, fleet, sequence, command.encode(), **times)] = start_s

    frames, route = list(sent_unix_s), Reception.route
    if broker is not None:
        from safepulse_broker.relay import relay_frames

        frames, route = relay_frames(broker, fleet, frames), "sent through an MQTT broker"

    receiver, received, now_unix_s = Receiver(fleet, key.modulus), [], epoch_unix_s
    for frame in frames:
        # The fleet hears each frame at the emulated moment of its sending.
        now_unix_s = max(now_unix_s, sent_unix_s.get(frame, 0))
        if receiver.accept(frame, now_unix_s) == ACCEPTED:
            received.append(Command.decode(receiver.start_unix_s - epoch_unix_s, receiver.command))
    return Reception(tuple(received), frame_counts(receiver), route)


def frame_counts(receiver: Receiver) -> dict[str, int]:
    return dict(zip(REASON_NAMES, receiver.counts, strict=True))
