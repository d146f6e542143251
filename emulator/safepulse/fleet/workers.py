"""Threads, or a cluster, that share a run's work, report its progress and stop promptly."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ParamSpec, Self, TypeVar

from safepulse.fleet.cluster import Cluster
from safepulse_device.errors import InputError

Progress = Callable[[float], None]  # told the share of the work that is done, from 0 to 1
MAX_THREADS = 1024

_Arguments = ParamSpec("_Arguments")
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class _Stage:
    """A stretch of the progress bar. `start` and `length` are what its inner stages have left of it."""

    whole: float
    start: float
    length: float
    expected: int = 0
    done: int = 0

    def place(self, share: float) -> float:
        return self.start + self.length * min(1.0, share)


class Workers:
    def __init__(
        self, threads: int | None = None, progress: Progress | None = None, scheduler: str | None = None
    ) -> None:
        if threads is not None and not 1 <= threads <= MAX_THREADS:
            raise InputError(f"threads: must be from 1 to {MAX_THREADS}, found {threads}")
        self.threads = threads or available_cores()
        self.cluster = None if scheduler is None else Cluster(scheduler, self.threads)
        self._pool = ThreadPoolExecutor(self.threads)
        self._futures: list[Future[Any]] = []
        self._progress = progress
        self._stopping = False
        self._lock = threading.Lock()
        self._stage = _Stage(1.0, 0.0, 1.0)
        self._shown = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._pool.shutdown(cancel_futures=True)
        if self.cluster:
            self.cluster.close()

    def start(
        self, task: Callable[_Arguments, _Value], *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Future[_Value]:
        future = self._pool.submit(task, *args, **kwargs)
        self._futures.append(future)
        return future

    def start_each(self, task: Callable[[_Value], None], items: Iterable[_Value]) -> None:
        """Items are drawn as threads come free, so there may be any number of them."""
        remaining = iter(items)

        def work_through() -> None:
            while True:
                with self._lock:
                    item = next(remaining, None)
                if item is None:
                    return
                task(item)

        for _ in range(self.threads):
            self.start(work_through)

    def map(self, task: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
        """Returns when all are done. For short tasks, whose progress need not be shown."""
        return list(self._pool.map(task, items))

    def start_beside(
        self, task: Callable[[_Item], _Value], items: Iterable[_Item]
    ) -> Callable[[], list[_Value]]:
        """As `map`, but it leaves one thread to the caller until that asks for the values."""
        remaining, values = enumerate(list(items)), {}

        def work_through() -> None:
            while True:
                with self._lock:
                    numbered = next(remaining, None)
                if numbered is None:
                    return
                values[numbered[0]] = task(numbered[1])

        begun = [self._pool.submit(work_through) for _ in range(self.threads - 1)]

        def finish() -> list[_Value]:
            for future in [*begun, self._pool.submit(work_through)]:
                future.result()
            return [values[number] for number in sorted(values)]

        return finish

    def start_remote(
        self, task: Callable[[_Item], _Value], items: Iterable[_Item], keep: Callable[[_Item, _Value], None]
    ) -> None:
        """On the cluster if there is one, so the task and its items must pickle. `keep` runs here."""

        def gather(cluster: Cluster) -> None:
            for item, value in cluster.each(task, items, lambda: self.did(0)):
                keep(item, value)

        if self.cluster:
            self.start(gather, self.cluster)
        else:
            self.start_each(lambda item: keep(item, task(item)), items)

    @contextmanager
    def stage(self, share: float) -> Iterator[None]:
        """Give the work inside the next `share` of the progress bar, or of the stage around this one.

        A stage counts its own `expect` and `did`, so give each `finish` a stage. Not for use in tasks.
        """
        outer = self._stage
        length = min(share * outer.whole, outer.length)
        self._stage = _Stage(length, outer.start, length)
        try:
            yield
            self.reached(1)
        finally:
            outer.start, outer.length = outer.start + length, outer.length - length
            self._stage = outer

    def reached(self, share: float) -> None:
        """Report this share of the current stage, for work such as a solver's rounds. It never steps back."""
        self._shown = max(self._shown, min(1.0, self._stage.place(share)))
        if self._progress:
            self._progress(self._shown)

    def expect(self, device_steps: int) -> None:
        self._stage.expected += device_steps

    def did(self, device_steps: int) -> None:
        """Tasks call this between pieces of work. It raises in them once the run is stopping."""
        if self._stopping:
            raise CancelledError
        with self._lock:
            self._stage.done += device_steps

    def finish(self) -> None:
        """Wait for every task, and raise the first failure."""
        while self._futures:
            done, pending = wait(self._futures, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
            self._futures = list(pending)
            self.reached(self._stage.done / max(self._stage.expected, 1))
