"""One day's load as a weighted sum of other days', and how far such a sum misses on days that are known.

The weights are those of a Gaussian process over days. How much each kind of likeness counts is not fitted
but averaged over, by its evidence. A held-out day has a closed form, so it takes no part even in that.
"""

import math
from itertools import product

import numpy as np

from safepulse.tables.numbers import Floats

LEVEL = 0.9
# Variances, as multiples of the noise's
_STRENGTHS, _DRIFTS, _WEEKENDS, _CONSTANT = (3, 30, 300, 3000), (0, 3), (1, 30), 1e4
_DRIFT_DAYS = 10
_BEND = 0.1  # the share of a likeness that is not a straight line, as where heating gives way to cooling
_FAULT = 6  # times the median error: a metering fault, or an event that nobody named


def _likeness(features: Floats) -> Floats:
    """Between each two days. The columns share a unit, so they share a scale."""
    if not features.size:
        return np.zeros((len(features), len(features)))
    centred = features - features.mean(axis=0)
    centred /= np.sqrt(np.mean(centred**2) * features.shape[1]) or 1
    products = centred @ centred.T
    squares = np.diag(products)
    found: Floats = products + _BEND * np.exp(products - (squares[:, None] + squares) / 2)
    return found


def covariances(days: Floats, is_weekend: Floats, earlier_kw: Floats, outdoor_c: Floats) -> Floats:
    """A matrix for each guess at what makes days alike. Each argument has a row for each day."""
    load, weather = _likeness(earlier_kw), _likeness(outdoor_c)
    season = np.exp(-np.abs(days[:, None] - days) / _DRIFT_DAYS)
    kind, noise = is_weekend[:, None] == is_weekend, np.eye(len(days))
    guesses = product(_STRENGTHS, _STRENGTHS if outdoor_c.size else [0], _DRIFTS, _WEEKENDS)
    return np.array(
        [_CONSTANT + a * load + b * weather + c * season + d * kind + noise for a, b, c, d in guesses]
    )


def _shares(log_evidence: Floats) -> Floats:
    odds = np.exp(log_evidence - log_evidence.max(axis=0))
    shares: Floats = odds / odds.sum(axis=0)
    return shares


def _fit(guesses: Floats, known_kw: Floats) -> tuple[Floats, float, Floats]:
    """The weights for day 0, its deviation, and each known day's error, in deviations, when held out."""
    count, centred_kw = len(known_kw), known_kw - known_kw.mean()
    least = 1e-12 * (np.mean(known_kw**2) + 1)  # a made-up meter may have no noise at all
    among, with_first = guesses[:, 1:, 1:], guesses[:, 1:, 0]
    inverse, log_det = np.linalg.inv(among), np.linalg.slogdet(among)[1]
    pulls, precisions = inverse @ centred_kw, np.einsum("gii->gi", inverse)
    misfit = np.maximum(pulls @ centred_kw, least)

    weights = np.einsum("gij,gj->gi", inverse, with_first)
    shares, means_kw = _shares(-(log_det + (count - 1) * np.log(misfit)) / 2), weights @ centred_kw
    variances = misfit / (count - 1) * (guesses[:, 0, 0] - np.sum(weights * with_first, axis=1))
    deviation_kw = math.sqrt(shares @ (variances + (means_kw - shares @ means_kw) ** 2))
    mixed = shares @ weights

    errors_kw = pulls / precisions
    misfits = np.maximum(misfit[:, None] - pulls * errors_kw, least)
    shares = _shares(-(log_det[:, None] + np.log(precisions) + (count - 2) * np.log(misfits)) / 2)
    error_kw = np.sum(shares * errors_kw, axis=0)
    variances = np.sum(shares * (misfits / (count - 2) / precisions + (errors_kw - error_kw) ** 2), axis=0)
    return mixed + (1 - mixed.sum()) / count, deviation_kw, error_kw / np.sqrt(variances)


def weigh(guesses: Floats, known_kw: Floats) -> tuple[Floats, float]:
    """The weights of days 1 onwards that give day 0, and half the width of the 90% range in kW."""
    weights, deviation_kw, errors = _fit(guesses, known_kw)
    count, sizes = len(errors), np.abs(errors)
    worst = np.argsort(-sizes)[: count // 10]
    faults = worst[sizes[worst] > _FAULT * np.median(sizes)]
    if len(faults):  # they leave the fit, but still count as misses below
        sound = np.delete(np.arange(count), faults)
        rows = np.append(0, sound + 1)
        weights = np.zeros(count)
        weights[sound], deviation_kw, errors = _fit(guesses[:, rows][:, :, rows], known_kw[sound])
    # The rank holds for errors of any shape, but is coarse with few days. There Student's t guards it.
    rank = min(math.ceil(LEVEL * (count + 1)), len(errors))
    student = 1.645 + 1.52 / len(errors) + 1.42 / len(errors) ** 2
    reach = max(np.sort(np.abs(errors))[rank - 1], student * math.sqrt(np.mean(errors**2)))
    return weights, float(reach * deviation_kw)
