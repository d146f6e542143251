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
    from safepulse.api.delivering import DeliveredResult, delivered
    from safepulse.api.estimating import EstimateResult, estimate
    from safepulse.api.following import RegulationResult, follow
    from safepulse.api.plan_result import PlanResult
    from safepulse.api.planning import plan
    from safepulse.api.rehearsing import EventsResult, RehearsalResult, rehearse, rehearse_events
    from safepulse.boards.board import Board
    from safepulse.report.saving import save
    from safepulse.results.result import Result
    from safepulse.results.traces import Traces
    from safepulse.running.stepping import Fleet
    from safepulse.running.whole import run
    from safepulse.scenario.files import example, load_scenario
    from safepulse.scenario.model import Scenario

__all__ = [
    "Board",
    "DeliveredResult",
    "EstimateResult",
    "EventsResult",
    "Fleet",
    "InputError",
    "PlanResult",
    "RegulationResult",
    "RehearsalResult",
    "Result",
    "SafepulseError",
    "Scenario",
    "Traces",
    "delivered",
    "estimate",
    "example",
    "follow",
    "load_scenario",
    "plan",
    "rehearse",
    "rehearse_events",
    "run",
    "save",
]

# Imported on first use, so that `safepulse --help` does not wait for NumPy. No module may share a name here.
_HOMES = {
    "Board": "boards.board",
    "DeliveredResult": "api.delivering",
    "EstimateResult": "api.estimating",
    "EventsResult": "api.rehearsing",
    "Fleet": "running.stepping",
    "PlanResult": "api.plan_result",
    "RegulationResult": "api.following",
    "RehearsalResult": "api.rehearsing",
    "Result": "results.result",
    "Scenario": "scenario.model",
    "Traces": "results.traces",
    "delivered": "api.delivering",
    "estimate": "api.estimating",
    "example": "scenario.files",
    "follow": "api.following",
    "load_scenario": "scenario.files",
    "plan": "api.planning",
    "rehearse": "api.rehearsing",
    "rehearse_events": "api.rehearsing",
    "run": "running.whole",
    "save": "report.saving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'safepulse' has no attribute {name!r}")
    if name != "Board":  # now, since most import their libraries only in the middle of their work
        import_module("safepulse.api.libraries").check_all_installed(f"safepulse.{name}")
    return getattr(import_module(f"safepulse.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
