"""The figures of a run with a goal, in words. The terminal and the report print the same rows."""

from collections.abc import Iterator, Mapping

from safepulse.results.goal import OVERSHOOT_C, Homes, Tracking
from safepulse.results.metrics import Chance
from safepulse.results.result import Result
from safepulse.scenario.goal import Goal
from safepulse.units import format_power

Row = tuple[str, str]


def goal_table(goal: Goal, runs: Mapping[str, Result]) -> tuple[list[str], list[list[str]]]:
    """A header and rows, with a column for each run."""
    columns = [dict(_rows(goal, result)) for result in runs.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    return ["", *runs], [[label, *(column.get(label, "-") for column in columns)] for label in labels]


def _rows(goal: Goal, result: Result) -> Iterator[Row]:
    metrics = result.metrics
    if metrics.goal:
        yield (
            "Target",
            " to ".join(map(result.scenario.spell_time, (metrics.goal.from_s, metrics.goal.until_s))),
        )
        yield from _power_rows(goal, metrics.goal, metrics.baseline_kw)
    swings = Chance(metrics.ringing_percent, metrics.echo_percent).in_words
    for name, own, chance in zip(("Ringing", "Echo"), swings, metrics.chance.in_words, strict=True):
        if own != "-":
            yield name, own + f" (chance gives {chance})" * (chance != "-")
    energy = format_power(metrics.net_energy_kwh, metrics.baseline_kw, "h")
    yield "Net energy", f"{energy} ({metrics.net_energy_kwh / result.scenario.devices:+.2f} kWh a device)"
    yield "Extra switches per device", f"{metrics.extra_switches_per_device:+.2f}"
    for homes in metrics.homes:
        prefix = f"{homes.group}: " * (len(metrics.homes) > 1)
        yield from ((prefix + label, text) for label, text in _home_rows(homes))


def _power_rows(goal: Goal, found: Tracking, typical_kw: float) -> Iterator[Row]:
    def power(value_kw: float) -> str:
        return format_power(value_kw, typical_kw)

    def change(value_kw: float) -> str:
        share = f" ({value_kw / found.baseline_kw:+.1%} of baseline)" if found.baseline_kw > 0 else ""
        return power(value_kw) + share

    def against(value_kw: float, limit_kw: float, name: str) -> str:
        side = "over" if value_kw > limit_kw else "under"
        share = f" ({abs(value_kw / limit_kw - 1):.1%})" if limit_kw > 0 else ""
        return f"{power(abs(value_kw - limit_kw))}{share} {side} {name}"

    def peak(value_kw: float) -> str:
        return f"{power(value_kw)}, " + against(value_kw, found.baseline_peak_kw, "the baseline's peak")

    if goal.ceiling_kw is None:
        yield "Change asked for, mean", change(found.target_kw)
    else:
        yield "Ceiling", power(goal.ceiling_kw)
        margin = against(found.highest_kw, goal.ceiling_kw, "the ceiling")
        yield "Highest power", f"{power(found.highest_kw)}, {margin}"
    yield "Change achieved, mean", change(found.achieved_kw)
    if found.error_percent is not None:
        yield "Error", f"{found.error_percent:.1f}% of the target's height"
    if found.highest_before_kw is not None:
        yield "Highest power before it", peak(found.highest_before_kw)
    if found.highest_after_kw is not None:
        yield "Highest power after it", peak(found.highest_after_kw)
    for label, value_kw in (
        ("Largest change after it", found.change_after_kw),
        ("Rebound", found.rebound_kw),
    ):
        if value_kw is not None and goal.rebound_kw:
            verdict = "past" if abs(value_kw) > goal.rebound_kw else "within"
            is_tail = verdict == "past" and abs(value_kw) > (found.rebound_kw or 0)
            aside = ", but in the target's own direction, so no rebound" * is_tail
            yield label, f"{power(value_kw)}, {verdict} the limit of {power(goal.rebound_kw)}{aside}"
        elif value_kw is not None:
            yield label, power(value_kw)


def _home_rows(homes: Homes) -> Iterator[Row]:
    def span(ends_c: tuple[float, float]) -> str:
        return f"{ends_c[0]:+.2f} to {ends_c[1]:+.2f} °C"

    yield "Median home, against no commands", span(homes.median_change_c)
    yield "Worst homes, from their set points", span(homes.range_c)
    yield "The same with no commands", span(homes.baseline_range_c)
    caused = f"{homes.past_limit_by_command:,} of {homes.watched:,} watched"
    if homes.past_limit_by_command:
        caused += f", by up to {homes.furthest_past_limit_c:.2f} °C"
        caused += f" ({homes.clearly_past_limit_by_command:,} by over {OVERSHOOT_C} °C)"
    yield "Past the comfort limit by a command", caused
    worse = f", made up to {homes.made_worse_c:.2f} °C worse" * bool(homes.past_limit_anyway)
    yield "Past it with no commands too", f"{homes.past_limit_anyway:,}{worse}"
