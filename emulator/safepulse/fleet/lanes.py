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


def scale_and_add(values: Lanes, factor: Lanes | np.float32, others: Lanes) -> Lanes:
    """A processor may fuse the two operations, so the product must be exact, or its rounding not matter."""
    return values * factor + others


def _as_bits(is_set: Lanes) -> int:
    return int.from_bytes(np.packbits(is_set, bitorder="little").tobytes(), "little")


def beyond_two(values: Lanes) -> int:
    """One bit for each lane that is not strictly between -2 and 2."""
    return _as_bits(np.abs(values) >= 2)


def any_beyond_two(values: Lanes) -> bool:
    return beyond_two(values) != 0


def at_most(values: Lanes, limit: int) -> int:
    """One bit for each such lane."""
    return _as_bits(values <= limit)


def read_again() -> None:
    """Keeps a compiler from holding a loop's columns in registers, of which there are too few."""


def least_above(values: Lanes, limit: int) -> int:
    return int(values.min(initial=2**31 - 1, where=values > limit))


def lowest_bit(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def row(table: NDArray[np.int32], index: int) -> Any:
    """A row as the controller wants it: indexing gives plain integers."""
    return table[index].data
