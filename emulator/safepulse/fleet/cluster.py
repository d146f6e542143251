"""Work spread over Dask distributed. Tasks are pure functions, so Dask may run a lost one again."""

import itertools
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from typing import Any, TypeVar

from safepulse_device.errors import InputError, SafepulseError

_CONNECT_S = 5
_NO_WORKERS_S = 30
_IN_FLIGHT_PER_THREAD = 3
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def _on_worker(release: str, task: Callable[[_Item], _Value], item: _Item) -> _Value:
    if (own := version("safepulse")) != release:
        raise SafepulseError(
            f"a Dask worker has safepulse {own}, and this is {release}; install the same on both"
        )
    return task(item)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Processes started in here stay so. A terminal signals them all, and Dask's would print tracebacks."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
        yield


class Cluster:
    def __init__(self, scheduler: str, local_workers: int) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask; install it with: pip install '.[cluster]'") from None
        self._dask: Any = distributed
        self._scheduler = scheduler
        with ExitStack() as stack:
            target = (
                stack.enter_context(self._start_local(local_workers)) if scheduler == "local" else scheduler
            )
            try:
                self._client = stack.enter_context(self._dask.Client(target, timeout=_CONNECT_S))
            except (ValueError, TypeError):
                raise InputError(
                    f"--scheduler: {scheduler!r} is not local or an address like tcp://HOST:8786"
                ) from None
            except OSError:
                raise SafepulseError(
                    f"the Dask scheduler at {scheduler} cannot be reached; is it running?"
                ) from None
            self.close = stack.pop_all().close

    @_deaf_to_ctrl_c()
    def _start_local(self, workers: int) -> Any:
        return self._dask.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )

    def each(
        self, task: Callable[[_Item], _Value], items: Iterable[_Item], while_waiting: Callable[[], None]
    ) -> Iterator[tuple[_Item, _Value]]:
        """In any order. Only a few results are held at once, so there may be any number of items."""
        remaining, running = iter(items), dict[Any, _Item]()
        release, staffed_at_s = version("safepulse"), time.monotonic()
        try:
            while True:
                while_waiting()
                threads = sum(self._client.nthreads().values())
                if threads:
                    staffed_at_s = time.monotonic()
                elif time.monotonic() - staffed_at_s > _NO_WORKERS_S:
                    raise SafepulseError(
                        f"the Dask scheduler at {self._scheduler} has no workers; start some"
                    )
                room = _IN_FLIGHT_PER_THREAD * max(threads, 1) - len(running)
                for item in itertools.islice(remaining, max(room, 0)):
                    running[self._client.submit(_on_worker, release, task, item, pure=False)] = item
                if not running:
                    return
                with suppress(TimeoutError):
                    self._dask.wait(list(running), timeout=0.2, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    with suppress(TimeoutError):  # its worker has just died, and Dask is running it again
                        value = future.result(timeout=1)
                        yield running.pop(future), value
        except (OSError, self._dask.KilledWorker, self._dask.client.FutureCancelledError) as error:
            raise SafepulseError(
                f"the Dask cluster at {self._scheduler} failed: {str(error)[:200]}"
            ) from None
