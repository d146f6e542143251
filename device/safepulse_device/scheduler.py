"""A board's schedule, with its clock and the owner's change by hand. Loaded only if there is a schedule."""

from safepulse_device import schedule
from safepulse_device.state import CHANGE, CLOCK_S, PLAIN_UC, SETPOINT_UC

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from safepulse_device.compat import Ints


class Scheduler:
    """`held` is None, or a set point by hand with its minute of Unix time, which is 0 without a clock."""

    def __init__(
        self, settings: "dict[str, Any]", state: "Ints", held: "Any", save: "Callable[[str, Any], None]"
    ) -> None:
        from safepulse_device.timetable import new_timetable

        self._table = new_timetable(
            settings["schedule"],
            settings.get("weekend_schedule"),
            settings["recovery_s"],
            settings["clock_rule"],
        )
        self._state, self._held, self._save = state, held, save
        self._boot_unix_s: int | None = None
        self._held_change = 0

    def begin(self, mode: int, plain_uc: int) -> int:
        """At the boot, and between heating and cooling. Returns the set point until the next `follow`."""
        if self._table[schedule.SIGN]:
            self._hold(None)
        self._table[schedule.SIGN] = mode
        self._state[PLAIN_UC] = plain_uc
        self._boot_unix_s = None
        return int(self._held[0]) if self._held else plain_uc

    def _hold(self, held: "list[int] | None") -> None:
        self._held = held
        self._save("held", held)

    def hold(self, now_s: int) -> None:
        """The owner has just set the set point."""
        state, minute = self._state, 0
        if self._boot_unix_s:
            minute = self._table[schedule.ZERO_MINUTE] + (now_s - state[CLOCK_S]) // 60
            schedule.resume(state, self._table, now_s)
            self._held_change = state[CHANGE]
        self._hold([state[SETPOINT_UC], minute])

    def follow(self, now_s: int, boot_unix_s: int | None) -> None:
        """Allocates only when the clock has been set, and to save the end of a hold."""
        state, table = self._state, self._table
        if not boot_unix_s:
            return
        setpoint_uc = state[SETPOINT_UC]
        if boot_unix_s != self._boot_unix_s:  # lives through the last days again, by the new clock
            zero_minute, state[CLOCK_S] = boot_unix_s // 60, -(boot_unix_s % 60)  # may run out of memory
            table[schedule.ZERO_MINUTE], self._boot_unix_s = zero_minute, boot_unix_s
            from_s = now_s - schedule.LOOK_BACK_S
            if self._held:
                setpoint_uc = self._held[0]
                held_s = (self._held[1] - zero_minute) * 60 + state[CLOCK_S]
                if not self._held[1] or held_s > now_s:
                    self.hold(now_s)
                    held_s = now_s
                from_s = max(from_s, held_s)
            schedule.resume(state, table, from_s)
            self._held_change = state[CHANGE]
        schedule.follow(state, table, now_s, setpoint_uc)
        if self._held and state[CHANGE] != self._held_change:
            self._hold(None)

    def next_change(self, now_s: int) -> int:
        """Its number, or 0 without a clock."""
        change = self._state[CHANGE] if self._boot_unix_s else 0
        if change and schedule.change_s(self._state, self._table, change) <= now_s:
            return schedule.following(self._table, change)
        return change

    def add_to(self, status: "dict[str, Any]", now_s: int) -> None:
        state, table, change = self._state, self._table, self.next_change(now_s)
        if change:
            status["next_change_in_s"] = schedule.change_s(state, table, change) - now_s
            status["next_change_setpoint_c"] = schedule.goal_uc(state, table, change) / 1e6
