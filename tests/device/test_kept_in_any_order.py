"""A board that was away, against one that heard every frame in order and on time."""

import random
from functools import cache

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller, frame, signature
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.firmware import UNIX_S, settings
from support.thermostat import make_command

POSITION, SEEDS = 30_000, 150
AWAY_S, BACK_S, END_S = 200, 400, 1_600
COHORTS = [(0, 65_536), (20_000, 40_000), (29_000, 31_000), (25_000, 30_001), (30_000, 50_000), (0, 100)]
given = cache(lambda: validate(settings(min_off_s=0, min_on_s=0, position=POSITION, dither=0)))


@pytest.fixture(autouse=True)
def logged_orders(monkeypatch):
    """The controller takes every command, and signatures are free: this is about the inbox alone."""

    def obey(state, now_s, command, allow_naive):
        Board.current.obeyed.append((Board.current.now_s, command[cmd.WIDTH_S]))
        return controller.OBEYED

    monkeypatch.setattr(controller, "obey", obey)
    monkeypatch.setattr(signature.PublicKey, "verifies", lambda *_: True)


class Board:
    """`obeyed` holds the second of each order, and its command's sequence, or 0 for a cancel."""

    def __init__(self):
        self.files, self.obeyed, self.now_s = {}, [], 0
        Board.current = self
        self.reboot()

    def reboot(self):
        self.inbox, self._boot_s = Thermostat(given(), self.files).inbox, self.now_s

    def run_to(self, until_s):
        while self.now_s < until_s:
            self.now_s += 1
            self.inbox.obey_due(self.now_s - self._boot_s, True)

    def hear(self, sent):
        for at_s, _, data in sent:
            self.run_to(at_s)
            self.inbox.receive(data, UNIX_S + self.now_s)

    def recall(self, sent, gaps_s=lambda: 0):
        for _, _, data in sent:
            self.inbox.recall(data, UNIX_S + self.now_s)
            self.run_to(self.now_s + gaps_s())

    def starts(self):
        return [(at_s, number) for at_s, number in self.obeyed if number]

    def running_at(self, at_s):
        return [0, *(number for when_s, number in self.obeyed if when_s <= at_s)][-1]


def message(sequence, is_cancel, at_s, start_s, cohort=COHORTS[0], life_s=600):
    fields = {"low": cohort[0], "high": cohort[1], "width_s": 0 if is_cancel else sequence}
    schedule = (sequence, UNIX_S + at_s, UNIX_S + start_s, UNIX_S + start_s + life_s)
    key_id = signature.key_id(bytes.fromhex(given()["public_key"]))
    body = frame.pack_body("test", key_id, schedule, make_command(0 if is_cancel else cmd.SP3, **fields))
    return at_s, is_cancel or start_s > at_s, body + bytes(256)


def history(luck, cancels):
    """What is sent before the board is back. No more waits at once than the agenda holds."""
    kinds = ["command"] * 5 + ["lead"] * 2 + ["cancel"] * cancels
    luck.shuffle(kinds)
    starts_s = luck.sample([*range(AWAY_S, BACK_S, 40), *range(700, END_S, 10)], len(kinds[:70]))
    sent = []
    for number, at_s in enumerate(sorted(luck.sample(range(1, BACK_S), len(kinds))), 1):
        kind = kinds.pop()
        start_s = at_s if kind == "cancel" else max(at_s, starts_s.pop())
        cohort = luck.choice(COHORTS)
        if kind == "cancel" and luck.random() < 0.8:
            cohort = (POSITION - luck.randrange(900), POSITION + luck.randrange(1, 900))
        sent.append(message(number, kind != "command", at_s, start_s, cohort))
    return sent


