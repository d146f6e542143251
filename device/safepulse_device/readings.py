"""Which of the sensor's samples to believe. One that jumps waits for the next to bear it out."""

from safepulse_device.compat import const
from safepulse_device.controller import STALE_AFTER_S, TOO_COLD_UC, TOO_HOT_UC

_JUMP_UC = const(250_000)  # four steps of a DS18B20: more than its noise, and than a room moves in 2 s
# A board looks many times a second, but a loop test may skip minutes, in which a room does move.
_UNSEEN_UC_PER_S = const(10_000)
_LONGEST_UNSEEN_S = const(1_000)


class Readings:
    """`believed_uc` dates from `at_s`. The controller decides when that is too old."""

    def __init__(self, setpoint_uc: int, offset_uc: int) -> None:
        # The first sample is judged against the set point, where a reading moves nothing.
        self.believed_uc = self._last_uc = setpoint_uc
        self.at_s = self._sampled_s = -STALE_AFTER_S - 1
        self._offset_uc = offset_uc

    def see(self, sample_uc: int, sampled_s: int, unseen_s: int) -> None:
        """`unseen_s` is the time since the last call. A sample counts once, however often it is shown."""
        is_possible = TOO_COLD_UC < sample_uc < TOO_HOT_UC
        sample_uc = sample_uc + self._offset_uc if is_possible else TOO_COLD_UC
        believed_uc, last_uc = self.believed_uc, self._last_uc
        if sample_uc == last_uc and sampled_s == self._sampled_s:
            return
        self._last_uc, self._sampled_s = sample_uc, sampled_s
        jump_uc = sample_uc - believed_uc
        if is_possible and abs(jump_uc) <= _JUMP_UC + _UNSEEN_UC_PER_S * min(unseen_s, _LONGEST_UNSEEN_S):
            self.believed_uc, self.at_s = sample_uc, sampled_s
        elif last_uc == believed_uc:  # the first doubt must not make the last good reading stale
            self.at_s = min(self.at_s + unseen_s, sampled_s)
        elif not is_possible:
            if last_uc == TOO_COLD_UC:
                self.at_s = sampled_s - STALE_AFTER_S - 1
        elif last_uc != TOO_COLD_UC and (last_uc > believed_uc) == (jump_uc > 0):
            # Two in a row on one side. Either may be wild, so the nearer one counts.
            self.believed_uc = min(sample_uc, last_uc) if jump_uc > 0 else max(sample_uc, last_uc)
            self.at_s = sampled_s
