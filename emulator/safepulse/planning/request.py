"""The options of a plan, as a user writes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from safepulse.planning.limits import Wishes
from safepulse.planning.target import Target
from safepulse.results.metrics import Floats
from safepulse.scenario.clock import Clock
from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan, Scenario
from safepulse.units import parse_duration_s, parse_power_kw
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError

_Value = TypeVar("_Value")


def parsed(flag: str, parse: Callable[..., _Value], *arguments: Any) -> _Value:
    try:
        return parse(*arguments)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def moment_s(text: str, clock: Clock | None, not_before_s: int) -> int:
    try:
        return parse_duration_s(text)
    except ValueError:
        if not clock:
            raise ValueError(
                f'{text!r} is not a time into the run, like "14h"; a time of day needs a `start`'
            ) from None
        return clock.time_s(text, not_before_s)


@dataclass(frozen=True)
class WishTexts:
    rebound: str = "5%"
    prepare: str = "0s"
    prepare_ceiling: str | None = None
    home_by: str | None = None

    def read(
        self, rebound_of_kw: float, ceiling_of_kw: float, clock: Clock | None, after_s: int, is_steered: bool
    ) -> Wishes:
        """The two powers are what percentages are of. A time of day is the first one from `after_s` on."""
        prepare_s, ceiling = parsed("--prepare", parse_duration_s, self.prepare), self.prepare_ceiling
        if ceiling and not prepare_s:
            raise InputError("--prepare-ceiling: needs --prepare, as in --prepare 4h")
        return Wishes(
            parsed("--rebound", parse_power_kw, self.rebound, rebound_of_kw),
            prepare_s,
            parsed("--prepare-ceiling", parse_power_kw, ceiling, ceiling_of_kw) if ceiling else None,
            parsed("--home-by", moment_s, self.home_by, clock, after_s) if self.home_by else None,
            is_steered,
        )


def read_wishes(
    scenario: Scenario,
    target: Target,
    baseline_kw: Floats,
    rebound: str = "5%",
    prepare: str = "0s",
    prepare_ceiling: str | None = None,
    home_by: str | None = None,
    is_steered: bool = False,
) -> Wishes:
    """`baseline_kw` has one value a step. A percentage is of the same baseline as the target's own."""
    from_s, until_s = target.active_s
    during = slice(from_s // scenario.step_s, -(-until_s // scenario.step_s))
    whole_kw = float((baseline_kw[during] if target.is_window else baseline_kw).mean())
    texts = WishTexts(rebound, prepare, prepare_ceiling, home_by)
    return texts.read(whole_kw, whole_kw, scenario.clock, from_s, is_steered)


def earlier_commands(scenario: Scenario, target: Target, plan: Plan, name: str) -> list[Command]:
    """In the scenario's time, in which some may lie before time 0.

    A plan by the clock is on its own date. With no date, it began within the day before the target.
    """
    by_s = 0
    if (own := plan.clock) and (clock := scenario.clock) and plan.commands:
        first_s, by_s = (
            min(command.at_s for command in plan.commands),
            own.time_of_day_s - clock.time_of_day_s,
        )
        if own.has_date and clock.has_date:
            by_s += clock.time_of_day_s + parsed(name, clock.midnight_s, own.zero.date(), own.has_year)
        else:
            by_s += (target.active_s[0] - first_s - by_s - 1) // DAY_S * DAY_S
        by_s = clock.elapsed_s(first_s + by_s) - first_s
    return [command.moved(by_s) for command in plan.commands]
