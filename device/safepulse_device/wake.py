"""The wake-up promise: until a reading or the time leaves the window in the state, a tick changes nothing.

The controller looks at the temperature and the time only through `reached` and `due`. Each narrows the
window to where its answer stays the same, so the promise holds by construction.
"""

from safepulse_device.compat import Ints, const
from safepulse_device.state import WAKE_AT_S, WAKE_HIGH_UC, WAKE_LOW_UC

NEVER_S = const(0x3FFF_FFFF)  # the largest small integer: 34 years after boot


def open_window(state: Ints, low_uc: int, high_uc: int) -> None:
    """Quiet while low_uc < reading < high_uc and now < WAKE_AT_S."""
    state[WAKE_LOW_UC] = low_uc
    state[WAKE_HIGH_UC] = high_uc
    state[WAKE_AT_S] = NEVER_S


def wake_now(state: Ints) -> None:
    state[WAKE_AT_S] = -NEVER_S


def reached(state: Ints, reading_uc: int, limit_uc: int, drift: int) -> bool:
    """Whether a temperature moving up (drift 1) or down (drift -1) has come to the limit."""
    split_uc = limit_uc if drift > 0 else limit_uc + 1
    if reading_uc >= split_uc:
        state[WAKE_LOW_UC] = max(state[WAKE_LOW_UC], split_uc - 1)
        return drift > 0
    state[WAKE_HIGH_UC] = min(state[WAKE_HIGH_UC], split_uc)
    return drift < 0


def await_reading(state: Ints, limit_uc: int, drift: int) -> None:
    """As `reached` does, for a limit that is known to lie ahead."""
    field = WAKE_LOW_UC + (drift > 0)  # or WAKE_HIGH_UC, with no branch for a processor to mispredict
    state[field] = drift * min(drift * limit_uc, drift * state[field])


def due(state: Ints, now_s: int, at_s: int) -> bool:
    if now_s >= at_s:
        return True
    state[WAKE_AT_S] = min(state[WAKE_AT_S], at_s)
    return False
