"""The layout of a thermostat's state: at most 48 integers, 192 bytes.

Temperatures are microdegrees Celsius (`_UC`), in which a sensor's 1/16 °C is exact. Times are seconds
since boot (`_S`). Both stay inside the ESP32's small integers, so arithmetic on them never allocates.
"""

from array import array

from safepulse_device.compat import Ints, const

# The owner's wishes
MODE = const(0)
SETPOINT_UC = const(1)
HALF_BAND_UC = const(2)
OPTED_OUT = const(3)

# The installation
COMFORT_UC = const(4)  # how far past the owner's band a command may take the temperature
EVENTS_PER_DAY = const(5)
MIN_OFF_S = const(6)  # lets refrigerant pressures equalise; a compressor stalls against them
MIN_ON_S = const(7)  # lets the oil that a start throws into the lines return
SENSOR_STEP_UC = const(8)  # 0 for an ideal sensor
POSITION = const(9)  # private and random, below command.POSITIONS: the device's place among the cohorts
DITHER = const(10)  # private and random, below DITHERS: decides roundings and the rest after a boot

# The relay
RELAY = const(11)
LOCKED_UNTIL_S = const(12)
IS_LATE = const(13)  # a timer is holding back a switch
DEBT_UC = const(14)  # how much early the next switch comes, to make up for a late one
REPAYS_LEFT = const(15)

# The protocol under way
PHASE = const(16)
FAVOURED = const(17)  # the relay state that the command asks for more of
STARTED_S = const(18)
GIVE_UP_S = const(19)
MARK_UC = const(
    20
)  # SP-1: the stored temperature. SP-2: the leading edge before the shift. Or see scatter.py
TIMER_FROM_S = const(21)
TIMER_LENGTH_S = const(22)

# The band's shift from the owner's
ASKED_SHIFT_UC = const(23)  # before rounding to the sensor's steps
LOW_SHIFT_UC = const(24)
HIGH_SHIFT_UC = const(25)
RETURN_AT_S = const(26)

# The cap on events
EVENTS = const(27)
DAY_ENDS_S = const(28)

# The wake-up promise: see wake.py
WAKE_LOW_UC = const(29)
WAKE_HIGH_UC = const(30)
WAKE_AT_S = const(31)

FIRMWARE_1_FIELDS = const(32)  # all that a 1.0 board has

FIRMWARE = const(32)  # 1 behaves as release 1.0 did; each later rule asks for its own number
WILL_SCATTER = const(33)  # the next switch outside a protocol scatters
LUCK = const(34)  # the last of the device's private random numbers
LAST_OFF_S = const(35)  # how long the last ordinary rest took, or 0 until there has been one
LAST_ON_S = const(36)  # and the last ordinary run. This field is LAST_OFF_S + 1, as its relay state is
RETURN_WITHIN_S = const(37)  # after a ramp, the time that its return may take. Otherwise 0
OVERSHOOT_UC = const(38)  # how far past the edge the minimum rest has lately carried the home
FROST_UC = const(39)  # a heater runs at or below this, whatever else is asked. 0 for no such floor

FIRMWARE_2_FIELDS = const(40)

SKIP_UNTIL_S = const(40)  # the owner has skipped the event that lasts until then. NEVER_S skips the next
SERVED_MODE = const(41)  # what the relay does when it closes: it changes only at the end of a rest

# The schedule: see schedule.py
PLAIN_UC = const(42)  # the set point with no setback
CLOCK_S = const(43)
CHANGE = const(44)  # the one that is being made
ROUTE_S = const(45)  # the time that it may take
ROUTE_STEP = const(46)
ROUTE_STEP_S = const(47)  # when that step is due

FIELDS = const(48)
LATEST_FIRMWARE = const(3)

# Modes. Each is the sign of the temperature's drift while the relay is off.
COOL = const(1)
HEAT = const(-1)
OFF = const(0)

DITHERS = const(1024)
MAX_SENSOR_STEP_UC = const(1_000_000)  # times DITHERS, still a small integer


def new_state(firmware: int = LATEST_FIRMWARE) -> Ints:
    state = array("i", [0] * FIELDS)
    state[FIRMWARE] = firmware
    return state
