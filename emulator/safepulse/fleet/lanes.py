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


def to_float(values: Lanes) -> Lanes:
    return values.astype(np.float32)


def _bits(is_set: NDArray[np.bool_]) -> int:
    return int.from_bytes(np.packbits(is_set, bitorder="little").tobytes(), "little")


def outside(values: Lanes, low: Lanes, high: Lanes) -> int:
    """One bit for each lane that is not strictly between its bounds."""
    return _bits((values <= low) | (values >= high))


def at_most(values: Lanes, limit: int) -> int:
    """One bit for each lane at or below the limit."""
    return _bits(values <= limit)


def smallest(values: Lanes) -> int:
    return int(values.min())


def lowest_bit(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def row(table: NDArray[np.int32], index: int) -> Any:
    """A row as the controller wants it: indexing gives plain integers."""
    return table[index].data
