"""The records that the kernel works on. Temperatures in them are °C above the group's set point."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.fleet.noise import SHARERS
from safepulse.scenario.faults import MAX_OUTAGES
from safepulse_device import agenda, controller, state

Record = Any  # one element of a structured array
Records = NDArray[np.void]
Table = NDArray[np.int32]

DELAY_QUANTILES = 1024
# The bits of a plant. Without weather the ambient is part of the drive, which saves two operations.
IN_WEATHER, TWO_NODE = 1, 2


def block_dtype(lanes: int) -> np.dtype[np.void]:
    """A block of houses, each field with one value a house."""
    real, whole = (np.float32, lanes), (np.int32, lanes)
    return np.dtype(
        [
            ("temp_c", *real),
            ("sensed_c", *real),  # with the sensor's noise, before its rounding
            ("leak", *real),  # this, keep and the two-node house's four are those of houses.Step
            ("keep", *real),
            ("drive_c", *real),  # what equipment and gains add in one step: drive_on_c or drive_off_c
            ("wake_scale", *real),  # these two put the controller's window at -2 to 2
            ("wake_offset", *real),
            ("noise_key", np.uint32, lanes // SHARERS),
            ("padding", np.int32, -(lanes // SHARERS) % 16),  # to a whole cache line
            ("wake_step", *whole),
            ("chance_key", np.uint32, lanes),
            ("drive_on_c", *real),
            ("drive_off_c", *real),
            ("mass_c", *real),
            ("air_from_mass", *real),
            ("mass_keep", *real),
            ("mass_from_air", *real),
            ("mass_from_drive", *real),
            ("tank_l", *real),
            ("draw_s", *whole),  # the time and number of the next hot-water draw
            ("draw_number", *whole),
            ("power_w", *whole),  # while it is on
            ("is_on", *whole),
            ("position", *whole),  # as in its state, where looking through all devices would be slow
            ("next_broadcast", *whole),  # the first one that the device has not been given
            ("arrival_s", *whole),  # when it will be, or when the last one was
            ("frame_s", *whole),  # the next arrival, or the start of a waiting command
            ("look_s", *whole),  # when the owner next notices an event
            ("overrides", *whole),  # how many events the owner has ended
            ("state", np.int32, (lanes, state.FIELDS)),
            ("agenda", np.int32, (lanes, agenda.FIELDS)),
        ]
    )


def noise_dtype(lanes: int) -> np.dtype[np.void]:
    """One step's noise for a block."""
    return np.dtype([("draws", np.int8, lanes)])


def flow_dtype(lanes: int) -> np.dtype[np.void]:
    """One parts.Flow of a block of houses, with its heat as what it adds to the drive of a step."""
    return np.dtype([(name, np.float32, lanes) for name in ("drive_c", "power_w", "below_c")])


# What a group's houses share
SHARED = np.dtype(
    [
        ("step_s", np.int64),
        ("setpoint_uc", np.int64),
        ("sensor_step_uc", np.int64),
        ("steps_per_s", np.float64),  # reciprocals, as dividing is slow
        ("sensor_steps_per_uc", np.float64),
        ("sensor_step_c", np.float64),
        ("sensor_zero_c", np.float64),  # from where the sensor shows 0 °C
        ("noise_gain_c", np.float32),
        ("sensor_gain_c", np.float32),
        ("plant", np.int8),
        ("draws_are_random", np.bool_),
        ("mains_c", np.float64),
        ("has_schedule", np.bool_),
        ("overrides_per_c_look", np.float64),
        ("is_numbered_by_sending", np.bool_),
        ("loss", np.float64),
        ("offline", np.float64),
        ("delays_s", np.float64, DELAY_QUANTILES),
        ("outages", np.int64),
        ("outage_from_s", np.int64, MAX_OUTAGES),
        ("outage_until_s", np.int64, MAX_OUTAGES),
        ("outage_share", np.float64, MAX_OUTAGES),
    ],
    align=True,
)

# What changes from step to step
INPUT = np.dtype(
    [
        ("noise_key", np.uint32),
        ("sensor_keys", np.uint32, 2),
        ("ambient_c", np.float32),
        ("update", np.int32),  # the row of FACTORS that the flows take from this step on
        ("steps_to_update", np.int32),  # to the next one
    ]
)
NO_UPDATE = -1
FACTORS = np.dtype(
    [("heat", np.float32), ("power", np.float32), ("ambient_c", np.float32), ("is_switched", np.int32)]
)
OUTPUT = np.dtype([("power_change_w", np.int64), ("switches", np.int64)])

# A broadcast is a row of integers: an agenda's entry, then these. The rows are in the order of sending.
SENT_S = agenda.ENTRY_FIELDS
NUMBER = SENT_S + 1  # its place in the order of starting, and its row in a table of outcomes
BROADCAST_FIELDS = NUMBER + 1

OUTCOME_NAMES = controller.OUTCOME_NAMES

NEVER_STEP = 2**31 - 1
