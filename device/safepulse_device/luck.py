"""A device's private random numbers. They follow from its settings, so the emulator draws the same ones."""

from safepulse_device.compat import Ints, const
from safepulse_device.state import DITHER, LUCK, POSITION

_PRIME = const(65_537)
_FACTOR = const(
    10_068
)  # a primitive root, so every value comes once in 65,536 draws; the product stays small


def seed(state: Ints) -> None:
    state[LUCK] = 1 + (state[POSITION] + 64 * state[DITHER]) % (_PRIME - 1)


def draw(state: Ints) -> int:
    """Uniform, below 1,024."""
    state[LUCK] = state[LUCK] * _FACTOR % _PRIME
    return (state[LUCK] - 1) >> 6


def part_of(whole: int, drawn: int) -> int:
    """`drawn` 1,024ths of `whole`, in two pieces that stay small integers."""
    return (whole >> 10) * drawn + ((whole & 1023) * drawn >> 10)
