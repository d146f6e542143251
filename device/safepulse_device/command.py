"""A command, as the controller takes it: a fixed array of integers. Frames carry these numbers."""

from array import array

from safepulse_device.compat import Ints, const

# Fields
PROTOCOL = const(0)
DIRECTION = const(1)
COHORT_LOW = const(2)  # addresses the positions COHORT_LOW <= position < COHORT_HIGH
COHORT_HIGH = const(3)
WIDTH_S = const(4)
SHIFT_UC = const(5)  # microdegrees Celsius, a positive size
SP1_SHARE = const(6)  # of WHOLE_SHARE
HOLD_S = const(7)
FIELDS = const(8)

# Protocols
CANCEL = const(0)
SP1 = const(1)
SP2 = const(2)
SP3 = const(3)
HYBRID = const(4)
NAIVE_SWITCH = const(5)
NAIVE_SHIFT = const(6)
PROTOCOL_NAMES = ("cancel", "sp1", "sp2", "sp3", "hybrid", "naive-switch", "naive-shift")

# Directions of the power. Each equals the relay state that it favours.
DOWN = const(0)
UP = const(1)
DIRECTION_NAMES = ("down", "up")

POSITIONS = const(65_536)
WHOLE_SHARE = const(10_000)  # POSITIONS * WHOLE_SHARE is still a small integer on the ESP32
MAX_WIDTH_S = const(7_200)
MAX_SHIFT_UC = const(10_000_000)  # a water tank can use this much; a home's comfort limit cuts it down
MAX_HOLD_S = const(86_400)


def new_command() -> Ints:
    return array("i", [0] * FIELDS)


def takes_width(protocol: int) -> bool:
    return protocol in (SP3, NAIVE_SWITCH)


def takes_shift(protocol: int) -> bool:
    """These protocols also take a hold."""
    return protocol in (SP2, HYBRID, NAIVE_SHIFT)


def _fits(value: int, is_used: bool, least: int, most: int) -> bool:
    return least <= value <= most if is_used else value == 0


def in_range(command: Ints) -> bool:
    """Whether every field is within its limits, and zero where the protocol has no use for it."""
    protocol = command[PROTOCOL]
    return (
        CANCEL <= protocol <= NAIVE_SHIFT
        and 0 <= command[COHORT_LOW] < command[COHORT_HIGH] <= POSITIONS
        and _fits(command[DIRECTION], protocol != CANCEL, DOWN, UP)
        and _fits(command[WIDTH_S], takes_width(protocol), 1, MAX_WIDTH_S)
        and _fits(command[SHIFT_UC], takes_shift(protocol), 1, MAX_SHIFT_UC)
        and _fits(command[HOLD_S], takes_shift(protocol), 1, MAX_HOLD_S)
        and _fits(command[SP1_SHARE], protocol == HYBRID, 0, WHOLE_SHARE)
    )


def addresses(command: Ints, position: int) -> bool:
    return command[COHORT_LOW] <= position < command[COHORT_HIGH]
