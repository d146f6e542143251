"""The dispatcher keeps its word: what the homes really do, as events come, change and go."""

import json
import math
import shutil

import pytest

from safepulse.dispatch import duties, revising
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.records import Fate
from safepulse.dispatch.requests import Interval, Request
from safepulse.planning.burden import degree_hours
from safepulse.scenario.model import Plan
from safepulse_device.errors import SafepulseError
from support.dispatching import NOON, World, event, forecaster, small_samples
from support.tools import ROOT

TOO_DEEP = {"value": -30_000, "signal": "DISPATCH_SETPOINT_RELATIVE"}


@pytest.fixture
def world(tmp_path):
    made = World(tmp_path)
    yield made
    made.kill()
    if not any(frame.is_single for frame in made.frames):
        busy, obeyed = (
            sum(made.outcomes(each).get(key, 0) for each in made.frames) for key in ("busy", "obeyed")
        )
        assert busy <= 0.02 * obeyed


def about(percent):
    return pytest.approx(percent, abs=1.5)


@pytest.mark.release
def test_an_extension_has_no_dip_and_outlasts_a_restart(world):
    world.post(event("a", 30, 120))
    world.run(90)
    world.post(event("a", 30, 180))
    world.run(100)
    world.restart()
    world.run(500)
    assert [world.shed(at, at + 30) for at in range(30, 210, 30)] == [about(10)] * 6
    assert min(world.shed(at, at + 30) for at in range(210, 470, 30)) > -5
    assert not world.lines("Winding")


@pytest.mark.release
def test_an_event_that_follows_another_is_met_from_its_first_minutes(world):
    world.post(event("a", 10, 120))
    world.run(100)
    world.post(event("b", 130, 60))
    world.run(190)
    assert [world.shed(at, at + 30) for at in (115, 130, 160)] == [about(10)] * 3


def test_a_change_beyond_reach_leaves_the_old_shed_running(world):
    world.post(event("a", 10, 90))
    world.run(40)
    world.post(event("a", 10, 90, **TOO_DEEP))
    world.run(100)
    assert "cannot meet it" in world.answers[-1][1]
    assert world.lines("What was accepted before goes on")
    assert world.shed(45, 100) == about(10)


def test_every_step_of_a_changing_limit_is_judged(world):
    world.post(event("a", 10, 30, [90_000, 1_000, 1_000, 1_000], "IMPORT_CAPACITY_LIMIT"))
    world.run(20)
    assert "cannot meet it" in world.answers[0][1]
    assert not world.frames


@pytest.mark.release
def test_the_lower_number_wins_and_the_other_resumes(world):
    world.post(event("a", 10, 120, 1, priority=5))
    world.run(50)
    world.post(event("urgent", 50, 30, 3, priority=0))
    world.run(130)
    assert [world.shed(*span) for span in ((15, 50), (53, 80), (85, 130))] == [about(5), about(15), about(5)]


@pytest.mark.release
def test_a_declined_event_is_played_once_its_obstacle_goes(world):
    world.post(event("x", 20, 60, 1))
    world.run(2)
    world.post(event("y", 30, 60))
    world.run(5)
    assert "overlaps event 'x'" in dict(world.answers)["y"]
    del world.listed["x"]
    world.run(90)
    assert dict(world.answers)["y"] is None
    assert (world.shed(10, 25), world.shed(32, 90)) == (about(0), about(10))


@pytest.mark.parametrize("from_min", [0, None], ids=["dated", "now"])
@pytest.mark.release
def test_an_event_that_one_poll_misses_goes_on_and_ends_when_it_would_have(world, from_min):
    world.post(listed := event("a", from_min, 90))
    world.run(30)
    del world.listed["a"]
    world.tick()
    world.post(listed)
    world.run(60)
    world.restart()
    world.run(150)
    assert (world.shed(30, 90), world.shed(100, 150) < 2) == (about(10), True)


def test_an_event_that_vanishes_for_a_minute_is_not_wound_down(world):
    world.post(listed := event("a", 0, 20))
    world.run(10)
    del world.listed["a"]
    world.run(12)
    world.post(listed)
    world.tick()
    assert world.lines("Ending") and not world.lines("Winding")


@pytest.mark.release
def test_an_event_that_comes_back_during_its_wind_down_does_not_overshoot(world, monkeypatch):
    monkeypatch.delattr(forecaster(), "try_out")  # so that drafts are tried
    with small_samples():
        world.post(listed := event("a", 0, 120))
        world.run(30)
        del world.listed["a"]
        world.run(36)
        world.post(listed)
        world.run(120)
    assert world.lines("Winding")
    assert [world.shed(at, at + 20) for at in range(40, 120, 20)] == [about(10)] * 4


@pytest.mark.release
def test_an_event_that_vanished_while_the_service_was_dead_is_ended(world):
    world.post(event("a", 0, 120))
    world.run(20)
    world.listed.clear()
    world.restart()
    world.run(90)
    assert world.lines("the server no longer lists it")
    assert -5 < world.shed(45, 90) < 3


