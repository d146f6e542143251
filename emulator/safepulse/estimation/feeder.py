"""An estimate from a feeder's power around a weak probe: the fleet whose emulated response fits it best.

The record's noise is mostly the fleet's own, and is strongly correlated in time. It is modelled as an
autoregression and whitened, or the fit would trust slow wiggles. Even so, some of that noise swings at the
fleet's own cycle, just as the response does. So the error bars come from the fitted fleet's emulated noise,
and from the chance of how many devices each command finds in its cohort.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safepulse.estimation.fleet_model import Estimate, Figure, assumed, measure_cycle, with_cycle
from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.totals import start_totals
from safepulse.fleet.workers import Workers
from safepulse.planning.responses import Trial, in_long_steps, measure_responses
from safepulse.results.metrics import Floats, interval_means
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.errors import InputError

_BEFORE_S, _AFTER_S, _LEAST_AFTER_S = 2 * 3600, 3 * 3600, 1800
_TREND_DEGREE = 4
_STRETCH = 30  # rows
_MEMORY = 4  # the autoregression's order
_GRID = list(itertools.product((0.15, 0.28, 0.42, 0.58, 0.72, 0.85), 60 * np.geomspace(12, 150, 10)))
_FITTING_DEVICE_STEPS = (4e8, 8e8, 1.6e9)  # for each run, in each round
# The parameters: log odds of the duty, log cycle time, log of a factor on spread and noise, log deadband
_NUDGES = np.array([0.2, 0.08, 0.3, 0.15])
_PRIOR_DEVIATIONS = np.array([10, 10, 0.5, 0.7])
_NOISE_DEVICES, _NOISE_S = 512, 20 * 86_400
_LEAST_SIGNIFICANCE = 5
_USEFUL_ERROR = 0.08
# Spread and noise are fitted as one factor. A fleet that mixes them otherwise moves the cycle by about this.
_CYCLE_MODEL_ERROR = 0.015


@dataclass(frozen=True)
class _Fit:
    """Everything but the parameters."""

    template: Scenario
    probe: Sequence[Command]
    from_s: int
    interval_s: int
    power_kw: Floats  # the record's interval means
    workers: Workers

    def fleet(self, parameters: Floats, **keys: float) -> Scenario:
        group, (odds, cycle_s, scatter, *band_c) = self.template.groups[0], np.exp(parameters)
        keys["spread"] = round(min(group.spread * scatter, 0.5), 4)
        keys["noise_c_per_sqrt_min"] = round(min(group.noise_c_per_sqrt_min * scatter, 1), 4)
        if band_c:
            keys["deadband_c"] = round(float(np.clip(band_c[0], 0.05, 15)), 3)
        return with_cycle(self.template, odds / (1 + odds), cycle_s, **keys)

    def response(self, parameters: Floats, device_steps: float) -> Floats:
        """To the probe, as a share of the fleet's rated power."""
        return np.asarray(self.responses(parameters, device_steps).sum(axis=0))

    def responses(self, parameters: Floats, device_steps: float) -> Floats:
        """The same, with a row for each command."""
        fleet, until_s = self.fleet(parameters), self.from_s + len(self.power_kw) * self.interval_s
        kinds = [command.model_copy(update={"at_s": 0, "cohort": (0.0, 1.0)}) for command in self.probe]
        trials = [Trial(kind, until_s - self.probe[0].at_s) for kind in dict.fromkeys(kinds)]
        responses = measure_responses(fleet, trials, [0], device_steps, self.workers)
        by_kind = {trial.command: found.change_kw[0] for trial, found in zip(trials, responses, strict=True)}
        change_kw = np.zeros((len(kinds), -(-(until_s - self.from_s) // fleet.step_s) + 1))
        for own_kw, command, kind in zip(change_kw, self.probe, kinds, strict=True):
            later_kw = own_kw[(command.at_s - self.from_s) // fleet.step_s :][: len(by_kind[kind])]
            later_kw += (command.cohort[1] - command.cohort[0]) * by_kind[kind][: len(later_kw)]
        rated_kw = fleet.devices * fleet.groups[0].thermal_kw / fleet.groups[0].cop
        span = fleet.step_s, 0, until_s - self.from_s, self.interval_s
        return np.array([interval_means(own_kw / rated_kw, *span) for own_kw in change_kw])

    def noise(self, parameters: Floats) -> Floats:
        """A long record of this fleet left alone. Devices are independent, so a few show its shape."""
        fleet = in_long_steps(self.fleet(parameters))
        length_s = _NOISE_S // fleet.step_s * fleet.step_s
        fleet = fleet.replace(devices=_NOISE_DEVICES, duration=f"{length_s}s")
        totals = start_totals(fleet, [fleet.devices], NO_BROADCASTS, "compiled", self.workers)
        self.workers.finish()
        power_w = totals.power_w[0] - totals.power_w.mean()
        return interval_means(power_w, fleet.step_s, 0, length_s, self.interval_s)

    def regress(
        self,
        columns: Sequence[Floats],
        prior: Floats | None = None,
        noise: Floats | None = None,
        chances_kw: Sequence[Floats] = (),
    ) -> tuple[Floats, Floats, float]:
        """The columns' coefficients and covariance, and the whitened error. Other loads are a slow trend.

        `prior` has rows that add (row[:-1] @ coefficients - row[-1])² to the cost, in standard deviations.
        With `noise`, the covariance is that of this same fit on each stretch of it, at the record's level.
        Each of `chances_kw` is one standard deviation of something else that may have moved the record.
        """
        trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(self.power_kw)), _TREND_DEGREE)
        table = np.column_stack([*columns, trend, self.power_kw])
        memory = np.array([0] * (_MEMORY - 1) + [0.9])
        for _ in range(4):
            windows = sliding_window_view(table, _MEMORY + 1, axis=0)
            white = windows[..., -1] - windows[..., :-1] @ memory
            found = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
            error_kw = max(float((white[:, -1] - white[:, :-1] @ found).std(ddof=len(found))), 1e-9)
            left = sliding_window_view(table[:, -1] - table[:, :-1] @ found, _MEMORY + 1)
            memory = np.linalg.lstsq(left[:, :-1], left[:, -1])[0]
        white = white / error_kw
        if prior is not None:
            white = np.vstack([white, np.insert(prior, [len(columns)] * trend.shape[1], 0, axis=1)])
        inverse = np.linalg.pinv(white[:, :-1])[: len(columns)]
        covariance = inverse @ inverse.T
        if noise is not None:
            noise, *chances = (
                np.convolve(each, [1, *-memory[::-1]], "valid") for each in (noise, *chances_kw)
            )
            weights = inverse[:, : len(windows)]
            misses = np.array([np.correlate(noise / noise.std(), row) for row in weights])
            covariance += np.cov(misses) - weights @ weights.T
            moves = weights @ np.transpose(chances) / error_kw
            covariance += moves @ moves.T
        return inverse @ white[:, -1], covariance, error_kw


def _prepare(
    time_s: Floats, power_kw: Floats, probe: Sequence[Command], template: Scenario, workers: Workers
) -> _Fit:
    if not probe or any(command.protocol == "cancel" for command in probe):
        raise InputError("--probe: needs the commands that were sent, and no cancel among them")
    spacing_s = max(1, round(float(np.median(np.diff(time_s))))) if len(time_s) > 1 else 1
    interval_s, probe_s = spacing_s * -(-60 // spacing_s), probe[0].at_s
    if interval_s > 300:
        raise InputError(f"the record has a row every {spacing_s} s; it needs one at least every 5 minutes")
    before = int(min(_BEFORE_S, probe_s - time_s[0]) // interval_s)
    until_s = min(int(time_s[-1]) + spacing_s, probe[-1].at_s + _AFTER_S)
    after_s = max(_LEAST_AFTER_S, 20 * interval_s)
    if before <= _MEMORY or until_s < probe[-1].at_s + after_s:
        raise InputError(
            f"the record runs from {time_s[0]:.0f} s to {time_s[-1]:.0f} s; with a row every {spacing_s} s, "
            f"it must run from {probe_s - (_MEMORY + 1) * interval_s} s, before the probe's first command, "
            f"to {probe[-1].at_s + after_s} s, after its last"
        )
    from_s = probe_s - before * interval_s
    each_second_kw = power_kw[np.searchsorted(time_s, np.arange(from_s, until_s), "right") - 1]
    means_kw = interval_means(each_second_kw, 1, 0, until_s - from_s, interval_s)
    return _Fit(template, probe, from_s, interval_s, means_kw, workers)


def _device_kw_from_flicker(time_s: Floats, power_kw: Floats, rated_kw: float, cycle_s: float) -> Figure:
    """Each switch moves the feeder by one device's power, so few large devices flicker more than many small.

    Meter noise adds twice its variance to a difference and takes it once from the covariance of neighbours.
    """
    spacing_s, moves_kw = float(np.median(np.diff(time_s))), np.diff(power_kw)
    if spacing_s > cycle_s / 200:
        raise InputError(
            f"a row every {spacing_s:g} s is too coarse to show one device's power; give --device-kw"
        )
    # Against each short stretch's own mean, so that neither the probe nor other loads' trend counts.
    stretches_kw = moves_kw[: len(moves_kw) // _STRETCH * _STRETCH].reshape(-1, _STRETCH)
    stretches_kw = stretches_kw - stretches_kw.mean(axis=1, keepdims=True)
    peaks_kw = np.abs(stretches_kw).max(axis=1)
    calm_kw = stretches_kw[peaks_kw <= 3 * np.median(peaks_kw)]  # without the probe's edges
    neighbours_kw2 = (calm_kw[:, 1:] * calm_kw[:, :-1]).mean(axis=1)
    terms_kw2 = ((calm_kw**2).mean(axis=1) + 2 * neighbours_kw2) / (
        1 - 3 / _STRETCH
    )  # the mean's removal took 3
    per_kw2 = cycle_s / (2 * spacing_s * rated_kw)
    found = Figure(terms_kw2.mean() * per_kw2, terms_kw2.std() / np.sqrt(len(terms_kw2)) * per_kw2)
    if not found.value > _LEAST_SIGNIFICANCE * found.deviation:
        raise InputError("the record is too noisy to show one device's power; give --device-kw")
    return found


def estimate_from_feeder(
    time_s: Floats,
    power_kw: Floats,
    probe: Sequence[Command],
    device_kw: float | None,
    template: Scenario,
    workers: Workers,
) -> Estimate:
    """The probe's times are on the record's clock. Its commands must go to rested cohorts."""
    fit = _prepare(time_s, power_kw, sorted(probe, key=lambda command: command.at_s), template, workers)
    # Only a shift in degrees tells how wide the band is.
    rest = [0, np.log(template.groups[0].deadband_c)] if any(command.shift_c for command in probe) else [0]
    guesses = [np.array([np.log(duty / (1 - duty)), np.log(cycle_s), *rest]) for duty, cycle_s in _GRID]
    notes = []
    if len({command.direction for command in probe}) == 1:
        is_mostly_on = measure_cycle(template, workers)[0] > 0.5
        guesses = [guess for guess in guesses if (guess[0] > 0) == is_mostly_on]
        notes.append(
            "A probe in one direction cannot tell a duty from 100% less that duty. This assumes "
            f"that devices are mostly {'on' if is_mostly_on else 'off'}, as in --like; probe both ways."
        )
    parameters = expected = min(guesses, key=lambda guess: fit.regress([fit.response(guess, 0)])[2])
    nudges, deviations = _NUDGES[: len(parameters)], _PRIOR_DEVIATIONS[: len(parameters)]

    for device_steps in _FITTING_DEVICE_STEPS:  # Gauss-Newton
        sides = [
            [fit.response(parameters + way * nudge, device_steps) for way in (1, -1)]
            for nudge in np.diag(nudges)
        ]
        responses = fit.responses(parameters, 2 * device_steps)
        response = responses.sum(axis=0)
        (rated_kw,), ((variance_kw2,),), _ = fit.regress([response])
        if not rated_kw > _LEAST_SIGNIFICANCE * np.sqrt(variance_kw2):
            raise InputError(
                "the record shows no response to the probe; check the probe's time, or use a larger cohort"
            )
        slopes = [(up - down) / (2 * nudge) for (up, down), nudge in zip(sides, nudges, strict=True)]
        prior = np.column_stack(
            [np.zeros(len(nudges)), np.diag(1 / deviations), (expected - parameters) / deviations]
        )
        columns = [rated_kw * column for column in (response, *slopes)]
        found = fit.regress(columns, prior)[0]
        parameters = parameters + found[1:].clip(-3 * nudges, 3 * nudges)
    rated_kw *= found[0]

    duty, cycle_s = measure_cycle(fit.fleet(parameters), workers)
    flicker = None
    if device_kw is None:
        flicker = _device_kw_from_flicker(time_s, power_kw, rated_kw, cycle_s)
        device_kw = flicker.value / (1 + fit.fleet(parameters).groups[0].spread ** 2)
        notes.append(
            f"One device draws {device_kw:.3g} kW, judging by the record's flicker. That holds only if the "
            "feeder's other loads are smooth; otherwise give --device-kw."
        )
    devices = rated_kw / device_kw
    # How many of a cohort are there to answer is a matter of chance, and scales its whole response.
    answering = [
        devices * np.ptp(command.cohort) * (duty if command.direction == "down" else 1 - duty)
        for command in fit.probe
    ]
    chances_kw = list(rated_kw * responses / np.sqrt(np.maximum(answering, 1))[:, None])
    covariance = fit.regress(columns, prior, fit.noise(parameters), chances_kw)[1]
    covariance[2, 2] += _CYCLE_MODEL_ERROR**2
    size_error, odds_error, cycle_error = np.sqrt(np.diag(covariance))[:3]
    if flicker:
        weights = np.array([2, 0, -1])  # size goes as rated power squared over the cycle time
        size_error = np.sqrt(
            weights @ covariance[:3, :3] @ weights + (flicker.deviation / flicker.value) ** 2
        )
    if max(size_error, (1 - duty) * odds_error, cycle_error) > _USEFUL_ERROR:
        notes.append(
            "This probe says too little to plan on. Send SP-1 down and SP-1 up, each to 5% of the fleet."
        )
    thermal_kw = round(device_kw * template.groups[0].cop, 4)
    scenario = fit.fleet(parameters, devices=max(1, round(devices)), thermal_kw=thermal_kw)
    notes.append(
        assumed(scenario, "ambient_c", "setpoint_c", *["deadband_c"] * (len(rest) == 1), "min_off", "min_on")
    )
    return Estimate(
        Figure(devices, devices * size_error),
        Figure(duty, duty * (1 - duty) * odds_error),
        Figure(cycle_s, cycle_s * cycle_error),
        scenario,
        tuple(notes),
    )
