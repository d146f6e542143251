"""The two ways to run the kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from safepulse.fleet import kernel
from safepulse_device.errors import InputError

EngineName = Literal["compiled", "python"]

TILE_BLOCKS = 16  # 512 compiled houses: their hot fields fill half of a 32 KB cache


@dataclass(frozen=True)
class Engine:
    advance: Callable[..., object]
    install: Callable[..., object]
    lanes: int
    device_steps_per_call: int  # about a tenth of a second's work, so that Ctrl-C is prompt

    def new_woken(self) -> kernel.Woken:
        return np.empty(TILE_BLOCKS, np.uint64)


def load_engine(name: EngineName) -> Engine:
    if name == "python":
        return Engine(kernel.advance, kernel.install, lanes=2048, device_steps_per_call=2**21)
    if name != "compiled":
        raise InputError(f"engine: {name!r} is unknown; use compiled or python")
    from safepulse.fleet import compiled

    return Engine(compiled.advance, compiled.install, compiled.LANES, device_steps_per_call=2**29)