def test_an_event_that_passed_while_the_service_was_dead_is_named(world):
    world.post(event("a", 200, 30))
    world.run(10)
    world.kill()
    world.run(300)
    world.restart()
    world.tick()
    assert len(world.lines("Missed event 'a'")) == 1


@pytest.mark.release
def test_a_stop_takes_back_the_promise_and_only_what_had_begun_stays_stopped(world):
    world.post(event("a", 0, 120), event("b", 600, 30))
    world.run(20)
    world.service.stop()
    world.run(25)
    assert world.service.is_over
    assert dict(world.answers) == dict.fromkeys("ab", "the dispatcher was stopped")
    world.restart()
    world.run(630)
    assert dict(world.answers) == {"a": "the operator stopped it", "b": None}
    assert (world.shed(60, 120) < 3, world.shed(602, 630)) == (True, about(10))


def test_the_emergency_release_sheds_no_home_again(world):
    world.post(event("a", 0, 120, 3))
    world.run(40)
    world.kill()
    world.send(protocol="cancel")
    sent = len(world.frames)
    world.restart(duties.WindDown)
    world.run(45)
    assert world.service.is_over and world.lines("No cohort is held")
    world.restart()
    world.run(120)
    assert len(world.frames) == sent


@pytest.mark.release
def test_a_single_send_is_planned_around(world):
    world.post(event("a", 60, 60))
    world.run(30)
    world.send(protocol="sp2", direction="down", shift_c=0.05, hold="3h", cohort=[0, 0.6])
    world.run(120)
    assert min(frame.command.cohort[0] for frame in world.frames[1:]) >= 0.6
    assert world.shed(62, 120) == about(10)


@pytest.mark.release
def test_an_outage_is_made_up_for(world):
    world.post(event("a", 0, 150))
    world.run(10)
    world.is_broker_away = True
    world.run(60)
    world.is_broker_away = False
    world.run(150)
    assert world.lines("Missed part of event 'a'")
    assert world.shed(90, 150) == about(10)


@pytest.mark.release
def test_an_open_end_is_renewed_until_the_fleet_is_spent(world, monkeypatch):
    monkeypatch.delattr(forecaster(), "try_out")  # untried drafts fall short when little is left
    world.post(event("a", 0, 60, 3, duration="P9999Y"))
    world.run(480)
    ((declined_unix_s, _),) = (each for each in world.said if "Declined" in each[1])
    until_min = round((declined_unix_s - NOON) / 60) + 180
    assert 240 <= until_min <= 480
    assert [world.shed(at, at + 60) for at in range(5, until_min - 65, 60)] == [about(15)] * (
        until_min // 60 - 1
    )


@pytest.mark.release
def test_a_daily_event_is_played_on_all_ten_days_and_the_burden_goes_round(world):
    daily = event("a", 60, 120, duration="P10D")
    daily["intervals"].append(event("a", 0, 0, 0)["intervals"][0] | {"intervalPeriod": {"duration": "PT22H"}})
    world.post(daily)
    world.run(11 * 1440 + 200)
    assert [world.shed(day * 1440 + 60, day * 1440 + 180) for day in range(11)] == [about(10)] * 10 + [
        about(0)
    ]
    by_tenth = degree_hours(world.fleet.commands)[:65_530].reshape(10, -1).mean(axis=1)
    assert by_tenth.max() < 1.3 * by_tenth.mean()


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_stored_journal_goes_on_with_its_event(tmp_path, version):
    samples = ROOT / "tests/compatibility/v3"
    shutil.copy(
        samples / {"v2": "event-of-2.0.journal", "v3": "event.journal"}[version], tmp_path / "default.journal"
    )
    world = World(tmp_path)
    with Journal(world.path, is_guest=True) as stored:
        waiting = stored.entries(Fate.WAITING)
    world.kill()
    world.run(30)
    world.post(*json.loads((samples / "programme.json").read_text())[0]["events"])
    world.restart()
    world.run(140)
    world.kill()
    assert waiting and not world.lines("Winding") and not world.lines("Declined")
    assert sum(NOON + 3600 < frame.start < NOON + 7200 for frame in world.frames) > 5
    assert world.dispatcher.promises.steps[-1].until_s == NOON + 7200 < math.inf


@pytest.mark.parametrize("prices", [[0.2, 0.2], [0.2, 0.205, 0.2]], ids=["flat", "nearly flat"])
def test_prices_that_hardly_differ_are_accepted_and_move_no_home(world, prices):
    world.post(event("flat", 0, 60, prices, "PRICE"))
    world.run(70)
    assert (world.answers, world.frames) == ([("flat", None)], [])
    assert bool(world.lines("give --usual-price")) == (len(set(prices)) == 1)


def test_one_cheap_hour_does_not_keep_homes_warm_for_the_others(world):
    world.post(event("prices", 0, 60, [0.05] + [0.1] * 11, "PRICE"))
    world.run(61)
    assert world.answers == [("prices", None)]
    assert degree_hours(frame.command for frame in world.dispatcher.ledger.frames).mean() < 2


