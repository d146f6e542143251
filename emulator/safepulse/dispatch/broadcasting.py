"""The dispatcher's `send` over MQTT. A command is signed once, and only that very frame is ever repeated."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self

from safepulse.dispatch.entries import JITTER_S
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.outbox import OvertakenError, StaleError, UnconfirmedError, words
from safepulse.scenario.command import Command
from safepulse_broker.sender import Sender
from safepulse_device.errors import InputError, SafepulseError

_RETRY_S = 0.5


class Broadcaster:
    """A context manager. It connects when it first sends, and again after any failure."""

    def __init__(
        self,
        url: str,
        fleet: str,
        key_path: Path,
        journal: Journal,
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._new_sender, self._journal, self._say = partial(Sender, url, fleet, key_path), journal, say
        self._new_sender()  # a wrong key or URL is an error now, and not at the first command
        self._sender: Sender | None = None
        self._stack = ExitStack()
        self._failure, self._retry_at_s = "", -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """With the connection goes paho's queue, which would publish old frames when the broker is back."""
        self._sender = None
        self._stack.close()

    def connect(self) -> Sender:
        if self._sender and (loss := self._sender.loss):
            self.close()
            raise loss
        if self._sender is None:
            if time.monotonic() < self._retry_at_s:
                raise SafepulseError(self._failure)
            try:
                self._sender = self._stack.enter_context(self._new_sender())
            except SafepulseError as error:
                self._failure, self._retry_at_s = str(error), time.monotonic() + _RETRY_S
                raise
        return self._sender

    def __call__(self, command: Command, start_unix_s: float, now_unix_s: float) -> None:
        sender, fields = self.connect(), command.encode()
        if time.time() > max(start_unix_s, now_unix_s) + JITTER_S / 2:
            raise StaleError("The player was held up.")
        warned, label = sender.warning, f"{start_unix_s!r} {command.at_s} {fields.tolist()}"
        try:
            if (kept := self._journal.kept_frame(label)) is None:
                keep = partial(self._journal.keep_frame, label)
                sequence = sender.send_at(fields, math.floor(start_unix_s), command.life_s, keep)
            elif not (sequence := sender.repeat(kept)):
                raise OvertakenError("A later frame has been sent.")
        except (InputError, OvertakenError):
            raise
        except SafepulseError as error:
            self.close()
            raise (UnconfirmedError if self._journal.kept_frame(label) else SafepulseError)(error) from None
        self._say(f"Sent {words(command)}; the broker passed on frame {sequence}")
        if sender.warning and not warned:
            self._say(sender.warning)
