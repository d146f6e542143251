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


def signed_byte_sum(words: Lanes) -> Lanes:
    """The sum of each word's four bytes, less its mean of 510, as a float."""
    pairs = (words & 0x00FF00FF) + ((words >> 8) & 0x00FF00FF)
    sums: Lanes = ((pairs + (pairs >> 16)) & 0xFFFF).astype(np.float32) - np.float32(510)
    return sums


def outside_or_due(values: Lanes, low: Lanes, high: Lanes, deadlines: Lanes, now: int) -> int:
    """One bit for each lane that is not strictly between its bounds, or whose deadline has come."""
    is_set = (values <= low) | (values >= high) | (deadlines <= now)
    return int.from_bytes(np.packbits(is_set, bitorder="little").tobytes(), "little")


def lowest_bit(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def row(table: NDArray[np.int32], index: int) -> Any:
    """A row as the controller wants it: indexing gives plain integers."""
    return table[index].data