@pytest.mark.release
def test_prices_leave_their_reserve_free_and_firmware_1_short_of_its_limit(world):
    world.post(event("prices", 0, 60, [0.1, 0.5, 0.5, 0.5, 0.1], "PRICE"))
    world.run(190)
    assert 0.3 < (degree_hours(world.fleet.commands) > 0).mean() < 0.61
    assert max(each.shift_c or 0 for each in world.fleet.commands) < world.fleet.scenario.groups[0].comfort_c


@pytest.mark.release
def test_load_moves_out_of_dear_hours_and_prices_give_way_to_a_shed(world):
    world.post(event("prices", 0, 60, [0.1, 0.3, 0.3, 0.3, 0.1, 0.1, 0.1, 0.1], "PRICE"))
    world.run(100)
    world.post(event("shed", 150, 30))
    world.run(600)
    assert set(dict(world.answers).values()) == {None}
    assert (world.shed(60, 150) > 5, world.shed(152, 180)) == (True, about(10))
    assert min(world.shed(at, at + 30) for at in range(240, 570, 30)) > -5


@pytest.mark.release
def test_an_offset_moves_every_band_and_they_come_home_in_stages(world):
    asked = Request("warmer", "0", (Interval(NOON + 600, NOON + 7800, "offset", -0.8),))
    world.news = lambda waiting=[[asked]]: [waiting.pop() for _ in waiting[:]]
    world.run(1200)
    shifts = [frame for frame in world.frames if frame.command.shift_c == 0.8 and frame.start < NOON + 900]
    assert sum(world.outcomes(frame)["obeyed"] for frame in shifts) > 0.99 * world.fleet.scenario.devices
    assert min(frame.start + frame.command.hold_s for frame in shifts) >= NOON + 7800
    early = [each for each in world.frames if each.command.protocol == "cancel" and each.start < NOON + 7800]
    assert sum(world.outcomes(frame)["obeyed"] for frame in early) < 0.02 * world.fleet.scenario.devices
    assert min(world.shed(at, at + 30) for at in range(130, 1170, 30)) > -5


def endless(name):
    return event(name, 0, 60, 1, duration="P9999Y")


@pytest.mark.release
@pytest.mark.parametrize("is_listed", [True, False])
def test_an_endless_event_after_a_long_death_is_named_as_missed_and_goes_on_only_if_listed(world, is_listed):
    world.post(endless("a"))
    world.run(10)
    world.kill()
    world.run(300)
    world.listed, sent = world.listed if is_listed else {}, len(world.frames)
    world.restart()
    world.run(303)
    assert world.lines("Missed part of event 'a'")
    assert bool(world.lines("Playing", world.now - 200)) == bool(world.lines("Missed event 'a'")) == is_listed
    assert len(world.frames) > sent or not is_listed


def test_a_wind_down_by_another_program_leaves_later_events_to_be_judged_again(world):
    world.post(event("later", 100, 20))
    world.tick()
    world.restart(duties.WindDown)
    world.tick()
    world.restart()
    world.tick()
    assert [step.owner for step in world.dispatcher.promises.steps] == ["event later"]


def test_a_plan_that_covers_an_accepted_event_says_so_and_the_event_is_declined(world):
    world.post(event("a", 100, 20))
    world.tick()
    plan = Plan.model_validate({"command": [{"at": "400min", "protocol": "sp1", "direction": "down"}]})
    world.restart(lambda dispatcher: duties.PlayPlan(dispatcher, plan, "late.toml"))
    world.restart()
    world.tick()
    assert world.lines("takes the place of event 'a'") and "committed to late.toml" in world.answers[-1][1]


@pytest.mark.release
@pytest.mark.parametrize("how", ["plain", "with a lead", "during a draft"])
def test_a_running_dispatcher_obeys_the_release_of_an_endless_event_for_good(world, how, monkeypatch):
    world.post(endless("a"))
    world.run(5)
    if how == "during a draft":
        redraft = revising.redraft

        def interrupted(*arguments, **keys):
            monkeypatch.undo()
            world.send(protocol="cancel")
            return redraft(*arguments, **keys)

        monkeypatch.setattr(revising, "redraft", interrupted)
    else:
        world.send(protocol="cancel", lead="0s" if how == "plain" else "2min")
    world.run(400)
    assert world.frames[-1].is_single and world.answers[-1] == ("a", "the operator stopped it")


def test_a_frame_that_is_due_does_not_follow_a_release_that_came_during_a_draft(world, monkeypatch):
    world.post(event("a", 0, 120))
    world.run(5)
    outbox, redraft = world.dispatcher.outbox, revising.redraft
    while not outbox._is_time_for(outbox.queue[0], world.now):
        world.tick()

    def interrupted(*arguments, **keys):
        monkeypatch.undo()
        world.send(protocol="cancel")
        return redraft(*arguments, **keys)

    monkeypatch.setattr(revising, "redraft", interrupted)
    world.dispatcher._is_stale = True
    world.tick()
    assert world.frames[-1].is_single


def test_a_cancel_that_may_have_failed_frees_nobody(world):
    world.send(protocol="sp2", direction="down", shift_c=1, hold="2h")
    world.is_broker_away = True
    with pytest.raises(SafepulseError):
        world.send(protocol="cancel")
    assert world.dispatcher.ledger.home_unix_s == NOON + 7200
