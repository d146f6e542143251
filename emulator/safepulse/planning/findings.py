"""What the planner and the follower found: in words, and as a plan."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from safepulse.fleet.typical import chance_kw
from safepulse.planning.forecast import Forecast
from safepulse.planning.offer import FORECAST_ERROR_C
from safepulse.planning.prices import Bill
from safepulse.planning.regulation import Followed
from safepulse.results.cautions import cautions
from safepulse.scenario.model import PLAN_VERSION, Plan
from safepulse.units import format_power

_TELLING_CHANCE = 0.15  # of the capacity
_TELLING_LATE_COST = 0.005  # of the saving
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
    if offer := forecast.offer:
        lines += [
            f"With other homes than the model's, or a forecast {FORECAST_ERROR_C} °C off, this plan gives "
            f"{power(offer.low_kw)} to {power(offer.high_kw)} less, and in the weakest hour "
            f"{power(offer.weakest_hour_kw)}",
            f"Safe to promise: {power(offer.safe_kw)} less, as a mean over the target",
        ]
    if bill := forecast.bill:
        if not forecast.commands:
            return [_why_no_plan(forecast, bill)]
        lines += _describe_bill(forecast, bill)
    elif target.ceiling_kw is None:
        lines.append(
            f"Predicted error: {power(forecast.noisy_error_share * forecast.height_kw)} RMS, "
            f"{forecast.noisy_error_share:.1%} of the target's height, with this fleet's own noise; "
            f"{forecast.error_share:.1%} without it"
        )
    else:
        highest_kw = (baseline_kw + forecast.change_kw)[tracked].max()
        lines.append(
            f"Predicted highest power: {power(highest_kw)} (ceiling {power(target.ceiling_kw)}, "
            f"left alone {power(baseline_kw[tracked].max())}); "
            f"this fleet's own noise is {power(forecast.noise_kw)} RMS"
        )
    if forecast.preparing_kw is not None:
        lines.append(f"Highest power while preparing: {power(forecast.preparing_kw)}")
    limit = f" (limit {power(wishes.rebound_limit_kw)})" if np.isfinite(wishes.rebound_limit_kw) else ""
    lines.append(
        f"{'Rebound' if target.is_window or bill else 'Largest change'} after the "
        f"{'last high price' if bill else 'target'}: {power(forecast.rebound_kw)}{limit}"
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


def _why_no_plan(forecast: Forecast, bill: Bill) -> str:
    if bill.prices.is_flat:
        return "No broadcasts: the price never changes, so moving energy saves nothing"
    return (
        "No broadcasts: no plan saves enough to be worth the discomfort. The prices differ too little, or "
        f"the energy has no room to come back under {format_power(bill.ceiling_kw, forecast.typical_kw)}, "
        "which --prepare-ceiling sets"
    )


def _describe_bill(forecast: Forecast, bill: Bill) -> Iterator[str]:
    power, currency = partial(format_power, typical_kw=forecast.typical_kw), bill.prices.currency
    line, span = forecast.line, " to ".join(map(forecast.scenario.spell_time, bill.prices.span_s))

    devices = forecast.scenario.devices

    def money(amount: float) -> str:
        return f"{amount:,.{0 if abs(amount) >= 100 else 2}f} {currency}".strip()

    share = "an unknown share" if bill.share is None else f"{bill.share:.1%}"
    if currency is None:
        yield f"Predicted saving: {share} of the bill from {span}"
    else:
        yield (
            f"Predicted saving: {money(bill.saving)}{f' ({share})' * (bill.share is not None)} on a bill of "
            f"{money(bill.left_alone)} from {span}, or {money(bill.saving / devices)} a home"
        )
    if bill.late_cost > _TELLING_LATE_COST * bill.saving:
        yield f"That allows for {power(bill.late_kwh, suffix='h')} that comes back after then"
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
    peak_kw, limit_kw = forecast.peak_kw, forecast.wishes.rebound_limit_kw
    power = partial(format_power, typical_kw=forecast.typical_kw)
    if (highest_kw := forecast.preparing_kw or 0) > _NEW_PEAK * peak_kw:
        yield (
            f"preparing draws {power(highest_kw)}, a new peak for the day: left alone, the "
            f"fleet draws at most {power(peak_kw)}; --prepare-ceiling limits it"
        )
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
