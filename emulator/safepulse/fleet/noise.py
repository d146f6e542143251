"""Counter-based randomness: every number is a function of the seed, the device and the step alone."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.lanes import Lanes, nibble_differences

# One hash gives a step's noise to this many neighbouring devices, a byte each.
SHARERS = 4
# The difference of a byte's two halves is triangular, and a few steps' sum is close to a Gaussian.
_TRIANGLE_VARIANCE = 2 * (16**2 - 1) / 12

# Streams: independent uses of one seed
DEVICE_KEYS, HOUSE_NOISE, HOUSES, SENSOR_NOISE, OFFLINE, LOSS, DELAY, OUTAGE = range(8)
COARSE_NOISE, DRAW_GAP, DRAW_SIZE, SHARED_KEYS, OVERRIDE, LOOK = range(8, 14)


def triangle(shared_keys: Lanes, step_key: np.uint32) -> Lanes:
    """SHARERS draws a key. Both keys are hashes already, so two multiplications are enough to mix them."""
    mixed: Lanes = (shared_keys ^ step_key) * 0x7FEB352D
    mixed = (mixed ^ (mixed >> 15)) * 0x846CA68B
    mixed = mixed ^ (mixed >> 16)  # without this, devices whose keys differ only in high bits are correlated
    return nibble_differences(mixed)


def gain(deviation: float, draws: int = 1) -> float:
    """What gives a sum of triangles this deviation. With 18 bits, its float32 products are exact."""
    mantissa, exponent = math.frexp(deviation / math.sqrt(draws * _TRIANGLE_VARIANCE))
    return math.ldexp(round(mantissa * 2**18), exponent - 18)


def _scramble(value: int) -> int:
    value = ((value ^ (value >> 16)) * 0x7FEB352D) & 0xFFFFFFFF
    value = ((value ^ (value >> 15)) * 0x846CA68B) & 0xFFFFFFFF
    return value ^ (value >> 16)


def chance(device_key: int, stream: int, counter: int) -> float:
    """Uniform in [0, 1), for a device's rare events."""
    return _scramble(device_key ^ _scramble((counter * 64 + stream) & 0xFFFFFFFF)) / 2**32


@functools.lru_cache(maxsize=64)
def _salts(seed: int, stream: int) -> NDArray[np.uint32]:
    return np.random.SeedSequence([seed, stream]).generate_state(2).astype(np.uint32)


def keys(seed: int, stream: int, first: int, count: int) -> NDArray[np.uint32]:
    """Well-mixed keys for a range of counters. The map is one-to-one, so no two devices share a key."""
    values: Lanes = np.arange(first, first + count, dtype=np.int64).astype(np.uint32)
    for salt in _salts(seed, stream):
        values += salt
        values = (values ^ (values >> 16)) * np.uint32(0x7FEB352D)
        values = (values ^ (values >> 15)) * np.uint32(0x846CA68B)
        values ^= values >> 16
    return values


class Draws:
    """Random numbers for a range of a group's devices: the same for a device whichever range it is in."""

    def __init__(self, seed: int, group_index: int, first: int, count: int) -> None:
        self._entropy = [seed, HOUSES, group_index]
        self.first, self.count = first, count

    def uniform(self, purpose: str) -> NDArray[np.float64]:
        """In [0, 1). Each purpose has a stream of its own, so a new one leaves the others unchanged."""
        generator = np.random.PCG64([*self._entropy, int.from_bytes(purpose.encode(), "little")])
        generator.advance(self.first)
        return np.random.Generator(generator).random(self.count)

    def exponential(self, purpose: str) -> NDArray[np.float64]:
        return -np.log(1 - self.uniform(purpose))

    def normal(self, purpose: str) -> NDArray[np.float64]:
        angle = (2 * np.pi * self.uniform(purpose + " angle")).astype(np.float32)
        radius = np.sqrt(2 * self.exponential(purpose))
        return np.asarray(radius * np.cos(angle))

    def lognormal(self, purpose: str, mean: float, spread: float) -> NDArray[np.float64]:
        """With this mean, and a standard deviation of `spread` times it."""
        variance = math.log1p(spread**2)
        return mean * np.exp(math.sqrt(variance) * self.normal(purpose) - variance / 2)
