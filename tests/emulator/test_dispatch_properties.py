"""Days of random trouble for one dispatcher. The homes, which run the device's own code, are the judge."""

import random
from collections import Counter, defaultdict

import pytest

from safepulse.dispatch.journal import Journal
from safepulse.dispatch.records import Fate
from support.dispatching import NOON, World, event

TELLING = ("Missed", "Giving as much", "Declined", "Ending")


class Days:
    def __init__(self, world, seed):
        self.world, self.chance = world, random.Random(seed)
        self.asked = {}  # by id: the first minute, how many, the level and the priority
        self.owed = defaultdict(list)  # by id: each minute in which it was accepted and won, with its level
        self.skewed = []

    @property
    def minute(self):
        return len(self.world.shares)

    def wait(self, minutes):
        world = self.world
        for _ in range(minutes // 5):
            world.run(self.minute + 5)
            answers, first = dict(world.answers), self.minute - 5
            spans = {key: its for key, its in self.asked.items() if its[0] <= first < its[0] + its[1]}
            listed = {key: its for key, its in spans.items() if key in world.listed}
            if listed and all(answers.get(key, "no") is None for key in listed):
                winner = min(listed, key=lambda key: listed[key][3])
                self.owed[winner].append((first, listed[winner][2]))
            if (
                world.service and not world.skew_s
            ):  # nothing plays but what is asked for, so none starts twice
                playing = (
                    [s for s in world.dispatcher.current.aim.steps if s.from_s <= world.now - 1 < s.until_s]
                    if world.dispatcher.current
                    else []
                )
                assert {step.owner for step in playing} <= {f"event {key}" for key in listed}

    def post(self):
        pick, key = self.chance.choice, f"e{len(self.asked)}"
        after_min, keys = (
            pick([None, 0, 10, 40, 200]),
            (pick([30, 60, 120]), pick([1, 2, 2, 3]), pick([0, 3, 3])),
        )
        self.asked[key] = (self.minute + (after_min or 0), *keys)
        from_min = None if after_min is None else self.minute + after_min
        self.world.post(event(key, from_min, *keys[:2], priority=keys[2]))

    def _unfinished(self):
        keys = [key for key in self.world.listed if sum(self.asked[key][:2]) > self.minute]
        return keys and self.chance.choice(keys)

    def change(self):
        if key := self._unfinished():
            from_min, minutes, _, priority = self.asked[key]
            self.asked[key] = its = (
                from_min,
                minutes + self.chance.choice([-15, 0, 60]),
                self.chance.randint(1, 3),
                priority,
            )
            self.world.post(event(key, *its[:3], priority=priority))

    def delete(self):
        if key := self._unfinished():
            listed = self.world.listed.pop(key)
            if self.chance.random() < 0.5:
                self.wait(5)
                self.world.post(listed)

    def crash(self):
        self.world.kill()
        self.wait(self.chance.choice([0, 5, 60]))
        self.world.restart()

    def stop(self):
        self.world.service.stop()
        self.wait(5)
        self.crash()

    def outage(self):
        self.world.is_broker_away = True
        self.wait(5)
        self.chance.choice([self.post, self.change, self.delete, self.crash, self.stop])()
        self.wait(self.chance.choice([0, 30]))
        self.world.is_broker_away = False

    def single(self):
        low = self.chance.randrange(8) / 10
        pulse = {"protocol": "sp3", "direction": "down", "width": "5min", "cohort": [low, low + 0.2]}
        cancel = {"protocol": "cancel"}
        self.world.send(**self.chance.choice([pulse, pulse, cancel, cancel | {"cohort": [low, low + 0.2]}]))

    def clock_step(self):
        self.world.skew_s, from_unix_s = self.chance.choice([-3600, -30, 30, 900, 90_000]), self.world.now
        self.wait(10)
        self.world.skew_s = 0
        self.skewed.append((from_unix_s, self.world.now))

    def live(self, days):
        moves = [self.post, self.change, self.change, self.delete, self.crash, self.stop]
        moves += [self.outage, self.single, self.clock_step]
        for day in range(days):
            self.post()
            for move in self.chance.sample(moves, 5):
                self.wait(self.chance.choice([5, 15, 40]))
                move()
            self.wait(420)
            self.world.run((day + 1) * 1440)

    def is_skewed(self, from_unix_s, until_unix_s):
        return any(first <= until_unix_s and from_unix_s <= last for first, last in self.skewed)


def check_no_event_is_dropped_in_silence(days):
    world = days.world
    for key, owed in days.owed.items():
        told = [text for word in TELLING for text in world.lines(word) if repr(key) in text]
        span = NOON + 60 * owed[0][0] - 3600, NOON + 60 * owed[-1][0]
        if (
            len(owed) >= 4
            and not told
            and not (days.is_skewed(*span) and world.lines("clock went back", span[0]))
        ):
            delivered = sum(world.shed(first, first + 5) for first, _ in owed)
            assert delivered > 0.6 * sum(5 * level for _, level in owed), key


def check_no_busy_cohort_is_given_an_event(days):
    """A cohort counts as rested once 98% of it should be, so a few of its homes may lag."""
    world, totals = days.world, Counter()
    for frame in world.frames:
        outcomes = world.outcomes(frame)
        is_overtaken = any(each.is_single and frame.sent <= each.sent <= frame.start for each in world.frames)
        if not (frame.is_single or is_overtaken or days.is_skewed(frame.sent - 86_400, frame.start)):
            assert outcomes.get("busy", 0) <= 3 + 0.2 * outcomes.get("obeyed", 0), frame
            totals.update(outcomes)
    assert totals["busy"] <= 0.02 * totals["obeyed"]


def check_no_withdrawn_command_runs(days):
    world = days.world
    with Journal(world.path, is_guest=True) as journal:
        withdrawn = {
            (e.command.cohort, e.start_unix_s, e.sent_unix_s) for e in journal.entries(Fate.WITHDRAWN)
        }
    for frame in world.frames:
        if (frame.command.cohort, frame.start, frame.sent) in withdrawn and not days.is_skewed(
            frame.sent, frame.start
        ):
            assert not world.outcomes(frame).get("obeyed"), frame
    assert max(Counter((each.command, each.start, each.is_single) for each in world.frames).values()) == 1


SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.release) for seed in range(2, 6))]


@pytest.mark.parametrize("seed", SEEDS)
def test_days_of_trouble(tmp_path, seed):
    days = Days(World(tmp_path), seed)
    days.live(2 if seed == 1 else 3)
    days.world.kill()
    assert days.owed and not days.world.lines("No new plan") and not days.world.lines("planning failed")
    check_no_event_is_dropped_in_silence(days)
    check_no_busy_cohort_is_given_an_event(days)
    check_no_withdrawn_command_runs(days)
