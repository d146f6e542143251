"""What the planner and the follower found: in words, and as a plan."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from safepulse.fleet.typical import chance_kw
from safepulse.planning.forecast import Forecast
from safepulse.planning.regulation import Followed
from safepulse.results.cautions import cautions
from safepulse.scenario.model import PLAN_VERSION, Plan
from safepulse.units import format_power

_TELLING_CHANCE = 0.15  # of the capacity
_NEW_PEAK = 1.005  # times the day's; less is chance


def describe_forecast(forecast: Forecast) -> list[str]:
    target, wishes, spell = forecast.target, forecast.wishes, forecast.scenario.spell_time
    tracked, baseline_kw = forecast.line.tracked, forecast.baseline_kw

    def power(value_kw: float) -> str:
        return format_power(value_kw, forecast.typical_kw)

    lines = [f"{len(forecast.commands)} broadcasts, {forecast.extra_switches:.2f} extra switches per device"]
    if target.is_deepest:
        share = forecast.height_kw / baseline_kw[tracked].mean()
        lines.append(f"The fleet can hold {power(forecast.height_kw)} less, {share:.1%} of its baseline then")
    if target.ceiling_kw is None:
        lines.append(
            f"Predicted error: {power(forecast.error_share * forecast.height_kw)} RMS, "
            f"{forecast.error_share:.1%} of the target's height, before a small fleet's own noise"
        )
    else:
        highest_kw = (baseline_kw + forecast.change_kw)[tracked].max()
        lines.append(
            f"Predicted highest power: {power(highest_kw)} (ceiling {power(target.ceiling_kw)}, "
            f"left alone {power(baseline_kw[tracked].max())})"
        )
    if forecast.preparing_kw is not None:
        lines.append(f"Highest power while preparing: {power(forecast.preparing_kw)}")
    lines.append(
        f"{'Rebound' if target.is_window else 'Largest change'} after the target: "
        f"{power(forecast.rebound_kw)} (limit {power(wishes.rebound_limit_kw)})"
    )
    if forecast.commands:
        home = (
            f"Every band is home by {spell(-(-forecast.home_by_s // 60) * 60)}, and every"
            if forecast.home_by_s
            else "Every"
        )
        lines.append(f"{home} cohort is rested by {spell(-(-forecast.rested_by_s // 60) * 60)}")
    if forecast.shortfall_cause:
        worst = int(abs(forecast.error_kw).argmax())
        lines.append(
            f"Shortfall: up to {power(abs(forecast.error_kw[worst]))}, at "
            f"{spell(int(forecast.line.bounds_s[tracked][worst]))}. "
            f"This is the closest plan: {forecast.shortfall_cause}."
        )
    return lines


def forecast_cautions(forecast: Forecast) -> Iterator[str]:
    peak_kw, limit_kw = forecast.peak_kw, forecast.wishes.rebound_limit_kw
    power = partial(format_power, typical_kw=forecast.typical_kw)
    if (highest_kw := forecast.preparing_kw or 0) > _NEW_PEAK * peak_kw:
        yield (
            f"preparing draws {power(highest_kw)}, a new peak for the day: left alone, the "
            f"fleet draws at most {power(peak_kw)}; --prepare-ceiling limits it"
        )
    if (excess_kw := forecast.rebound_kw - limit_kw) > 0:
        yield f"the rebound is expected to pass its limit, by {power(excess_kw)}"


def as_plan(forecast: Forecast) -> Plan:
    target, line = forecast.target, forecast.line
    time_s, change_kw = target.time_s, target.change_kw
    if target.is_deepest:
        change_kw = change_kw * forecast.height_kw
    elif target.ceiling_kw is not None:
        ends_s = line.bounds_s[line.tracked.start : line.tracked.stop + 1]
        time_s, change_kw = (
            ends_s.astype(float),
            np.interp(ends_s, ends_s[:-1], forecast.target_kw[line.tracked]),
        )
    goal = {
        "text": target.text[:300],
        "time_s": time_s.tolist(),
        "change_kw": change_kw.round(3).tolist(),
        "ceiling_kw": target.ceiling_kw,
        "rebound_kw": round(forecast.wishes.rebound_limit_kw, 3),
    }
    start = forecast.scenario.start if target.is_by_clock else None
    model = forecast.model and forecast.model.stored(round(time_s[0]))
    return Plan.model_validate(
        {"version": PLAN_VERSION, "start": start, "goal": goal, "command": forecast.commands, "model": model}
    )


def describe_regulation(followed: Followed) -> list[tuple[str, str]]:
    found, metrics = followed.regulation, followed.result.metrics
    scores, baseline_kw = found.scores, metrics.baseline_kw
    earlier = "-" if scores.earlier is None else f"{scores.earlier:.3f}"
    parts = (scores.accuracy, scores.delay, scores.precision)
    return [
        ("Capacity", f"±{format_power(found.capacity_kw, followed.typical_kw)}"),
        ("Baseline", format_power(baseline_kw, followed.typical_kw)),
        ("PJM score, current form", f"{scores.current:.3f}"),
        ("PJM score, earlier form", earlier),
        ("  accuracy, delay, precision", ", ".join("-" if part is None else f"{part:.2f}" for part in parts)),
        ("Broadcasts", f"{found.broadcasts:,}"),
        ("Uses per device per day", f"{found.uses_per_day:.1f}"),
        ("Extra switches per device per day", f"{found.extra_switches_per_day:.1f}"),
        ("Extra time outside the band per day", f"{found.extra_minutes_outside_band_per_day:.1f} min"),
        (
            "Extra degrees and time outside it per day",
            f"{found.extra_degree_minutes_outside_band_per_day:.1f} °C·min",
        ),
        (
            "Furthest outside it, for any watched device",
            f"{metrics.comfort.worst_outside_band_c:.2f} °C "
            f"({metrics.baseline_comfort.worst_outside_band_c:.2f} left alone)",
        ),
    ]


def regulation_cautions(followed: Followed) -> Iterator[str]:
    result = followed.result
    yield from cautions(result)
    means_kw = (power_kw.mean() for power_kw in result.group_power_kw.values())
    if (share := chance_kw(result.scenario, means_kw) / followed.regulation.capacity_kw) > _TELLING_CHANCE:
        yield (
            f"by chance alone this fleet's power wanders by {share:.0%} of the capacity, which holds the "
            "score down; raise --devices or --capacity"
        )
