"""Takes a sample's own noise out of a curve, and leaves what the whole fleet would do.

Two halves of the sample show the same signal with different noise. At each scale of time and each moment,
a swing is kept as far as it stands out from the difference between them. So edges and echoes stay sharp.
"""

import numpy as np

from safepulse.results.metrics import Floats

_SCALES_S = (60, 180, 540, 1620, 4860)  # what is slower than the last is always kept
_JUDGED_OVER = 7  # times a scale
_DOUBT = 1.5  # times the noise, whose own estimate is rough


def _means(values: Floats, width: int) -> Floats:
    """Moving, along the last axis. Near an end they are of fewer values."""
    count = values.shape[-1]
    sums = np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, axis=-1)], axis=-1)
    low, high = (np.clip(np.arange(count) + by, 0, count) for by in (-(width // 2), width // 2 + 1))
    means: Floats = (sums[..., high] - sums[..., low]) / (high - low)
    return means


def denoised(halves: Floats, step_s: int) -> Floats:
    """The sum of two halves [2, ..., step] of equal size, without its noise."""
    rest = np.stack([halves[0] + halves[1], halves[0] - halves[1]])
    whole, kept = rest[0], np.zeros_like(rest[0])
    for scale_s in _SCALES_S:
        smooth = _means(rest, scale_s // step_s)
        swings, rest = rest - smooth, smooth
        seen, noise = _means(swings**2, _JUDGED_OVER * scale_s // step_s)
        kept += swings[0] * np.clip(1 - _DOUBT * noise / np.maximum(seen, 1e-12), 0, 1)
    found: Floats = kept + rest[0]
    found += (whole - found).mean(axis=-1, keepdims=True)  # the energy is as measured
    return found
