"""The figures of a run with a goal, in words. The terminal and the report print the same rows."""

from collections.abc import Iterator, Mapping

import numpy as np

from safepulse.results.goal import OVERSHOOT_C, Homes, Tracking
from safepulse.results.metrics import Chance, interval_means
from safepulse.results.result import Result
from safepulse.results.verdict import marked
from safepulse.scenario.goal import Goal
from safepulse.units import format_power

Row = tuple[str, str | None]  # None where this run has no such figure


def goal_table(goal: Goal, runs: Mapping[str, Result]) -> tuple[list[str], list[list[str]]]:
    """A header and rows, with a column for each run. The runs are of one fleet."""
    lines = zip(*(_rows(goal, result) for result in runs.values()), strict=True)
    rows = [[cells[0][0], *(text or "-" for _, text in cells)] for cells in lines if any(t for _, t in cells)]
    return ["", *runs], rows


def _rows(goal: Goal, result: Result) -> Iterator[Row]:
    metrics = result.metrics
    if metrics.goal:
        yield from _power_rows(goal, result, metrics.goal)
    swings = Chance(metrics.ringing_percent, metrics.echo_percent).in_words
    for name, own, chance in zip(("Ringing", "Echo"), swings, metrics.chance.in_words, strict=True):
        yield name, None if own == "-" else own + f" (chance: {chance})" * (chance != "-")
    yield "Net energy", format_power(metrics.net_energy_kwh, metrics.baseline_kw, "h")
    yield "Net energy per device", f"{metrics.net_energy_kwh / result.scenario.devices:+.2f} kWh"
    yield "Extra switches per device", f"{metrics.extra_switches_per_device:+.2f}"
    for homes in metrics.homes:
        yield f"Homes of {homes.group}" if len(metrics.homes) > 1 else "Homes", f"{homes.watched:,} watched"
        yield from ((f"  {label}", text) for label, text in _home_rows(homes))


def _power_rows(goal: Goal, result: Result, found: Tracking) -> Iterator[Row]:
    def power(value_kw: float | None, limit_kw: float | None = None) -> str | None:
        if value_kw is None:
            return None
        return marked(format_power(value_kw, result.metrics.baseline_kw), value_kw > (limit_kw or np.inf))

    def change(value_kw: float) -> str:
        share = f" ({value_kw / found.baseline_kw:+.1%})" if found.baseline_kw > 0 else ""
        return f"{power(value_kw)}{share}"

    yield "Target", " to ".join(map(result.scenario.spell_time, (found.from_s, found.until_s)))
    yield "Baseline during it, mean", power(found.baseline_kw)
    yield "Change asked for, mean", change(found.target_kw) if goal.ceiling_kw is None else None
    yield "Change achieved, mean", change(found.achieved_kw)
    yield (
        "Error, of the target's height",
        None if found.error_percent is None else f"{found.error_percent:.1f}%",
    )
    yield "Ceiling", power(goal.ceiling_kw)
    is_prepared = any(each.direction == "up" and each.at_s < found.from_s for each in result.commands)
    is_prepared &= found.target_kw < 0
    yield "Highest power while preparing", power(found.highest_before_kw) if is_prepared else None
    yield "Highest power during the target", power(found.highest_kw, goal.ceiling_kw)
    yield "Highest power after the target", power(found.highest_after_kw)
    yield "Highest power with no commands", power(found.baseline_peak_kw)
    # A plan for prices has no limit, and means the power to swing back.
    swing = f"Largest {'drop' if found.target_kw > 0 else 'rise'} after the target"
    yield "Rebound" if goal.rebound_kw else swing, power(found.rebound_kw, goal.rebound_kw)
    yield "Rebound limit", power(goal.rebound_kw)
    yield (
        f"The {'rise' if found.target_kw > 0 else 'shed'} fades to that size by",
        _faded(goal, result, found),
    )


def _faded(goal: Goal, result: Result, found: Tracking) -> str | None:
    """None if the change in the target's own direction ends with the target."""
    scenario = result.scenario
    if not goal.rebound_kw or found.until_s + 60 > scenario.duration_s:
        return None
    change_kw = (result.power_kw - result.baseline_kw) * (1 if found.target_kw > 0 else -1)
    is_left = interval_means(change_kw, scenario.step_s, found.until_s, scenario.duration_s) > goal.rebound_kw
    if not is_left.any():
        return None
    minutes = int(np.flatnonzero(is_left)[-1]) + 1
    return "after the run" if is_left[-1] else scenario.spell_time(found.until_s + 60 * minutes)


def _home_rows(homes: Homes) -> Iterator[Row]:
    def span(ends_c: tuple[float, float]) -> str:
        return f"{ends_c[0]:+.2f} to {ends_c[1]:+.2f} °C"

    yield "Median, against no commands", span(homes.median_change_c)
    yield "Worst, from their set points", span(homes.range_c)
    yield "The same with no commands", span(homes.baseline_range_c)
    yield "Taken past the comfort limit", f"{homes.past_limit_by_command:,}"
    clearly = homes.clearly_past_limit_by_command
    yield f"Taken over {OVERSHOOT_C} °C past it", marked(f"{clearly:,}", bool(clearly))
    yield (
        "Taken furthest past it",
        f"{homes.furthest_past_limit_c:.2f} °C" if homes.past_limit_by_command else None,
    )
    yield "Past it with no commands too", f"{homes.past_limit_anyway:,}"
    yield "Those made worse by at most", f"{homes.made_worse_c:.2f} °C" if homes.past_limit_anyway else None
