"""The durable player, by a made-up clock. test_player_live.py has the real broker, signals and fleet."""

import shutil
import sqlite3
from itertools import pairwise
from pathlib import Path

import pytest

from safepulse.dispatch import ready_made, revising
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.outbox import OvertakenError, UnconfirmedError
from safepulse.dispatch.records import Play
from safepulse.dispatch.wall_clock import plan_zero_unix_s, spell_moment
from safepulse.scenario.command import Command
from safepulse.scenario.files import load_plan
from safepulse.scenario.model import Plan
from safepulse_device.errors import InputError, SafepulseError

ZERO = 1_800_000_000
SAMPLE = Path(__file__).parents[1] / "compatibility" / "v2" / "default.journal"


def shift(at_s, low, high, **keys):
    shape = {"protocol": "sp2", "direction": "down", "shift_c": 0.5, "hold": "1h"}
    return {"at": f"{at_s}s", "cohort": [low, high], **shape, **keys}


def plan_of(*commands, **keys):
    return Plan.model_validate({"command": commands, **keys})


def staircase(count=20, gap_s=60):
    return plan_of(*(shift(gap_s * n, n / 32, (n + 1) / 32) for n in range(count)))


class Killed(BaseException):
    pass


class Rig:
    """A dispatcher, and a channel that makes one frame for each command and start."""

    def __init__(self, plan=None, speed=1, path=":memory:"):
        self.journal, self.speed, self.now = Journal(path), speed, ZERO
        self.frames, self.calls, self.said, self.fault = {}, [], [], None
        self.restart()
        if plan:
            self.play(plan, "first.toml")

    def restart(self):
        self.dispatcher = Dispatcher(
            self.journal, self.send, lambda: self.now, speed=self.speed, say=self.said.append
        )

    def play(self, plan, name="next.toml", after_s=0):
        ready_made.play(self.dispatcher, plan, self.now + after_s, name)

    def send(self, command, start, now):
        self.calls.append((command.at_s, start))
        if self.fault is not SafepulseError:
            self.frames.setdefault((command, start), now)
        if self.fault:
            raise self.fault("The broker is away.")

    def run(self, until_s, step_s=1):
        while self.now < ZERO + until_s:
            self.dispatcher.tick()
            self.now += step_s

    @property
    def starts(self):
        """When each command starts on a board, by its planned time. A frame names a whole second."""
        return {command.at_s: max(int(start), now) - ZERO for (command, start), now in self.frames.items()}

    def lines(self, word):
        return [line for line in self.said if line.startswith(word)]


def test_a_short_outage_costs_nothing():
    rig = Rig(staircase())
    rig.run(100)
    rig.fault = SafepulseError
    rig.run(350)
    rig.fault = None
    rig.run(1141)
    assert rig.starts == {at_s: at_s for at_s in range(0, 1200, 60)}
    assert rig.said == ["The broker is away. Trying again.", "The broker is back."]
    assert rig.dispatcher.is_done
    # Boards take a while to connect again, so what follows the outage is not sent early.
    assert [start - now for (command, start), now in rig.frames.items() if command.at_s == 480] == [1]


@pytest.mark.parametrize("back_s", [900, 910, 916, 959])
@pytest.mark.parametrize("speed", [1, 20, 100])
def test_after_a_stall_overdue_commands_are_skipped_and_the_rest_keep_their_spacing(back_s, speed):
    rig = Rig(staircase(32, 240), speed)
    rig.run(10 / speed, 1 / speed)
    rig.now = ZERO + 4 * back_s / speed
    rig.run(7500 / speed, 4 / speed)
    assert len(rig.starts) + len(rig.lines("Skipped")) == 32
    assert len(rig.lines("Skipped")) >= 6
    assert all(0 <= round(start * speed) - at_s <= 60 for at_s, start in rig.starts.items())
    assert min((b - a) * speed for a, b in pairwise(rig.starts.values())) >= 179
    assert all(now < int(start) + command.life_s + 1 for (command, start), now in rig.frames.items())


def test_at_a_speed_too_high_for_the_machine_late_commands_are_spread():
    rig = Rig(staircase(), speed=1000)
    rig.now += 0.4
    rig.run(2, 0.001)
    assert len(rig.starts) == 20
    assert min(b - a for a, b in pairwise(rig.starts.values())) > 0.044


