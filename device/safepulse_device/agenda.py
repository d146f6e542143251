"""Accepted commands that wait for their start, in a fixed number of slots."""

from safepulse_device.command import CANCEL, COHORT_HIGH, COHORT_LOW, FIELDS, PROTOCOL
from safepulse_device.compat import Ints, const

# A slot is a command's fields, then these.
_START = const(8)
_EXPIRES = const(9)
_ORDER = const(10)  # 0 in a free slot


class Agenda:
    """Times may count from any epoch. A board gives its uptime, as Unix time would allocate there."""

    def __init__(self, slots: int) -> None:
        self._slots = [[0] * (_ORDER + 1) for _ in range(slots)]
        self._added = 0

    def __len__(self) -> int:
        return len([slot for slot in self._slots if slot[_ORDER]])

    def add(self, command: Ints, start_unix_s: int, expires_unix_s: int) -> bool:
        """False if there is no room. A cancel takes the place of the command that would start last."""
        slot = max(self._slots, key=lambda old: (not old[_ORDER], old[PROTOCOL] != CANCEL, old[_START]))
        if slot[_ORDER] and command[PROTOCOL] != CANCEL:
            return False
        for field in range(FIELDS):
            slot[field] = command[field]
        self._added += 1
        slot[_START], slot[_EXPIRES], slot[_ORDER] = start_unix_s, expires_unix_s, self._added
        return True

    def pop_due(self, now_unix_s: int, into: Ints) -> bool:
        """Copy out the command that is due first, if any is. Equal starts keep the order of adding."""
        while True:
            first = None
            for slot in self._slots:
                if not slot[_ORDER] or slot[_START] > now_unix_s:
                    continue
                if first is None or (slot[_START] - first[_START] or slot[_ORDER] - first[_ORDER]) < 0:
                    first = slot
            if first is None:
                return False
            if first[PROTOCOL] == CANCEL:
                self._withdraw_before(first)
            first[_ORDER] = 0
            if now_unix_s <= first[_EXPIRES]:
                for field in range(FIELDS):
                    into[field] = first[field]
                return True

    def _withdraw_before(self, cancel: list[int]) -> None:
        for slot in self._slots:
            is_covered = cancel[COHORT_LOW] <= slot[COHORT_LOW] and slot[COHORT_HIGH] <= cancel[COHORT_HIGH]
            if is_covered and slot[_ORDER] < cancel[_ORDER]:
                slot[_ORDER] = 0
