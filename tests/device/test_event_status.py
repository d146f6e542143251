"""What the status says of an event's end, and of the next one."""

import pytest

from safepulse_device import command as cmd
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.firmware import UNIX_S, frame, settings

SHED = {"shift_uc": 1_000_000, "hold_s": 400}
NEXT_KEYS = ("next_event", "next_event_in_s", "next_event_direction", "next_event_length_s")


class Home:
    """A cooler set to 20 °C, whose room takes 500 s to cross the band. At 3,000 s it has just started."""

    def __init__(self, **given):
        self.board = Thermostat(validate(settings(**given)), {})
        self.room_uc, self.sequence = 20_000_000, 0
        self.run(3_000)
        for relay in (False, True):
            while self.board.status()["relay"] != relay:
                self.run(1)

    def send(self, protocol, **fields):
        self.sequence += 1
        now_s = self.board.now_s
        self.board.receive(frame(self.sequence, protocol, at_s=now_s, **fields), UNIX_S + now_s)

    def run(self, seconds):
        """The event, its countdown and `returning`, at each second."""
        rows = []
        for _ in range(seconds):
            self.room_uc += -2_000 if self.board.step(self.board.now_s + 1, self.room_uc, 0) else 2_000
            status = self.board.status()
            rows.append((status["event"], status["event_ends_in_s"], status["returning"]))
        return rows

    def next_event(self):
        return [self.board.status()[key] for key in NEXT_KEYS]


def assert_returns_home(rows):
    back = rows.index((None, None, False))
    assert back and rows == [(None, None, True)] * back + [(None, None, False)] * (len(rows) - back)


@pytest.mark.parametrize("wait_s", [0, 400, 800])
@pytest.mark.parametrize("cancel_s", [None, 150])
@pytest.mark.parametrize(
    ("protocol", "more"), [(cmd.SP2, {}), (cmd.RAMP, {"width_s": 600}), (cmd.HYBRID, {"share": 0})]
)
def test_a_shift_counts_down_to_its_end_and_then_returns(protocol, more, cancel_s, wait_s):
    home = Home()
    home.run(wait_s)
    home.send(protocol, **SHED, **more)
    length_s = cancel_s or 400
    assert home.run(length_s) == [(cmd.PROTOCOL_NAMES[protocol], 400 - n, False) for n in range(length_s)]
    if cancel_s:
        home.send(cmd.CANCEL)
    assert_returns_home(home.run(4_000))


def test_a_shift_that_the_comfort_limit_cuts_to_nothing_still_counts_its_hold():
    home = Home(comfort_c=0)
    home.send(cmd.SP2, **SHED)
    assert home.run(1) == [("sp2", 400, False)]


@pytest.mark.parametrize("protocol", [cmd.SP3, cmd.SP3 + cmd.SCATTERED])
def test_a_pulse_that_waits_for_a_timer_counts_down_without_a_jump_and_leaves_no_return(protocol):
    home = Home()
    home.send(protocol, width_s=400)
    rows = home.run(3_000)
    assert rows == [("sp3", 519 - n, False) for n in range(519)] + [(None, None, False)] * (3_000 - 519)


def test_a_pulse_goes_on_when_the_shift_under_it_has_run_out():
    home = Home()
    home.send(cmd.SP2, shift_uc=125_000, hold_s=1_000)
    home.run(900)
    home.send(cmd.SP3, direction=int(not home.board.status()["relay"]), width_s=400)
    assert {row[::2] for row in home.run(390)} == {("sp3", False)}


@pytest.mark.parametrize(("protocol", "more"), [(cmd.SP1, {}), (cmd.HYBRID, {"share": 10_000, **SHED})])
def test_sp1_counts_from_its_latest_end_and_is_over_when_cancelled_on_its_way_out(protocol, more):
    home = Home()
    home.run(250)
    home.send(protocol, **more)
    assert home.run(60)[-1] == (cmd.PROTOCOL_NAMES[protocol], 21_600 - 59, False)
    home.send(cmd.CANCEL)
    assert_returns_home(home.run(2_000))


@pytest.mark.parametrize(
    ("protocol", "fields", "expected"),
    [
        (cmd.SP2, SHED, ["sp2", 7_100, "down", 400]),
        (cmd.RAMP, {"width_s": 900, **SHED}, ["ramp", 7_100, "down", 400]),
        (cmd.SP3 + cmd.SCATTERED, {"width_s": 600, "direction": cmd.UP}, ["sp3", 7_100, "up", 600]),
        (cmd.SP1, {}, ["sp1", 7_100, "down", None]),
        (cmd.HYBRID, {"share": 4_000, **SHED}, ["hybrid", 7_100, "down", 400]),
        (cmd.HYBRID, {"share": 6_000, **SHED}, ["hybrid", 7_100, "down", None]),
        (cmd.NAIVE_SHIFT, SHED, [None] * 4),
        (cmd.CANCEL, {}, [None] * 4),
    ],
)
def test_the_next_event_is_shown_unless_the_owner_would_decline_it(protocol, fields, expected):
    home = Home(position=32_768)
    assert home.next_event() == [None] * 4
    home.send(protocol, lead_s=7_200, **fields)
    home.run(100)
    assert home.next_event() == expected
    home.board.set_opt_out("on")
    assert home.next_event() == [None] * 4
    home.board.set_opt_out("off")
    home.board.set_mode("off")
    assert home.next_event() == [None] * 4