def test_boards_keep_room_for_cancels():
    rig = Rig(plan_of(*(shift(10 * n, 0, 0.5 + n / 100) for n in range(1, 30))))
    most = 0
    for second in range(1, 300):
        rig.run(second)
        most = max(most, sum(start >= rig.now for _, start in rig.frames))
    assert (most, len(rig.starts)) == (4, 29)


def test_a_plans_own_leads_and_lives_hold_and_the_usual_life_is_cut_to_the_spacing():
    plan = plan_of(
        shift(0, 0, 0.1),
        shift(60, 0.1, 0.2, life="5s"),
        shift(120, 0.2, 0.3, life="10min"),
        shift(7200, 0.3, 0.4, lead="2h"),
    )
    rig = Rig(plan)
    rig.run(1)
    assert {command.at_s: command.life_s for command, _ in rig.frames} == {0: 15, 60: 5, 120: 600, 7200: 120}
    rig.run(121)
    assert rig.dispatcher.is_done
    assert plan_zero_unix_s(plan_of(shift(60, 0, 1, lead="5min")), ZERO, 1) == ZERO + 240


def test_a_plan_by_the_clock_starts_at_its_first_command_only_when_it_is_fast():
    plan = plan_of(shift(3600, 0, 1), version=2, start="2030-07-15 09:00")
    assert plan_zero_unix_s(plan, ZERO, 1) == plan.clock.zero.timestamp()
    assert plan_zero_unix_s(plan, ZERO, 60) == ZERO - 60


@pytest.mark.parametrize("fault", [Killed, UnconfirmedError])
def test_a_command_in_doubt_is_repeated_before_anything_later(fault, tmp_path):
    rig = Rig(staircase(), path=tmp_path / "journal")
    rig.run(60)
    rig.fault, rig.calls = fault, []
    if fault is Killed:
        with pytest.raises(Killed):
            rig.run(61)
        rig.journal.close()
        rig.journal = Journal(tmp_path / "journal")
        rig.restart()
        assert (rig.dispatcher.status()["commands"]["sent"], len(rig.dispatcher.outbox.queue)) == (6, 14)
    else:
        rig.run(361)
        assert len(rig.calls) > 1
    assert set(rig.calls) == {(360, ZERO + 360)}
    rig.fault = None
    rig.run(1141)
    assert len(rig.frames) == len(rig.starts) == rig.dispatcher.status()["commands"]["sent"] == 20


def test_a_command_that_cannot_be_repeated_keeps_its_cohort_busy():
    rig = Rig(staircase(1))
    rig.fault = OvertakenError
    rig.run(5)
    assert len(rig.calls) == len(rig.lines("Unconfirmed")) == 1
    assert [command.at_s for command in rig.dispatcher.ledger.commands(Play("", ZERO + 600))] == [-600]


def test_a_clock_that_runs_ahead_and_is_set_back_repeats_nothing_and_loses_little():
    rig = Rig(staircase(30))
    rig.run(100)
    rig.now += 900
    rig.run(1001)
    assert len(rig.lines("Skipped")) == 10
    rig.now = ZERO + 50
    rig.run(1741)
    assert rig.lines("The clock went back")
    assert sorted(rig.calls) == [(at_s, ZERO + at_s) for at_s in range(0, 1800, 60)]


def test_a_stop_withdraws_only_from_idle_cohorts_and_lets_the_holds_of_a_1_0_plan_run_out():
    rig = Rig(plan_of(shift(0, 0, 0.25), shift(120, 0.25, 0.5), shift(180, 0, 0.1), shift(900, 0.5, 1)))
    rig.run(30)
    rig.dispatcher.stop()
    rig.run(33)
    assert [command.cohort for command, _ in rig.frames if command.protocol == "cancel"] == [(0.25, 0.5)]
    counts = rig.dispatcher.status()["commands"]
    assert (counts["sent"], counts["withdrawn"], counts["dropped"]) == (3, 1, 1)
    assert rig.dispatcher.is_done and rig.lines("Letting the holds run out. The fleet will be home by")


def test_a_stop_in_a_long_outage_still_withdraws_what_is_far_ahead():
    rig = Rig(plan_of(shift(3600, 0, 0.5, lead="1h"), shift(7200, 0.5, 1)))
    rig.run(30)
    rig.fault = SafepulseError
    rig.dispatcher.stop()
    rig.run(100)
    rig.restart()
    rig.run(400)
    rig.fault = None
    rig.run(403)
    (((cancel, start), sent),) = (each for each in rig.frames.items() if each[0][0].protocol == "cancel")
    assert (cancel.cohort, sent < start + cancel.life_s) == ((0, 0.5), True)
    assert rig.lines("Withdrew") and rig.dispatcher.status()["state"] == "stopped"


