"""Retains frames for boards that are away, and clears those that no board can need any more."""

import struct
import threading
import time
from array import array
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTMessage

from safepulse_broker.connection import Connection
from safepulse_device import agenda, frame
from safepulse_device import command as cmd
from safepulse_device.compat import Ints
from safepulse_device.errors import SafepulseError

MOST_CANCELS = 100  # a returning board is sent them all
_CANCEL_KEPT_S = frame.MAX_LEAD_S + frame.MAX_LIFE_S  # until no older command can start
_NOTES = "sent/"  # a level further down than boards subscribe
_ECHO_WAIT_S, _RETRY_WAIT_S = 1.0, 0.1


class _Sent(NamedTuple):
    body: bytes  # without the signature, so that no board can take it for a frame
    command: Ints
    sequence: int
    issued_unix_s: int
    start_unix_s: int
    expires_unix_s: int

    @property
    def is_cancel(self) -> bool:
        return self.command[cmd.PROTOCOL] == cmd.CANCEL

    @property
    def is_kept(self) -> bool:
        return agenda.is_kept(self.command, self.start_unix_s - self.issued_unix_s)

    @property
    def over_unix_s(self) -> int:
        """When the hold or the pulse ends on a board that started it as late as it may."""
        return self.expires_unix_s + self.command[cmd.HOLD_S] + self.command[cmd.WIDTH_S]


def _decode(data: bytes) -> _Sent:
    command = array("i", struct.unpack_from(frame.COMMAND_FORMAT, data, frame.COMMAND_AT))
    schedule = struct.unpack_from(frame.SCHEDULE_FORMAT, data, frame.SCHEDULE_AT)
    return _Sent(data[: frame.SIGNATURE_AT], command, *schedule)


class Keeper(Connection):
    """A connection of its own, as some brokers hang up on a topic that their access list forbids.

    A topic's last level is the time until which its frame is needed, and the frame's sequence. So the broker
    holds all that is needed to tidy up, whichever program or key sent the frame. That includes a note of each
    command that has a lead or a hold, which outlasts its copy and tells which cancels still matter.
    """

    def __init__(self, url: str, fleet: str) -> None:
        super().__init__(url, fleet)
        self.trouble: str | None = None  # why the last frame was not kept
        self._prefix = frame.kept_topic(fleet, "")
        self._kept: dict[str, tuple[int, _Sent]] = {}  # by name under the prefix: until when, and what
        self._lock = threading.Lock()
        self._awaited, self._echoed = "", threading.Event()
        self._client.on_message = self._on_message
        self._client.on_subscribe = self._on_subscribe

    def keep(self, data: bytes) -> None:
        """Never raises: the frame has gone out to every board that is listening."""
        sent = _decode(data)
        until_unix_s = sent.start_unix_s + sent.is_cancel * _CANCEL_KEPT_S
        if sent.is_kept and not self._retain(f"{self._prefix}{until_unix_s}-{sent.sequence}", data):
            return
        with self._lock:
            kept = dict(self._kept)
        changes = _tidy(kept, sent, time.time())
        for name, payload in changes.items():
            self._awaited = self._prefix + name
            self._echoed.clear()
            self._client.publish(self._awaited, payload, retain=True)
        if changes:  # a program that hangs up at once could lose them
            self._echoed.wait(_ECHO_WAIT_S if len(changes) > 1 and not self.trouble else _RETRY_WAIT_S)

    def _retain(self, topic: str, data: bytes) -> bool:
        """Mosquitto acknowledges a message that its access list discards, so only hearing it is proof."""
        self._awaited = topic
        self._echoed.clear()
        if not self.trouble:  # once it has failed, later commands are hardly held up
            with suppress(SafepulseError):
                self.await_ready()
        self._client.publish(topic, data, retain=True)
        self._echoed.wait(_RETRY_WAIT_S if self.trouble else _ECHO_WAIT_S)
        self.trouble = None
        if not self._echoed.is_set():
            self.trouble = (
                f"The broker at {self.address} did not keep the frame, so boards that are away will miss it. "
                f"Let this user read and write {self._prefix}#, and let the boards read it."
            )
        return self.trouble is None

    def _begin_session(self) -> None:
        with self._lock:
            self._kept.clear()
        self._client.subscribe(self._prefix + "#")

    def _on_subscribe(self, *_answer: object) -> None:
        self._set_ready()  # even if refused, which the missing echo then shows

    def _on_message(self, _client: Client, _user: object, message: MQTTMessage) -> None:
        name = message.topic.removeprefix(self._prefix)
        until = name.removeprefix(_NOTES).partition("-")[0]
        size_bytes = frame.SIGNATURE_AT if name.startswith(_NOTES) else frame.FRAME_BYTES
        with self._lock:
            if len(message.payload) == size_bytes and until.isdecimal() and len(until) <= 20:
                self._kept[name] = int(until), _decode(bytes(message.payload))
            else:
                self._kept.pop(name, None)
        if message.topic == self._awaited:
            self._echoed.set()


