"""The records that the kernel works on. Temperatures in them are °C above the group's set point."""

import numpy as np

from safepulse_device import command, state


def block_dtype(lanes: int) -> np.dtype[np.void]:
    """A block of houses, each field with one value a house."""
    real, whole = (np.float32, lanes), (np.int32, lanes)
    return np.dtype(
        [
            ("temp_c", *real),
            ("sensed_c", *real),  # with the sensor's noise, before its rounding
            ("leak", *real),  # the share of the gap to the ambient that one step closes
            ("drive_c", *real),  # what the equipment adds in one step: drive_on_c or 0
            ("wake_low_c", *real),
            ("wake_high_c", *real),
            ("noise_key", np.uint32, lanes),
            ("wake_step", *whole),
            ("drive_on_c", *real),
            ("power_w", *whole),
            ("next_broadcast", *whole),  # the first one that the device has not been given
            ("arrival_step", *whole),  # when it will be
            ("state", np.int32, (lanes, state.FIELDS)),
        ]
    )


# What a group's houses share
SHARED = np.dtype(
    [
        ("step_s", np.int64),
        ("setpoint_uc", np.int64),
        ("sensor_step_uc", np.int64),
        ("noise_gain_c", np.float32),
        ("sensor_gain_c", np.float32),
    ],
    align=True,
)

# What changes from step to step
INPUT = np.dtype([("noise_key", np.uint32), ("sensor_key", np.uint32), ("ambient_c", np.float32)])
OUTPUT = np.dtype([("power_change_w", np.int64), ("switches", np.int64)])

# A broadcast is a row of integers: the command's fields, then these.
START_STEP = command.FIELDS
BROADCAST_FIELDS = command.FIELDS + 1

NEVER_STEP = 2**31 - 1