def test_a_wind_down_survives_a_crash_goes_out_ahead_and_keeps_off_another_plans_cohorts():
    rig = Rig(plan_of(shift(0, 0.7, 1, hold="23h", rested="26h")))
    rig.run(10)
    stored = load_plan(SAMPLE.with_name("plan.toml"))
    commands = tuple(command for command in stored.commands if command.cohort[1] <= 0.7)
    rig.play(stored.model_copy(update={"commands": commands}))
    rig.run(4200, 10)
    rig.fault, before = SafepulseError, len(rig.frames)
    rig.dispatcher.stop()
    rig.restart()
    rig.fault, rig.dispatcher.outbox.is_closing = None, True
    rig.run(4500)
    wind_down = list(rig.frames)[before:]
    assert rig.dispatcher.status()["state"] == "stopped"
    assert any(start > rig.now + 600 for _, start in wind_down)
    assert max(command.cohort[1] for command, _ in wind_down) <= 0.7
    assert rig.lines("Winding down")[0].endswith(f"home by {spell_moment(ZERO + 23 * 3600)}.")


def test_a_stop_ends_even_if_no_wind_down_is_found(monkeypatch):
    def fail(*_):
        raise SafepulseError("infeasible")

    monkeypatch.setattr(revising, "by_its_own_model", fail)
    rig = Rig(staircase())
    rig.run(30)
    rig.dispatcher.stop()
    rig.run(33)
    assert rig.dispatcher.is_done and rig.lines("No new plan was found")


def test_another_plan_is_refused_until_its_cohorts_are_rested():
    rested = plan_of(*(shift(60 * n, n / 32, (n + 1) / 32, rested=f"{240 + n}min") for n in range(20)))
    rig = Rig(rested)
    rig.run(10)
    with pytest.raises(InputError, match=r"first\.toml is unfinished"):
        rig.play(plan_of(shift(0, 0.9, 1)))
    rig.run(1200)
    with pytest.raises(InputError, match=r"busy until 2027.*3h 40min later.*plan --after"):
        rig.play(rested)
    rig.play(plan_of(shift(0, 0.9, 1)))
    rig.run(1202)
    rig.play(rested, after_s=4 * 3600)
    assert rig.dispatcher.status()["commands"]["waiting"] == 20


def test_a_plan_that_records_no_rest_plays_twice_in_a_row_with_a_warning():
    rig = Rig(staircase(3))
    rig.run(200)
    rig.play(staircase(3))
    rig.run(400)
    assert (len(rig.frames), len(rig.lines("warning: next.toml needs cohorts"))) == (6, 1)


def test_commands_for_now_do_not_pile_up_in_an_outage():
    rig = Rig(plan_of())
    for number in range(4):
        rig.fault = SafepulseError if number in (1, 2) else None
        command = Command.model_validate(shift(0, number / 8, (number + 1) / 8))
        rig.now = ZERO + 4 * number
        rig.dispatcher.add([command])
    assert rig.starts == {0: 0, 12: 12}


def test_a_journal_has_one_player_and_its_damage_is_named(tmp_path):
    refusal = pytest.raises(SafepulseError, match="another player is running")
    with Journal.beside_key(tmp_path, "default"), Journal.beside_key(tmp_path, "other"), refusal:
        Journal.beside_key(tmp_path, "default")
    path = tmp_path / "default.journal"
    with Journal(path) as journal:
        assert journal._read("PRAGMA synchronous") == [(3,)]  # the folder is synced too
    database = sqlite3.connect(path)
    database.execute("PRAGMA user_version = 3")
    database.close()
    with pytest.raises(InputError, match="version 3; upgrade"):
        Journal(path)
    path.write_text("not a database, " * 100)
    with pytest.raises(InputError, match="is no whole journal"):
        Journal(path)


def test_a_stored_journal_resumes(tmp_path):
    rig = Rig(path=shutil.copy(SAMPLE, tmp_path))
    assert ready_made.is_resumed(rig.dispatcher, staircase())
    rig.now += 100
    rig.run(1141)
    assert list(rig.starts) == list(range(420, 1200, 60))
