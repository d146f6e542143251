"""The two ways to run the kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from safepulse.fleet import households, kernel
from safepulse_device.errors import InputError

EngineName = Literal["compiled", "python"]


@dataclass(frozen=True)
class Engine:
    advance: Callable[..., object]
    install: Callable[..., object]
    start_schedules: Callable[..., object]
    lanes: int
    device_steps_per_call: int  # few enough for Ctrl-C to be prompt, and for a call's inputs to stay in cache

    def __reduce__(self) -> tuple[object, tuple[EngineName]]:
        """By its name: Numba would pickle the kernel's source, and compile it again."""
        return load_engine, ("python" if self.advance is kernel.advance else "compiled",)


def load_engine(name: EngineName) -> Engine:
    if name == "python":
        return Engine(
            kernel.advance,
            kernel.install,
            households.start_schedules,
            lanes=2048,
            device_steps_per_call=2**21,
        )
    if name != "compiled":
        raise InputError(f"engine: {name!r} is unknown; use compiled or python")
    from safepulse.fleet import compiled

    return Engine(
        compiled.advance,
        compiled.install,
        compiled.start_schedules,
        compiled.LANES,
        device_steps_per_call=3 * 2**26,
    )
