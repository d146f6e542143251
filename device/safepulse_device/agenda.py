"""Commands that wait for their start, in a fixed number of slots. Boards and the emulator both run this.

An agenda holds row numbers, oldest first, of a table of entries. A board has a small table of its own,
and an emulated fleet shares one.
"""

from array import array

from safepulse_device import command as cmd
from safepulse_device import controller
from safepulse_device.compat import Ints, Rows, const
from safepulse_device.state import FIRMWARE, POSITION

SLOTS = const(8)
NO_ROW = const(-1)

# An entry is a command's fields, then these. A board counts them in uptime, as Unix time would allocate.
START_S = const(8)
EXPIRES_S = const(9)
ENTRY_FIELDS = const(10)

# An agenda is its slots, then these.
WAITING = const(8)  # how many slots are in use
FATE = const(9)  # of the row that `hear` or `take_next` last returned: an outcome, or DUE
FIELDS = const(10)
DUE = const(-1)


def new_agenda() -> Ints:
    return array("i", [0] * FIELDS)


def _is_cancel(entries: Rows, row: int) -> bool:
    return entries[row][cmd.PROTOCOL] == cmd.CANCEL


def _remove(agenda: Ints, slot: int, fate: int) -> int:
    row = agenda[slot]
    agenda[WAITING] -= 1
    for later in range(slot, agenda[WAITING]):
        agenda[later] = agenda[later + 1]
    agenda[FATE] = fate
    return row


def _least_needed_slot(agenda: Ints, entries: Rows) -> int:
    """The command that would start last. A cancel only if all are cancels."""
    last = 0
    for slot in range(1, SLOTS):
        row, last_row = agenda[slot], agenda[last]
        if _is_cancel(entries, row) != _is_cancel(entries, last_row):
            if _is_cancel(entries, last_row):
                last = slot
        elif entries[row][START_S] > entries[last_row][START_S]:
            last = slot
    return last


def hear(agenda: Ints, entries: Rows, row: int, state: Ints) -> int:
    """Keep an entry. Returns the row that is turned away, this one or the one that a cancel displaces."""
    command, turned_away = entries[row], NO_ROW
    if cmd.needed_firmware(command) > state[FIRMWARE]:
        agenda[FATE] = controller.REFUSED
        return row
    if not cmd.addresses(command, state[POSITION]):
        agenda[FATE] = controller.NOT_ADDRESSED
        return row
    if agenda[WAITING] == SLOTS:
        if not _is_cancel(entries, row):
            agenda[FATE] = controller.NO_ROOM
            return row
        turned_away = _remove(agenda, _least_needed_slot(agenda, entries), controller.NO_ROOM)
    agenda[agenda[WAITING]] = row
    agenda[WAITING] += 1
    return turned_away


def first_slot(agenda: Ints, entries: Rows) -> int:
    """Of the command that starts first, in an agenda that is not empty. Equal starts go oldest first."""
    first = 0
    for slot in range(1, agenda[WAITING]):
        if entries[agenda[slot]][START_S] < entries[agenda[first]][START_S]:
            first = slot
    return first


def is_kept(command: Ints, lead_s: int) -> bool:
    """Whether the broker keeps the command's frame, for boards that are away."""
    return lead_s > 0 or command[cmd.PROTOCOL] == cmd.CANCEL


def withdraw(agenda: Ints, entries: Rows, cancel: Ints, older_slots: int) -> int:
    """Remove and return a row whose whole cohort the cancel covers. Call it until it returns NO_ROW."""
    for slot in range(older_slots):
        if cmd.covers(cancel, entries[agenda[slot]]):
            return _remove(agenda, slot, controller.WITHDRAWN)
    return NO_ROW


def take_next(agenda: Ints, entries: Rows, now_s: int) -> int:
    """Remove and return a row that is due, expired or withdrawn. Call it until it returns NO_ROW.

    A cancel that is due first withdraws each older command whose whole cohort it covers.
    """
    if agenda[WAITING] == 0:
        return NO_ROW
    first = first_slot(agenda, entries)
    entry = entries[agenda[first]]
    if entry[START_S] > now_s:
        return NO_ROW
    if _is_cancel(entries, agenda[first]):
        row = withdraw(agenda, entries, entry, first)
        if row != NO_ROW:
            return row
    return _remove(agenda, first, DUE if now_s <= entry[EXPIRES_S] else controller.MISSED)
