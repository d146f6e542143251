"""What is safe to promise: a plan for "most", run on fleets and days that differ from its model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safepulse.fleet.workers import Workers
from safepulse.planning.forecast import Forecast, Offer
from safepulse.planning.moves import Curve
from safepulse.planning.responses import in_long_steps
from safepulse.planning.rivals import on_another_day, rivals_of
from safepulse.planning.sample import Sample
from safepulse.scenario.command import Command

FORECAST_ERROR_C = 2
_DEVICE_STEPS = 6e7  # for each fleet: a mean over hours needs few homes
_ONE_IN_TWENTY = 1.645
_NOISE_LASTS_S = 600  # about half a cycle


def with_offer(forecast: Forecast, workers: Workers, earlier: Sequence[Command] = ()) -> Forecast:
    scenario, line = in_long_steps(forecast.scenario), forecast.line
    from_s, until_s = (int(line.bounds_s[end]) for end in (line.tracked.start, line.tracked.stop))
    commands = [command for command in (*earlier, *forecast.commands) if 0 <= command.at_s < until_s]
    first_s = min([from_s, *(command.at_s for command in commands)])
    hours_s = np.linspace(from_s, until_s, max(round((until_s - from_s) / 3600), 1) + 1)
    days = [on_another_day(scenario, sign * FORECAST_ERROR_C) for sign in (1, -1)]
    fleets, sheds_kw = [*rivals_of(scenario), *days], []
    for fleet in fleets:
        with workers.stage(1 / len(fleets)):
            change_kw, _ = Sample(fleet, _DEVICE_STEPS, first_s, until_s, workers).try_out(commands)
        sheds_kw.append(-Curve(np.arange(len(change_kw) + 1) * scenario.step_s, change_kw).means_kw(hours_s))
    means_kw = [*np.mean(sheds_kw, axis=1).tolist(), forecast.height_kw]
    margin_kw = _ONE_IN_TWENTY * forecast.noise_kw * min(_NOISE_LASTS_S / (until_s - from_s), 1) ** 0.5
    offer = Offer(min(means_kw), max(means_kw), max(min(means_kw) - margin_kw, 0), float(np.min(sheds_kw)))
    return replace(forecast, offer=offer)
