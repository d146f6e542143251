"""A run's verdict. docs/reference/results.md gives the rules."""

import math
from collections.abc import Iterable, Iterator, Sequence

from safepulse.fleet.typical import chance_kw
from safepulse.results.cautions import comfort_cautions
from safepulse.results.goal import CEILING_WITHIN, MET_WITHIN, OVERSHOOT_C, Tracking
from safepulse.results.metrics import Event, interval_means
from safepulse.results.result import Result
from safepulse.results.verdict import Judgement
from safepulse.scenario.goal import Goal
from safepulse.units import format_power

_RMS_NOISES = 1.5  # a short target's RMS is itself rough
PEAK_NOISES = 3  # the highest of many minutes
_DROWNING_NOISE = 0.25  # of the target's height
_SLIGHT_RINGING_PERCENT = 2  # a large fleet's chance is so small that twice it is still harmless


def judge_run(result: Result) -> Judgement:
    goal, found, passed = result.scenario.goal, result.metrics.goal, [*comfort_passed(result)]
    if goal and found:
        sentence, is_met = (_of_shape if goal.ceiling_kw is None else _of_ceiling)(result, goal, found)
        if (until_s := found.until_s) < round(goal.time_s[-1]):
            sentence = f"The run ends at {result.scenario.spell_time(until_s)}, inside the target. {sentence}"
        passed[:0] = _power_passed(result, goal, found, is_met)
    elif goal:
        sentence, is_met = "The target cannot be judged, as none of it lies in the run.", False
    else:
        sentence, is_met = _of_pulses(result)
    sentence += spell_overrides(result)
    return with_limits(sentence, is_met, passed) if result.commands else Judgement(sentence, is_met)


def spell_overrides(result: Result) -> str:
    """A sentence to add, for a fleet whose owners may override."""
    if result.commands and any(group.overrides_per_c_h for group in result.scenario.groups):
        return f" Owners overrode {result.metrics.overrides:,} times in {result.scenario.devices:,} homes."
    return ""


def with_limits(sentence: str, is_met: bool, passed: Sequence[str]) -> Judgement:
    return Judgement(
        sentence + " The commands exceeded no limit." * (is_met and not passed), is_met, (*passed,)
    )


