"""Ways in which a model may be wrong. Steering finds the mix of them that the meter shows."""

from collections.abc import Callable
from typing import Any

from safepulse.scenario.group import Group
from safepulse.scenario.model import Scenario

Change = Callable[[Group], dict[str, Any]]


def _lighter(group: Group) -> dict[str, Any]:
    return {"capacitance_kwh_per_c": 0.65 * group.capacitance_kwh_per_c}


def _narrower(group: Group) -> dict[str, Any]:
    return {"deadband_c": max(group.deadband_c / 2, 0.05)}


def _harder_day(group: Group) -> dict[str, Any]:
    """Moving the set point does what weather 4 °C more extreme would, whatever gives the weather."""
    return {"setpoint_c": group.setpoint_c - 4 * group.mode_sign}


def _other_house(group: Group) -> dict[str, Any]:
    return {"house": "one-node" if group.is_two_node or group.has_draws else "two-node"}


_RIVALS: tuple[tuple[Change, ...], ...] = (
    (_lighter,),
    (_narrower,),
    (_harder_day,),
    (_other_house,),
    (_lighter, _narrower, _harder_day),
    (_lighter, _harder_day, _other_house),
)


def on_another_day(scenario: Scenario, harder_c: float) -> Scenario:
    """As if the weather were this much more extreme, or if it is negative, milder."""
    groups = (
        group.model_copy(update={"setpoint_c": group.setpoint_c - harder_c * group.mode_sign})
        for group in scenario.groups
    )
    return scenario.model_copy(update={"groups": tuple(groups)})


def rivals_of(scenario: Scenario) -> list[Scenario]:
    def changed(group: Group, changes: tuple[Change, ...]) -> Group:
        return group.model_copy(
            update={key: value for change in changes for key, value in change(group).items()}
        )

    return [
        scenario.model_copy(update={"groups": tuple(changed(group, changes) for group in scenario.groups)})
        for changes in _RIVALS
    ]
