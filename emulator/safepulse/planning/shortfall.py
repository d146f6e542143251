"""Why a plan falls short of its target, and what would mend that."""

from dataclasses import replace

import numpy as np

from safepulse.planning.cohorts import Roster
from safepulse.planning.forecast import Forecast
from safepulse.planning.limits import PREPARING, REBOUND, Limits
from safepulse.planning.moves import Offers
from safepulse.planning.programme import Programme, Solution
from safepulse.results.metrics import Floats
from safepulse.units import format_power


def last_home_s(offers: Offers, solution: Solution) -> int:
    return int(offers.home_s[solution.chosen].max(initial=0))


def home_by_advice(
    forecast: Forecast, every_offer: Offers, in_time: Offers, limits: Limits, roster: Roster, other_kw: Floats
) -> str | None:
    """What either wish would have to be for the target to be met, or None if the hour is not to blame."""

    def if_met(offers: Offers, limits: Limits) -> Solution | None:
        solution = Programme(offers, limits, roster, other_kw).cheapest()
        change_kw = other_kw + solution.shares @ offers.effects_kw[solution.chosen]
        return solution if replace(forecast, change_kw=change_kw).is_met else None

    if not (later := if_met(every_offer, limits)):
        return None
    wishes, spell = forecast.wishes, forecast.scenario.spell_time
    advice = (
        f"the bands cannot be home by {spell(wishes.home_by_s or 0)} within the rebound limit. "
        f"Within it, they can be home by {spell(-(-last_home_s(every_offer, later) // 900) * 900 + 900)}"
    )
    if wider := if_met(in_time, limits.with_free_rebound(1 if forecast.target_kw.sum() > 0 else -1)):
        needed_kw = wishes.rebound_limit_kw + wider.give * limits.height_kw / 0.85
        needed = format_power(needed_kw, forecast.typical_kw)
        advice += f"; to be home in time takes a --rebound of about {needed}"
    return advice


def likeliest_cause(forecast: Forecast, offers: Offers, limits: Limits, solution: Solution) -> str:
    tracked = forecast.line.tracked
    effects_kw, wanted_kw = offers.effects_kw[:, tracked], forecast.target_kw[tracked]
    if (wanted_kw < np.minimum(effects_kw.min(axis=0), 0) - 1e-6).any():
        return "the target asks for a larger drop than switching every device off gives"
    if (wanted_kw > np.maximum(effects_kw.max(axis=0), 0) + 1e-6).any():
        return "the target asks for a larger rise than switching every device on gives"
    sizes = np.abs(np.where(np.isfinite(limits.high_kw), limits.high_kw, limits.low_kw)) / limits.height_kw
    paid = solution.limit_prices * sizes
    fullest = forecast.scenario.spell_time(int(forecast.line.bounds_s[forecast.in_use.round(2).argmax()]))
    causes = {
        "the target changes faster than this fleet's timers and channel allow": 0.01,
        "the rebound limit leaves no room to give the energy back; raise --rebound": paid[
            limits.purpose == REBOUND
        ].sum(),
        "the ceiling on preparing leaves too little room; raise --prepare-ceiling": paid[
            limits.purpose == PREPARING
        ].sum(),
        f"by {fullest} every cohort is busy or resting; ask for less, or for less long": solution.fleet_price,
        "the cohorts have had their events_per_day; ask for less, or for less long": solution.cap_price,
    }
    return max(causes, key=causes.__getitem__)
