"""A command, as the controller takes it: a fixed array of integers. Frames carry these numbers."""

from array import array

from safepulse_device.compat import Ints, const

# Fields
PROTOCOL = const(0)
DIRECTION = const(1)
COHORT_LOW = const(2)  # addresses the positions COHORT_LOW <= position < COHORT_HIGH
COHORT_HIGH = const(3)
WIDTH_S = const(4)  # or, in a ramp, the time within which the shift is complete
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
RAMP = const(7)
PROTOCOL_NAMES = ("cancel", "sp1", "sp2", "sp3", "hybrid", "naive-switch", "naive-shift", "ramp")
SCATTERED = const(256)  # added to the protocol's number, in a command that asks for scattering

# A protocol's traits. The frame's checks, the scenario's keys and the dashboard's form all follow from them.
TAKES_DIRECTION = const(1)
TAKES_WIDTH = const(2)
TAKES_SHIFT = const(4)  # and a hold
TAKES_SHARE = const(8)
MAY_SCATTER = const(16)
IS_NAIVE = const(32)  # it puts a fleet in step, so only the emulator obeys it
TAKES_WITHIN = const(64)
FOLLOWS_A_SHIFT = const(128)  # a device that is in the middle of a shift is not too busy for it
NEEDS_FIRMWARE_2 = const(256)
_TRAITS = (
    0,  # cancel
    TAKES_DIRECTION,  # sp1
    TAKES_DIRECTION | TAKES_SHIFT,  # sp2
    TAKES_DIRECTION | TAKES_WIDTH | MAY_SCATTER,  # sp3
    TAKES_DIRECTION | TAKES_SHIFT | TAKES_SHARE,  # hybrid
    TAKES_DIRECTION | TAKES_WIDTH | IS_NAIVE,  # naive-switch
    TAKES_DIRECTION | TAKES_SHIFT | IS_NAIVE,  # naive-shift
    TAKES_DIRECTION | TAKES_SHIFT | TAKES_WITHIN | FOLLOWS_A_SHIFT | NEEDS_FIRMWARE_2,  # ramp
)

# Directions of the power. Each equals the relay state that it favours.
DOWN = const(0)
UP = const(1)
DIRECTION_NAMES = ("down", "up")

POSITIONS = const(65_536)
WHOLE_SHARE = const(10_000)  # POSITIONS * WHOLE_SHARE is still a small integer on the ESP32
MAX_WIDTH_S = const(7_200)
MIN_WITHIN_S = const(600)  # any faster, and a ramp would be the naive shift
MAX_SHIFT_UC = const(10_000_000)  # a water tank can use this much; a home's comfort limit cuts it down
MAX_HOLD_S = const(86_400)


def new_command() -> Ints:
    return array("i", [0] * FIELDS)


def protocol_of(command: Ints) -> int:
    return command[PROTOCOL] & ~SCATTERED


def is_scattered(command: Ints) -> bool:
    return command[PROTOCOL] & SCATTERED != 0


def has(protocol: int, trait: int) -> bool:
    return 0 <= protocol < len(_TRAITS) and _TRAITS[protocol] & trait != 0


def takes_width(protocol: int) -> bool:
    return has(protocol, TAKES_WIDTH)


def takes_shift(protocol: int) -> bool:
    return has(protocol, TAKES_SHIFT)


def needed_firmware(command: Ints) -> int:
    """The oldest firmware that can obey the command. It is also the version of the command's frame."""
    return 2 if is_scattered(command) or has(protocol_of(command), NEEDS_FIRMWARE_2) else 1


def _fits(value: int, is_used: bool, least: int, most: int) -> bool:
    return least <= value <= most if is_used else value == 0


def in_range(command: Ints) -> bool:
    """Whether every field is within its limits, and zero where the protocol has no use for it."""
    protocol = protocol_of(command)
    least_s = MIN_WITHIN_S if has(protocol, TAKES_WITHIN) else 1
    return (
        0 <= protocol < len(_TRAITS)
        and (has(protocol, MAY_SCATTER) or not is_scattered(command))
        and 0 <= command[COHORT_LOW] < command[COHORT_HIGH] <= POSITIONS
        and _fits(command[DIRECTION], has(protocol, TAKES_DIRECTION), DOWN, UP)
        and _fits(command[WIDTH_S], has(protocol, TAKES_WIDTH | TAKES_WITHIN), least_s, MAX_WIDTH_S)
        and _fits(command[SHIFT_UC], takes_shift(protocol), 1, MAX_SHIFT_UC)
        and _fits(command[HOLD_S], takes_shift(protocol), 1, MAX_HOLD_S)
        and _fits(command[SP1_SHARE], has(protocol, TAKES_SHARE), 0, WHOLE_SHARE)
    )


def addresses(command: Ints, position: int) -> bool:
    return command[COHORT_LOW] <= position < command[COHORT_HIGH]


def covers(command: Ints, other: Ints) -> bool:
    """Whether the command addresses the other's whole cohort."""
    return command[COHORT_LOW] <= other[COHORT_LOW] and other[COHORT_HIGH] <= command[COHORT_HIGH]
