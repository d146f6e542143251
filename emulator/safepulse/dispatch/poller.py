"""Talks to the server on a thread of its own, since the server may be slow."""

import threading
from collections.abc import Callable
from functools import partial
from queue import Empty, SimpleQueue
from typing import Self

from safepulse.dispatch.requests import Request, RequestSource
from safepulse_device.errors import SafepulseError

_CLOSING_S = 5


class Poller:
    def __init__(self, source: RequestSource, every_s: float, say: Callable[[str], None]) -> None:
        self.source, self._every_s, self._say = source, every_s, say
        self.trouble: str | None = "not yet polled"
        self._news: SimpleQueue[list[Request]] = SimpleQueue()
        self._answers: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        self._thread.start()
        threading.Thread(target=self._report, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._answers.put(None)
        self._thread.join(_CLOSING_S)

    def news(self) -> list[list[Request]]:
        """Each poll's changes, since this was last asked. The first of all is the server's whole list."""
        return [self._news.get() for _ in range(self._news.qsize())]

    def answer(self, request: Request, refusal: str | None) -> None:
        source = self.source
        self._answers.put(
            partial(source.decline, request, refusal) if refusal else partial(source.accept, request)
        )

    def _run(self) -> None:
        while True:
            self._poll()
            try:
                while answer := self._answers.get(timeout=self._every_s):
                    answer()
            except Empty:
                continue
            self.source.close()
            return

    def _report(self) -> None:
        """On a second thread, so that a report that is slow or fails delays no event."""
        complaint = ""
        while not self._closing.wait(self._every_s):
            try:
                if not self.trouble:
                    self.source.report()
            except Exception as error:
                if repr(error) != complaint and not self._closing.is_set():
                    self._say(f"No reports: {error!r}. Trying again.")
                complaint = repr(error)

    def _poll(self) -> None:
        trouble = None
        try:
            self._news.put(self.source.poll())
        except Exception as error:  # if this thread died, a cancellation would never be heard
            trouble = str(error) if isinstance(error, SafepulseError) else repr(error)
        if trouble != self.trouble:
            self._say(f"No events: {trouble}. Trying again." if trouble else "Listening for events.")
        self.trouble = trouble