def _tidy(kept: dict[str, tuple[int, _Sent]], newest: _Sent, now_unix_s: float) -> dict[str, bytes]:
    """What to retain under which names, once the newest frame is out. An empty payload clears a name."""
    past_unix_s = now_unix_s - frame.MAX_CLOCK_SKEW_S
    notes = {
        f"{_NOTES}{sent.over_unix_s}-{sent.sequence}": sent
        for sent in [newest, *(sent for _, sent in kept.values())]
        if not sent.is_cancel
        and (sent.is_kept or sent.command[cmd.HOLD_S])
        and sent.over_unix_s >= past_unix_s
    }
    changes = {name: sent.body for name, sent in notes.items() if name not in kept}
    cancels = {}
    for name, (until_unix_s, sent) in kept.items():
        if not name.startswith(_NOTES) and _replaces(newest, sent):
            changes[name] = b""
        elif sent.is_cancel:
            cancels[name] = sent
        elif until_unix_s < past_unix_s:
            changes[name] = b""
    needs = _needs(cancels, list(notes.values()))
    staying = [name for name in cancels if needs[name] or kept[name][0] >= past_unix_s]

    def worth(name: str) -> tuple[int, float]:
        # The more boards it addresses and the newer it is, the more of them are likely to be in a pulse.
        sent = cancels[name]
        positions = sent.command[cmd.COHORT_HIGH] - sent.command[cmd.COHORT_LOW]
        return needs[name], positions / max(now_unix_s - sent.start_unix_s, 1)

    staying.sort(key=worth, reverse=True)
    return changes | dict.fromkeys(cancels.keys() - staying[:MOST_CANCELS], b"")


def _needs(cancels: dict[str, _Sent], commands: list[_Sent]) -> dict[str, int]:
    """For each cancel: 3 if it withdraws one of the commands, 2 if it ends a shift, 1 a pulse, or else 0."""
    needs = dict.fromkeys(cancels, 0)
    by_start = sorted(cancels.items(), key=lambda item: (item[1].start_unix_s, item[1].sequence))
    for sent in commands:
        low, high = sent.command[cmd.COHORT_LOW], sent.command[cmd.COHORT_HIGH]
        for name, cancel in by_start:
            if (cancel.start_unix_s, cancel.sequence) < (sent.start_unix_s, sent.sequence):
                if cancel.sequence < sent.sequence or not cmd.covers(cancel.command, sent.command):
                    continue
                needs[name] = 3
            elif (
                cancel.start_unix_s <= sent.over_unix_s
                and cancel.command[cmd.COHORT_LOW] < high
                and low < cancel.command[cmd.COHORT_HIGH]
            ):
                needs[name] = max(needs[name], 2 if sent.command[cmd.HOLD_S] else 1)
            if cmd.covers(cancel.command, sent.command):
                break  # it leaves nothing of this command to later cancels
    return needs


def _replaces(newest: _Sent, other: _Sent) -> bool:
    """Whether the newest frame is a cancel that withdraws the other, or at once does all that it did."""
    return (
        newest.is_cancel
        and other.sequence < newest.sequence
        and cmd.covers(newest.command, other.command)
        and (other.start_unix_s > newest.start_unix_s or newest.start_unix_s == newest.issued_unix_s)
    )
