"""Retains frames for boards that are away, and clears those that no board can need any more."""

import struct
import threading
import time
from array import array
from contextlib import suppress

from paho.mqtt.client import Client, MQTTMessage

from safepulse_broker.connection import Connection
from safepulse_device import agenda, frame
from safepulse_device import command as cmd
from safepulse_device.compat import Ints
from safepulse_device.errors import SafepulseError

_CANCEL_KEPT_S = frame.MAX_LEAD_S + frame.MAX_LIFE_S  # until no older command can start
_ECHO_WAIT_S, _RETRY_WAIT_S = 1.0, 0.1


def _decode(data: bytes) -> tuple[Ints, int, int, int]:
    """The command, the sequence, and the issued and start times."""
    command = array("i", struct.unpack_from(frame.COMMAND_FORMAT, data, frame.COMMAND_AT))
    sequence, issued_unix_s, start_unix_s, _ = struct.unpack_from(
        frame.SCHEDULE_FORMAT, data, frame.SCHEDULE_AT
    )
    return command, sequence, issued_unix_s, start_unix_s


class Keeper(Connection):
    """A connection of its own, as some brokers hang up on a topic that their access list forbids.

    A topic's last level is the time until which its frame is needed, and the frame's sequence. So the broker
    holds all that is needed to tidy up, whichever program or key sent the frame.
    """

    def __init__(self, url: str, fleet: str) -> None:
        super().__init__(url, fleet)
        self.trouble: str | None = None  # why the last frame was not kept
        self._prefix = frame.kept_topic(fleet, "")
        self._kept: dict[str, tuple[int, bytes]] = {}  # by topic: until when, and the frame
        self._lock = threading.Lock()
        self._awaited, self._echoed = "", threading.Event()
        self._client.on_message = self._on_message
        self._client.on_subscribe = self._on_subscribe

    def keep(self, data: bytes) -> None:
        """Never raises: the frame has gone out to every board that is listening."""
        command, sequence, issued_unix_s, start_unix_s = _decode(data)
        if agenda.is_kept(command, start_unix_s - issued_unix_s):
            is_cancel = command[cmd.PROTOCOL] == cmd.CANCEL
            until_unix_s = start_unix_s + is_cancel * _CANCEL_KEPT_S
            if not self._retain(f"{self._prefix}{until_unix_s}-{sequence}", data):
                return
        for topic in self._needless(data):
            self._client.publish(topic, b"", retain=True)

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

    def _needless(self, newest: bytes) -> list[str]:
        with self._lock:
            kept = dict(self._kept)
        past_unix_s = time.time() - frame.MAX_CLOCK_SKEW_S
        return [
            topic
            for topic, (until_unix_s, data) in kept.items()
            if until_unix_s < past_unix_s or _replaces(newest, data)
        ]

    def _begin_session(self) -> None:
        with self._lock:
            self._kept.clear()
        self._client.subscribe(self._prefix + "+")

    def _on_subscribe(self, *_answer: object) -> None:
        self._set_ready()  # even if refused, which the missing echo then shows

    def _on_message(self, _client: Client, _user: object, message: MQTTMessage) -> None:
        until = message.topic.removeprefix(self._prefix).partition("-")[0]
        with self._lock:
            if len(message.payload) == frame.FRAME_BYTES and until.isdecimal() and len(until) <= 20:
                self._kept[message.topic] = int(until), bytes(message.payload)
            else:
                self._kept.pop(message.topic, None)
        if message.topic == self._awaited:
            self._echoed.set()


def _replaces(newest: bytes, other: bytes) -> bool:
    """Whether the newest frame is a cancel that withdraws the other, or at once does all that it did."""
    cancel, sequence, issued_unix_s, start_unix_s = _decode(newest)
    command, other_sequence, _, other_start_unix_s = _decode(other)
    return (
        cancel[cmd.PROTOCOL] == cmd.CANCEL
        and other_sequence < sequence
        and cmd.covers(cancel, command)
        and (other_start_unix_s > start_unix_s or start_unix_s == issued_unix_s)
    )
