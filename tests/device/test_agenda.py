from safepulse_device import agenda, controller
from safepulse_device import command as cmd
from support.thermostat import booted, make_command

CANCEL = make_command(cmd.CANCEL)


def pulse(width_s, **fields):
    return make_command(cmd.SP3, width_s=width_s, **fields)


class Board:
    """Names a command by its width, with 0 for a cancel."""

    def __init__(self, firmware=2):
        self.agenda, self.entries = agenda.new_agenda(), []
        self.state = booted(position=150, firmware=firmware)

    def _fate(self, row):
        fate = self.agenda[agenda.FATE]
        return self.entries[row][cmd.WIDTH_S], "due" if fate == agenda.DUE else controller.OUTCOME_NAMES[fate]

    def hear(self, command, start_s, expires_s=99):
        """What is turned away, and why."""
        self.entries.append([*command, start_s, expires_s])
        row = agenda.hear(self.agenda, self.entries, len(self.entries) - 1, self.state)
        return None if row == agenda.NO_ROW else self._fate(row)

    def take(self, now_s):
        rows = iter(lambda: agenda.take_next(self.agenda, self.entries, now_s), agenda.NO_ROW)
        return [self._fate(row) for row in rows]

    def due(self, now_s):
        return [width_s for width_s, fate in self.take(now_s) if fate == "due"]


def test_commands_come_in_start_order_and_ties_in_the_order_of_hearing():
    board = Board()
    board.hear(pulse(9), 1, 1)
    board.hear(pulse(1), 20)
    assert board.due(1) == [9]
    board.hear(pulse(2), 20)
    board.hear(pulse(3), 10)
    assert (board.due(9), board.due(20), board.agenda[agenda.WAITING]) == ([], [3, 1, 2], 0)


def test_an_expired_command_is_missed():
    board = Board()
    board.hear(pulse(1), 10, 14)
    board.hear(pulse(2), 10, 15)
    assert board.take(15) == [(1, "missed"), (2, "due")]


def test_a_cancel_withdraws_only_earlier_commands_that_it_wholly_covers():
    board = Board()
    board.hear(pulse(1, low=100, high=200), 50)
    board.hear(pulse(2, low=99, high=200), 50)
    board.hear(pulse(3, low=100, high=201), 50)
    board.hear(pulse(4, low=100, high=200), 5)
    board.hear(make_command(cmd.CANCEL, low=100, high=200), 10)
    board.hear(pulse(5, low=100, high=200), 50)
    assert board.take(60) == [(4, "due"), (1, "withdrawn"), (0, "due"), (2, "due"), (3, "due"), (5, "due")]


def test_a_full_agenda_refuses_a_command_and_gives_a_cancel_the_slot_of_the_last_to_start():
    board = Board()
    board.hear(CANCEL, 90)
    assert [board.hear(pulse(width_s), width_s) for width_s in (2, 1, 7, 3, 6, 4, 5)] == [None] * 7
    assert board.hear(pulse(9), 0) == (9, "no-room")
    assert board.hear(CANCEL, 50) == (7, "no-room")
    assert board.due(10) == [1, 2, 3, 4, 5, 6]


def test_an_agenda_full_of_cancels_still_takes_a_cancel():
    board = Board()
    for start_s in (30, 31, 60, 32, 33, 34, 35, 36):
        board.hear(CANCEL, start_s)
    assert board.hear(CANCEL, 20) == (0, "no-room")
    assert 60 not in [board.entries[row][agenda.START_S] for row in board.agenda[: agenda.SLOTS]]
    assert board.due(20) == [0]


def test_a_command_for_others_or_for_newer_firmware_takes_no_slot():
    board, scattered = Board(firmware=1), make_command(cmd.SP3 + cmd.SCATTERED, width_s=2)
    assert board.hear(pulse(1, high=150), 0) == (1, "not-addressed")
    assert board.hear(scattered, 0) == (2, "refused")
    assert board.take(0) == []
    assert Board(firmware=2).hear(scattered, 0) is None
