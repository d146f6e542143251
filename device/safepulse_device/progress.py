"""Whether running equipment is losing the room. docs/explanation/protection.md has the measurements."""

from safepulse_device.compat import const
from safepulse_device.controller import TOO_HOT_UC

_FAR_UC = const(8_000_000)  # more than equipment with no margin loses on its design day
_GAIN_UC = const(1_000_000)  # over a sensor's noise, and a few minutes' work for a tank after a bath
_PATIENCE_S = const(3_600)  # longer than a tap runs or a door stands open

# Fields. Temperatures have the sign that makes more worse.
_BEST_UC = const(0)  # of this run
_WORST_UC = const(1)  # since the last gain
_GAINED_S = const(2)
IS_LOSING = const(3)


def new_progress() -> list[int]:
    return [TOO_HOT_UC, 0, 0, 0]


def forget_room(progress: list[int]) -> None:
    progress[_BEST_UC] = TOO_HOT_UC


def follow_room(progress: list[int], now_s: int, worse_uc: int, is_wanted: int) -> None:
    """`worse_uc` is a good reading, negated for a heater. A run lasts while the equipment `is_wanted`."""
    if worse_uc < progress[_BEST_UC] or not is_wanted:
        progress[_BEST_UC] = worse_uc
    lost_uc = worse_uc - progress[_BEST_UC]
    if lost_uc < _FAR_UC or worse_uc <= progress[_WORST_UC] - _GAIN_UC:
        progress[_WORST_UC] = worse_uc
        progress[_GAINED_S] = now_s
        if lost_uc < _FAR_UC // 2:  # a little sun must not clear the report of a dead heater
            progress[IS_LOSING] = 0
    elif worse_uc > progress[_WORST_UC]:
        progress[_WORST_UC] = worse_uc
    if now_s - progress[_GAINED_S] >= _PATIENCE_S:
        progress[IS_LOSING] = 1