def noise_kw(result: Result, from_s: int, until_s: int, of_change: bool = True) -> float:
    """The RMS that chance adds to the power. A change from a moving baseline has its twin's noise too."""
    scenario = result.scenario
    steps = slice(from_s // scenario.step_s, -(-until_s // scenario.step_s))
    means_kw = (float(power_kw[steps].mean()) for power_kw in result.group_power_kw.values())
    own_kw = chance_kw(scenario.part(from_s, until_s - from_s), means_kw)
    return own_kw * (math.sqrt(2) if of_change and not scenario.is_steady else 1)


def spell_change(change_kw: float, typical_kw: float) -> str:
    return f"{format_power(abs(change_kw), typical_kw)} {'more' if change_kw > 0 else 'less'}"


def _span(result: Result, found: Tracking) -> str:
    return "from " + " to ".join(map(result.scenario.spell_time, (found.from_s, found.until_s)))


def _of_shape(result: Result, goal: Goal, found: Tracking) -> tuple[str, bool]:
    if found.error_percent is None:
        return f"The target asks for no change {_span(result, found)}.", True
    error, typical_kw = found.error_percent / 100, result.metrics.baseline_kw
    noise = noise_kw(result, found.from_s, found.until_s) / max(map(abs, goal.change_kw))
    gave = f"the error {_span(result, found)} was {error:.1%} of the target's height"
    if min(goal.change_kw) * max(goal.change_kw) >= 0:  # or the mean says nothing
        gave = (
            f"the fleet drew {spell_change(found.achieved_kw, typical_kw)} {_span(result, found)}, "
            f"with an error of {error:.1%} of the target's height"
        )
    if error <= MET_WITHIN:
        return f"The target was met: {gave}.", True
    if error > math.hypot(MET_WITHIN, _RMS_NOISES * noise):
        return f"The target was missed: {gave}.", False
    if noise > _DROWNING_NOISE:
        return f"The fleet is too small to show this target: {gave}, and its own noise is {noise:.0%}.", False
    return f"The target was met as closely as this fleet's noise of {noise:.1%} allows: {gave}.", True


def _of_ceiling(result: Result, goal: Goal, found: Tracking) -> tuple[str, bool]:
    assert goal.ceiling_kw and found.over_ceiling_kw is not None
    ceiling, highest = (
        format_power(power_kw, result.metrics.baseline_kw) for power_kw in (goal.ceiling_kw, found.highest_kw)
    )
    chance_kw = PEAK_NOISES * noise_kw(result, found.from_s, found.until_s, of_change=False)
    is_met = found.over_ceiling_kw <= max(CEILING_WITHIN * goal.ceiling_kw, chance_kw)
    how = "held" if found.over_ceiling_kw <= 0 else "nearly held" if is_met else "not held"
    return (
        f"The ceiling of {ceiling} was {how}: the highest power {_span(result, found)} was {highest}.",
        is_met,
    )


def _power_passed(result: Result, goal: Goal, found: Tracking, is_met: bool) -> Iterator[str]:
    def power(value_kw: float) -> str:
        return format_power(value_kw, result.metrics.baseline_kw)

    if is_met and found.over_ceiling_kw and found.over_ceiling_kw > 0:  # or the first sentence says it
        yield f"The highest minute was {power(found.over_ceiling_kw)} over the ceiling."
    if goal.rebound_kw and found.rebound_kw and found.rebound_kw > goal.rebound_kw:
        chance_kw = noise_kw(result, found.until_s, result.scenario.duration_s)
        is_chance = found.rebound_kw - goal.rebound_kw <= PEAK_NOISES * chance_kw
        yield (
            f"The rebound of {power(found.rebound_kw)} is over its limit of {power(goal.rebound_kw)}."
            + f" This fleet's own noise is {power(chance_kw)} RMS." * is_chance
        )


def comfort_passed(result: Result) -> Iterator[str]:
    """Only a run with a goal has a twin for each home. In any other, the worst homes are compared."""
    scenario, metrics = result.scenario, result.metrics

    def of(name: str) -> str:
        return f" of {name!r}" * (len(scenario.groups) > 1)

    for homes in metrics.homes:
        if homes.clearly_past_limit_by_command:
            yield (
                f"{homes.clearly_past_limit_by_command:,} of {homes.watched:,} watched homes"
                f"{of(homes.group)} went over {OVERSHOOT_C} °C past their comfort limit, "
                f"the worst by {homes.furthest_past_limit_c:.2f} °C; use smaller shifts."
            )
    if metrics.homes:
        return
    for name, group, seen in zip(scenario.group_names, scenario.groups, result.temperatures, strict=True):
        worst_c = float(seen.worst_outside_c.max())
        if worst_c > max(group.comfort_c, metrics.baseline_comfort.worst_outside_band_c) + OVERSHOOT_C:
            yield f"The worst home{of(name)} went {worst_c - group.comfort_c:.2f} °C past its comfort limit."


def beyond_the_verdict(result: Result, warnings: Iterable[str]) -> list[str]:
    said = set(comfort_cautions(result))
    return [warning for warning in warnings if warning not in said]


def rings(ringing_percent: float | None, chance_percent: float | None) -> bool:
    return (ringing_percent or 0) > max(2 * (chance_percent or 0), _SLIGHT_RINGING_PERCENT)


def _of_schedules(result: Result) -> str:
    scenario, mean_kw = result.scenario, result.metrics.baseline_kw
    minutes_kw = interval_means(result.power_kw, scenario.step_s, 0, scenario.duration_s)
    return (
        f"On its schedules the fleet drew {format_power(mean_kw, mean_kw)} on average, and at most "
        f"{format_power(minutes_kw.max(initial=mean_kw), mean_kw)} for a minute."
    )


def _of_pulses(result: Result) -> tuple[str, bool]:
    metrics = result.metrics

    def power(value_kw: float) -> str:
        return format_power(value_kw, metrics.baseline_kw)

    events = [event for event in metrics.events if not event.is_outage]
    if events and not any(outcome.get("obeyed") for outcome in result.outcomes):
        return "No thermostat obeyed a command.", False
    if not (events := events or list(metrics.events)):
        if any(group.schedule for group in result.scenario.groups):
            return _of_schedules(result), True
        return f"Nothing disturbed the fleet, which drew {power(metrics.baseline_kw)} on average.", True
    depth_kw, rebound_kw = max(e.pulse_depth_kw for e in events), max(e.rebound_kw for e in events)
    sizes = f"up to {power(depth_kw)}, with a rebound of up to {power(rebound_kw)}"
    moved = f"The {'outages' if events[0].is_outage else 'commands'} moved the power by {sizes}"
    measured = [event for event in metrics.events if event.ringing_percent is not None]
    if not measured:
        return f"{moved}." + " The run ends too soon to show ringing." * any(e.has_load for e in events), True
    worst, chance = max(measured, key=lambda event: event.ringing_percent or 0), metrics.chance
    size = f"{worst.ringing_in_words} of the baseline"
    size += f", where chance gives {chance.in_words[0]}" * (chance.ringing_percent is not None)
    if rings(worst.ringing_percent, chance.ringing_percent):
        return f"The fleet rings after {_named(result, worst)}: {size}. {moved}.", False
    return f"{moved}, and the fleet then settled: its ringing is {size}.", True


def _named(result: Result, event: Event) -> str:
    return f'"{event.description}" at {result.scenario.spell_time(event.start_s)}'
