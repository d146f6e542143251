"""Emulate fleets of thermostats under the safe protocols.

    import safepulse

    result = safepulse.run(safepulse.example("sp3"))
    result.time_s, result.power_kw  # NumPy arrays

The names in `__all__` are the public API. Everything else, in all four packages, is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from safepulse_device.errors import InputError, SafepulseError

if TYPE_CHECKING:
    from safepulse.results.result import Result
    from safepulse.running import run
    from safepulse.saving import save
    from safepulse.scenario.files import example, load_scenario
    from safepulse.scenario.model import Scenario
    from safepulse.stepping import Fleet

__all__ = [
    "Fleet",
    "InputError",
    "Result",
    "SafepulseError",
    "Scenario",
    "example",
    "load_scenario",
    "run",
    "save",
]

# Imported on first use, so that `safepulse --help` does not wait for NumPy.
_HOMES = {
    "Fleet": "stepping",
    "Result": "results.result",
    "Scenario": "scenario.model",
    "example": "scenario.files",
    "load_scenario": "scenario.files",
    "run": "running",
    "save": "saving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'safepulse' has no attribute {name!r}")
    return getattr(import_module(f"safepulse.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
