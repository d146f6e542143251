"""PJM's performance scores, as public code that cites its Manual 12 computes them."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safepulse.results.metrics import Floats

SAMPLE_S = 10
_WINDOW = 300 // SAMPLE_S


@dataclass(frozen=True)
class Scores:
    current: float  # since October 2025; the mean over half hours
    earlier: float | None  # the hourly mean of the next three; None under ten minutes, or for a flat signal
    accuracy: float | None
    delay: float | None
    precision: float | None


def _periods(samples: int, length_s: int) -> list[slice]:
    length = length_s // SAMPLE_S
    return [slice(first, first + length) for first in range(0, samples, length)]


def _unit_windows(values: Floats) -> Floats:
    """Each five-minute window, centred and of length 1; all zero where it is flat."""
    windows = sliding_window_view(values, _WINDOW)
    centred = windows - windows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    units: Floats = np.divide(centred, lengths, out=np.zeros_like(centred), where=lengths > 1e-9)
    return units


def _accuracy_and_delay(signal: Floats, response: Floats) -> tuple[Floats, Floats]:
    """For each sample with ten minutes after it. NaN where the signal is flat, and no correlation exists."""
    asked, given = _unit_windows(signal)[:-_WINDOW], _unit_windows(response)
    shifts = np.arange(_WINDOW + 1)
    correlations = np.array(
        [(asked * given[shift : shift + len(asked)]).sum(axis=1) for shift in shifts]
    ).clip(0)
    delays = 1 - shifts / _WINDOW
    best = (correlations + delays[:, None]).argmax(axis=0)
    flat = np.where(asked.any(axis=1), 0, np.nan)
    return correlations[best, np.arange(len(asked))] + flat, delays[best] + flat


def score(signal: Floats, response: Floats) -> Scores:
    """Both are ten-second samples, in units of the assigned capacity."""
    error, size = np.abs(response - signal), np.abs(signal)
    halves = _periods(len(signal), 1800)
    each = [max(0, 1 - error[half].mean() / (0.5 * size[half].mean() + 0.5)) for half in halves]
    current = float(np.average(each, weights=[len(size[half]) for half in halves]))
    if len(signal) < 2 * _WINDOW:
        return Scores(current, None, None, None, None)
    accuracy, delay = _accuracy_and_delay(signal, response)
    hours = [
        (
            np.nanmean(accuracy[hour]),
            np.nanmean(delay[hour]),
            max(0, 1 - error[hour].mean() / size[hour].mean()),
        )
        for hour in _periods(len(accuracy), 3600)
        if np.isfinite(accuracy[hour]).any() and size[hour].any()
    ]
    if not hours:
        return Scores(current, None, None, None, None)
    parts = np.array(hours).mean(axis=0)
    return Scores(current, float(parts.mean()), *map(float, parts))