@pytest.mark.parametrize("cancels", [4, 120])
@pytest.mark.parametrize("is_power_cut", [False, True])
def test_a_returning_board_does_what_one_does_that_heard_everything(cancels, is_power_cut):
    wanted_count = started_count = 0
    for seed in range(SEEDS):
        luck = random.Random(seed)
        sent = history(luck, cancels)
        live = [message(1_000, luck.random() < 0.5, 450, 805, luck.choice(COHORTS))]
        model = Board()
        model.hear(sent + live)
        model.run_to(END_S)

        board, kept = Board(), [each for each in sent if each[1]]
        board.hear([each for each in sent if each[0] < AWAY_S])
        if is_power_cut:
            board.run_to(AWAY_S)
            board.now_s = BACK_S
            board.reboot()
        board.run_to(BACK_S)
        is_broken = luck.random() < 0.5
        if is_broken:
            board.recall(luck.sample(kept, len(kept) // 2))
            board.run_to(BACK_S + 10)
            if luck.random() < 0.3:
                board.reboot()
        board.run_to(449)
        luck.shuffle(kept)
        split = luck.randrange(2, len(kept))
        board.recall(kept[:split])
        board.hear(live)
        board.recall(kept[split:], lambda luck=luck: luck.randrange(3))  # for up to four minutes
        board.run_to(700 - 1)
        board.recall(luck.sample(kept, len(kept) // 2))
        board.inbox.catch_up()
        board.run_to(END_S)

        wanted, started = ({each for each in one.starts() if each[0] >= 700} for one in (model, board))
        numbers = [number for _, number in board.starts()]
        assert started <= wanted, seed
        assert len(numbers) == len(set(numbers)), seed
        if cancels == 4 and not is_broken and not is_power_cut:
            assert started == wanted, seed
        if not is_power_cut and not is_broken and numbers and (before := board.running_at(BACK_S)):
            # A cancel that it missed ends the event if, and only if, the event should not be running.
            if before == model.running_at(699):
                assert board.running_at(699) == before, seed
            elif not model.running_at(699) and before in dict(model.starts()).values():
                assert board.running_at(699) == 0, seed
        wanted_count, started_count = wanted_count + len(wanted), started_count + len(started)
    assert started_count > 0.9 * wanted_count > SEEDS / 2


def others(first, count, at_s):
    return [
        message(first + n, True, at_s, at_s, (POSITION - n, POSITION + 99 - n % 99)) for n in range(count)
    ]


@pytest.mark.parametrize("is_power_cut", [False, True])
@pytest.mark.parametrize("count", [17, 500])
def test_other_cancels_that_come_first_do_not_shut_out_the_one_for_the_waiting_shed(count, is_power_cut):
    board, shed = Board(), message(1, False, 1, 600)
    board.hear([shed, message(2, False, 1, 1, COHORTS[2])])
    board.run_to(100)
    if is_power_cut:
        board.reboot()
    cancel, later = message(3, True, 20, 20), message(4, False, 30, 700)
    board.recall([shed, *others(5, count, 40), cancel, later])
    assert len(board.inbox._cancels) <= 8
    board.run_to(800)
    assert board.starts() == [(2, 2), (700, 4)]


@pytest.mark.parametrize("start_s", [110, 200])
def test_a_shed_that_falls_due_in_a_slow_delivery_does_not_start_ahead_of_its_cancel(start_s):
    board = Board()
    board.hear([message(1, False, 1, start_s)])
    board.run_to(100)
    elsewhere = [message(number, True, 30, 30, (0, 100)) for number in range(3, 80)]
    board.recall([*elsewhere[::-1], message(2, True, 20, 20)], lambda: 2)
    board.run_to(800)
    assert board.starts() == []


def test_a_flood_holds_up_a_cancel_for_a_minute_at_most_and_does_not_lose_it():
    board = Board()
    board.hear([message(1, False, 1, 5), message(2, True, 2, 110, life_s=1)])
    board.run_to(100)
    board.recall([(0, True, bytes(frame.FRAME_BYTES))] * 200, lambda: 1)
    assert board.obeyed == [(5, 1), (160, 0)]


def test_the_copy_of_a_frame_that_was_just_heard_holds_nothing_up():
    board, sent = Board(), [message(1, False, 1, 2), message(2, True, 10, 10)]
    for each in sent:
        board.hear([each])
        board.recall([each])
    board.run_to(20)
    assert board.obeyed == [(2, 1), (11, 0)]
