"""What the planner and the follower found: in words, and as a plan."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from safepulse.fleet.typical import chance_kw
from safepulse.planning.forecast import SHIFTED_AFTER_H, Forecast
from safepulse.planning.offer import FORECAST_ERROR_C
from safepulse.planning.prices import Bill
from safepulse.planning.regulation import Followed
from safepulse.results.cautions import cautions
from safepulse.results.judging import comfort_passed, spell_change, with_limits
from safepulse.results.verdict import Judgement
from safepulse.scenario.model import PLAN_VERSION, Plan
from safepulse.units import format_power

_PASSING_SCORE = 0.75
_TELLING_CHANCE = 0.15  # of the capacity
_TELLING_LATE_COST = 0.005  # of the saving
_NEW_PEAK = 1.005  # times the day's; less is chance


def describe_forecast(forecast: Forecast) -> list[str]:
    return [*judge_forecast(forecast).lines, *forecast_details(forecast)]


def judge_forecast(forecast: Forecast) -> Judgement:
    if bill := forecast.bill:
        sentence = _saving(forecast, bill) if forecast.commands else _why_no_plan(forecast, bill)
    else:
        sentence = _what_it_gives(forecast) if forecast.is_met else _shortfall(forecast)
    if offer := forecast.offer:
        safe = format_power(offer.safe_kw, forecast.typical_kw)
        sentence += f". Safe to promise: {safe} less, as a mean over the target"
    passed = tuple(f"{each[0].upper()}{each[1:]}." for each in limits_passed(forecast))
    is_within = forecast.commands and not passed and np.isfinite(forecast.wishes.rebound_limit_kw)
    sentence += ". The rebound stays within its limit" * bool(is_within and forecast.is_met)
    return Judgement(f"{sentence}.", forecast.is_met, passed)


def _what_it_gives(forecast: Forecast) -> str:
    target, tracked, typical_kw = forecast.target, forecast.line.tracked, forecast.typical_kw
    span = "from " + " to ".join(forecast.scenario.spell_time(round(at_s)) for at_s in target.active_s)
    if target.ceiling_kw is not None:
        return f"The plan holds the fleet under {format_power(target.ceiling_kw, typical_kw)} {span}"
    if target.is_deepest:
        share = forecast.height_kw / forecast.baseline_kw[tracked].mean()
        held = spell_change(-forecast.height_kw, typical_kw)
        return f"The fleet can hold {held} {span}, {share:.1%} of its baseline then"
    deepest_kw, is_level = max(forecast.target_kw, key=abs), not np.ptp(target.change_kw)
    return (
        f"The plan meets the target: {'up to ' * (not is_level)}{spell_change(deepest_kw, typical_kw)} {span}"
    )


def _shortfall(forecast: Forecast) -> str:
    worst = int(abs(forecast.error_kw).argmax())
    at = forecast.scenario.spell_time(int(forecast.line.bounds_s[forecast.line.tracked][worst]))
    size = format_power(abs(forecast.error_kw[worst]), forecast.typical_kw)
    cause = f". This is the closest plan: {forecast.shortfall_cause}" * bool(forecast.shortfall_cause)
    return f"The plan misses the target by up to {size}, at {at}{cause}"


def forecast_details(forecast: Forecast) -> Iterator[str]:
    target, wishes, spell = forecast.target, forecast.wishes, forecast.scenario.spell_time
    tracked, baseline_kw = forecast.line.tracked, forecast.baseline_kw
    power = partial(format_power, typical_kw=forecast.typical_kw)
    if (bill := forecast.bill) and not forecast.commands:
        return
    yield (
        f"{len(forecast.commands)} broadcasts to {forecast.scenario.devices:,} thermostats, "
        f"{forecast.extra_switches:.2f} extra switches per device by {spell(target.active_s[1])}"
    )
    if offer := forecast.offer:
        yield (
            f"With other homes than the model's, or a forecast {FORECAST_ERROR_C} °C off, this plan gives "
            f"{power(offer.low_kw)} to {power(offer.high_kw)} less, and in the weakest hour "
            f"{power(offer.weakest_hour_kw)}"
        )
    if bill:
        yield from _describe_bill(forecast, bill)
    elif target.ceiling_kw is None:
        yield (
            f"Predicted error: {power(forecast.noisy_error_share * forecast.height_kw)} RMS, "
            f"{forecast.noisy_error_share:.1%} of the target's height, with this fleet's own noise; "
            f"{forecast.error_share:.1%} without it"
        )
    else:
        highest_kw = (baseline_kw + forecast.change_kw)[tracked].max()
        yield (
            f"Predicted highest power: {power(highest_kw)} (ceiling {power(target.ceiling_kw)}, "
            f"left alone {power(baseline_kw[tracked].max())}); "
            f"this fleet's own noise is {power(forecast.noise_kw)} RMS"
        )
    if forecast.preparing_kw is not None:
        yield f"Highest power while preparing: {power(forecast.preparing_kw)}"
    limit = f" (limit {power(wishes.rebound_limit_kw)})" if np.isfinite(wishes.rebound_limit_kw) else ""
    yield (
        f"{'Rebound' if target.is_window or bill else 'Largest change'} after the "
        f"{'last high price' if bill else 'target'}: {power(forecast.rebound_kw)}{limit}"
    )
    if forecast.commands and forecast.still_shifted:
        sooner, later = (
            f"{float(f'{share * forecast.scenario.devices:.3g}'):,.0f} ({share:.0%})"
            for share in forecast.still_shifted
        )
        first_h, last_h = SHIFTED_AFTER_H
        yield f"Homes still shifted: {sooner} {first_h} h after the target, {later} after {last_h} h"
    if forecast.commands:
        home = (
            f"Every band is home by {spell(-(-forecast.home_by_s // 60) * 60)}, and every"
            if forecast.home_by_s
            else "Every"
        )
        yield f"{home} cohort is rested by {spell(-(-forecast.rested_by_s // 60) * 60)}"
    if forecast.shortfall_cause and forecast.is_met:
        yield f"This is the closest plan: {forecast.shortfall_cause}"


def _why_no_plan(forecast: Forecast, bill: Bill) -> str:
    if bill.prices.is_flat:
        return "No broadcasts: the price never changes, so moving energy saves nothing"
    return (
        "No broadcasts: no plan saves enough to be worth the discomfort. The prices differ too little, or "
        f"the energy has no room to come back under {format_power(bill.ceiling_kw, forecast.typical_kw)}, "
        "which --prepare-ceiling sets"
    )


def _saving(forecast: Forecast, bill: Bill) -> str:
    currency, span = bill.prices.currency, " to ".join(map(forecast.scenario.spell_time, bill.prices.span_s))

    def money(amount: float) -> str:
        return f"{amount:,.{0 if abs(amount) >= 100 else 2}f} {currency}".strip()

    share = "an unknown share" if bill.share is None else f"{bill.share:.1%}"
    if currency is None:
        return f"Predicted saving: {share} of the bill from {span}"
    return (
        f"Predicted saving: {money(bill.saving)}{f' ({share})' * (bill.share is not None)} on a bill of "
        f"{money(bill.left_alone)} from {span}, or {money(bill.saving / forecast.scenario.devices)} a home"
    )


def _describe_bill(forecast: Forecast, bill: Bill) -> Iterator[str]:
    power, line = partial(format_power, typical_kw=forecast.typical_kw), forecast.line
    if bill.late_cost > _TELLING_LATE_COST * bill.saving:
        yield f"The saving allows for {power(bill.late_kwh, suffix='h')} that comes back after the prices end"
    yield (
        f"Cost to the homes: bands move by up to {bill.furthest_c:g} °C. The mean home's is moved for "
        f"{bill.ahead_c_h:.1f} °C·h to store energy, and {bill.eased_c_h:.1f} °C·h to draw less"
    )
    ceiling = f"ceiling {power(bill.ceiling_kw)}, " * bool(forecast.wishes.prepare_ceiling_kw)
    highest_kw = (forecast.baseline_kw + forecast.change_kw)[line.tracked].max()
    yield (
        f"Predicted highest power: {power(highest_kw)} ({ceiling}the day's peak left alone "
        f"{power(forecast.peak_kw)})"
    )


def forecast_cautions(forecast: Forecast) -> Iterator[str]:
    """Besides the limits that are passed, which the verdict names."""
    peak_kw, power = forecast.peak_kw, partial(format_power, typical_kw=forecast.typical_kw)
    if (highest_kw := forecast.preparing_kw or 0) > _NEW_PEAK * peak_kw:
        yield (
            f"preparing draws {power(highest_kw)}, a new peak for the day: left alone, the "
            f"fleet draws at most {power(peak_kw)}; --prepare-ceiling limits it"
        )


def limits_passed(forecast: Forecast) -> Iterator[str]:
    peak_kw, limit_kw = forecast.peak_kw, forecast.wishes.rebound_limit_kw
    power = partial(format_power, typical_kw=forecast.typical_kw)
    ceiling_kw, preparing_kw = forecast.wishes.prepare_ceiling_kw, forecast.preparing_kw or 0
    if ceiling_kw and not forecast.bill and preparing_kw > _NEW_PEAK * ceiling_kw:
        yield f"preparing is expected to draw {power(preparing_kw)}, past its ceiling of {power(ceiling_kw)}"
    if forecast.bill and forecast.commands:
        highest_kw = (forecast.baseline_kw + forecast.change_kw)[forecast.line.tracked].max()
        allowed_kw = max(forecast.bill.ceiling_kw, peak_kw, forecast.baseline_kw[forecast.line.tracked].max())
        if highest_kw > _NEW_PEAK * allowed_kw:
            yield f"the plan is expected to draw {power(highest_kw)}, past its limit of {power(allowed_kw)}"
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
    limit_kw = forecast.wishes.rebound_limit_kw
    goal = {
        "text": target.text[:300],
        "time_s": time_s.tolist(),
        "change_kw": change_kw.round(3).tolist(),
        "ceiling_kw": target.ceiling_kw,
        "rebound_kw": round(limit_kw, 3) if np.isfinite(limit_kw) else None,
    }
    start = forecast.scenario.start if target.is_by_clock else None
    model = forecast.model and forecast.model.stored(round(time_s[0]))
    plan = Plan.model_validate(
        {"version": PLAN_VERSION, "start": start, "goal": goal, "command": forecast.commands, "model": model}
    )
    if start and (clock := forecast.scenario.clock):
        return plan.model_copy(update={"start": clock.even_start(start, plan.anchor_s)})
    return plan


def judge_regulation(followed: Followed) -> Judgement:
    scores = followed.regulation.scores
    is_met = (scores.current if scores.earlier is None else scores.earlier) >= _PASSING_SCORE
    sentence = f"The fleet {'followed' if is_met else 'did not keep to'} the signal: its PJM score is "
    sentence += f"{scores.current:.3f}"
    if scores.earlier is not None:
        sentence += f", or {scores.earlier:.3f} in the earlier form, where {_PASSING_SCORE} passes"
    return with_limits(f"{sentence}.", is_met, [*comfort_passed(followed.result)])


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
