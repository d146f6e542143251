"""Operations on all the houses of a block at once, one house a lane.

These are the NumPy versions, which `--engine python` runs. compiled_lanes.py gives Numba the same
operations as vector instructions. Both round every step to float32 alike, so the results are identical.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Lanes = NDArray[Any]


def load(column: Lanes) -> Lanes:
    return column.copy()


def store(column: Lanes, values: Lanes) -> None:
    column[:] = values


def nibble_differences(words: Lanes) -> Lanes:
    """For each byte of each word, its low four bits less its high four."""
    octets = words.astype("<u4").view(np.uint8)
    differences: Lanes = (octets & 15).astype(np.int8) - (octets >> 4).astype(np.int8)
    return differences


def as_floats(values: Lanes) -> Lanes:
    return values.astype(np.float32)


def as_whole(values: Lanes) -> Lanes:
    """Rounded towards zero."""
    return values.astype(np.int32)


def where_above(limits: Lanes, level: np.float32, value: np.float32) -> Lanes:
    """The value in each lane whose limit is above the level, and zero in the others."""
    return np.where(limits > level, value, np.float32(0))


def total(values: Lanes) -> int:
    return int(values.sum())


def scale_and_add(values: Lanes, factor: np.float32, others: Lanes) -> Lanes:
    """Only for products that are exact, so that a processor may fuse the two operations."""
    return values * factor + others


def _as_bits(is_set: Lanes) -> int:
    return int.from_bytes(np.packbits(is_set, bitorder="little").tobytes(), "little")


def outside(values: Lanes, low: Lanes, high: Lanes) -> int:
    """One bit for each lane that is not strictly between its bounds."""
    return _as_bits((values <= low) | (values >= high))


def any_outside(values: Lanes, low: Lanes, high: Lanes) -> bool:
    return outside(values, low, high) != 0


def at_most(values: Lanes, limit: int) -> int:
    """One bit for each such lane."""
    return _as_bits(values <= limit)


def least(values: Lanes) -> int:
    return int(values.min())


def lowest_bit(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def row(table: NDArray[np.int32], index: int) -> Any:
    """A row as the controller wants it: indexing gives plain integers."""
    return table[index].data
