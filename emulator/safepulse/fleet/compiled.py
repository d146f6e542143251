# mypy: disable-error-code="untyped-decorator"
"""The kernel and the device's own source, compiled by Numba and cached on disk."""

import gc
import hashlib
import inspect
import logging
from functools import partial
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.runtime import rtsys

from safepulse.fleet import (
    compiled_lanes,
    compiled_pieces,
    delivery,
    hot_water,
    households,
    kernel,
    layout,
    noise,
)
from safepulse.fleet.caches import compile_cached, place_matplotlib_cache
from safepulse.fleet.compiled_pieces import register_piece
from safepulse_device import (
    agenda,
    band,
    command,
    controller,
    luck,
    protocols,
    scatter,
    schedule,
    state,
    wake,
)

_COMPILED = (
    agenda,
    band,
    command,
    controller,
    luck,
    protocols,
    scatter,
    schedule,
    wake,
    delivery,
    hot_water,
    households,
    kernel,
    noise,
)
_SOURCES = (*_COMPILED, state, compiled_lanes, compiled_pieces, layout)
_RARE = (delivery.take_frames, controller._advance)  # out of the way of an ordinary switch

for _module in _COMPILED:
    for _function in vars(_module).values():
        if inspect.isfunction(_function) and _function.__module__ == _module.__name__:
            register_piece(_function, is_inlined=_function not in _RARE)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba raises this event only for code that is not in its cache."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in (advance, install, start_schedules):
            self._was_collecting = gc.isenabled()
            gc.disable()  # it would search the compiler's many objects again and again
        if compilation.data["dispatcher"] is start_schedules:
            logging.getLogger("safepulse").info("Compiling the kernel for schedules. This takes a while.")
        elif compilation.data["dispatcher"] is install:
            how = "is done once, and takes" if install.stats.cache_path else "takes"
            logging.getLogger("safepulse").info(f"Compiling the kernel. This {how} a while.")

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in (advance, install, start_schedules) and self._was_collecting:
            gc.enable()


def _load_without_the_compiler(cache: Any, signature: Any, context: Any) -> Any:
    """Numba would first import all that it can compile, SciPy included: a third of a small run's time."""
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def _compile(function: Any, fingerprint: str) -> Any:
    # Numba's cache watches only the entry point's own file, but it also keys on closure variables.
    def entry(*arguments: Any) -> str:
        function(*arguments)
        return fingerprint

    compiled = compile_cached(entry, nogil=True, no_cfunc_wrapper=True, error_model="numpy")
    if compiled.stats.cache_path:
        compiled._cache.load_overload = partial(_load_without_the_compiler, compiled._cache)
    return compiled


_FINGERPRINT = hashlib.sha256(b"".join(Path(inspect.getfile(m)).read_bytes() for m in _SOURCES)).hexdigest()
advance = _compile(kernel.advance, _FINGERPRINT)
install = _compile(kernel.install, _FINGERPRINT)
start_schedules = _compile(households.start_schedules, _FINGERPRINT)
place_matplotlib_cache()  # for the figures that a Python program may draw of its run
event.register("numba:compile", _Announcer())
LANES = compiled_lanes.LANES
