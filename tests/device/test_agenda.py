from safepulse_device import command as cmd
from safepulse_device.agenda import Agenda
from support.thermostat import make_command

CANCEL = make_command(cmd.CANCEL)


def pulse(width_s, **fields):
    return make_command(cmd.SP3, width_s=width_s, **fields)


def due(agenda, now_s):
    """Widths, with 0 for a cancel."""
    into, widths_s = cmd.new_command(), []
    while agenda.pop_due(now_s, into):
        widths_s.append(into[cmd.WIDTH_S])
    return widths_s


def test_commands_come_in_start_order_and_ties_in_the_order_of_adding():
    agenda = Agenda(3)
    agenda.add(pulse(9), 1, 1)
    agenda.add(pulse(1), 20, 99)
    assert due(agenda, 1) == [9]
    agenda.add(pulse(2), 20, 99)  # takes the earlier slot
    agenda.add(pulse(3), 10, 99)
    assert (due(agenda, 9), due(agenda, 20), len(agenda)) == ([], [3, 1, 2], 0)


def test_an_expired_command_is_dropped_and_a_command_is_copied():
    agenda, command = Agenda(2), pulse(2)
    agenda.add(pulse(1), 2**40, 2**40 + 4)
    agenda.add(command, 2**40, 2**40 + 5)
    command[cmd.WIDTH_S] = 7
    assert due(agenda, 2**40 + 5) == [2]


def test_a_cancel_withdraws_only_earlier_commands_that_it_wholly_covers():
    agenda = Agenda(8)
    agenda.add(pulse(1, low=100, high=200), 50, 99)
    agenda.add(pulse(2, low=99, high=200), 50, 99)
    agenda.add(pulse(3, low=100, high=201), 50, 99)
    agenda.add(pulse(4, low=100, high=200), 5, 99)
    agenda.add(make_command(cmd.CANCEL, low=100, high=200), 10, 99)
    agenda.add(pulse(5, low=100, high=200), 50, 99)
    assert due(agenda, 60) == [4, 0, 2, 3, 5]


def test_a_full_agenda_refuses_a_command_but_never_a_cancel():
    agenda = Agenda(2)
    assert [agenda.add(pulse(width_s), width_s, 99) for width_s in (2, 1, 3)] == [True, True, False]
    assert agenda.add(CANCEL, 50, 99)
    assert due(agenda, 10) == [1]
    assert all(agenda.add(CANCEL, start_s, 99) for start_s in (60, 20))
    assert due(agenda, 20) == [0]
