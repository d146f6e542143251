"""What holds whatever the settings, and whatever happens to the thermostat."""

from collections import Counter

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import protocols as p
from safepulse_device import state as st
from safepulse_device.wake import NEVER_S
from support.random_life import LIVES, live, power_up

SHIFTS = (st.ASKED_SHIFT_UC, st.LOW_SHIFT_UC, st.HIGH_SHIFT_UC)


def for_any_life(test):
    def for_each():
        for life in LIVES:
            try:
                test(life)
            except AssertionError as error:
                error.add_note(str(life))
                raise

    return for_each


@pytest.fixture(autouse=True, scope="module")
def tick_must_end():
    """In every test here, a tick that loops fails instead of hanging."""
    advance, changes = c._advance, 0

    def counted(*arguments):
        nonlocal changes
        changed = advance(*arguments)
        made, changes = changes + changed, changes + 1 if changed and changes < 8 else 0
        assert made <= 8, "a tick does not end"
        return changed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(c, "_advance", counted)
        yield


def is_good_tick(step):
    return step.action is c.tick and -50_000_000 < step.arguments[1] < 110_000_000 and step.arguments[2] <= 30


def is_quiet(state, now_s, reading_uc, age_s):
    in_window = state[st.WAKE_LOW_UC] < reading_uc < state[st.WAKE_HIGH_UC]
    return in_window and now_s < state[st.WAKE_AT_S] and age_s <= 30


def is_home(state):
    return state[st.PHASE] == p.IDLE and not any(state[field] for field in SHIFTS)


def is_freezing(life, step):
    """In a good tick: at the floor, or in a run that has yet to get 1 °C above it."""
    has_floor = life.frost_uc and life.firmware >= 2 and step.after[st.MODE] != st.COOL
    return has_floor and step.arguments[1] <= life.frost_uc + 1_000_000 * step.before[st.RELAY]


def with_timers(life):
    """Each step, with whether a timer is running before it, judged from the relay's history alone."""
    free_s = 0
    for step in live(life):
        yield step, step.wall_s < free_s
        if step.action in (c.boot, power_up):
            free_s = step.wall_s + life.min_off_s + 300 * life.dither // 1024
        elif step.after[st.RELAY] != step.before[st.RELAY]:
            free_s = step.wall_s + max(life.min_on_s if step.after[st.RELAY] else life.min_off_s, 1)


def test_the_lives_reach_every_phase_outcome_and_cancel():
    seen = Counter()

    @for_any_life
    def count(life):
        for step in live(life):
            state = step.after
            seen["phase", state[st.PHASE], state[st.MODE], state[st.FAVOURED]] += 1
            seen["firmware", life.firmware, state[st.PHASE]] += 1
            if p.is_scattering(step.before) and is_good_tick(step):
                beyond_uc = abs(step.arguments[1] - state[st.SETPOINT_UC]) - state[st.HALF_BAND_UC]
                seen["scattering at the limit", step.before[st.PHASE]] += beyond_uc >= life.comfort_uc
                seen["scattering held by a timer"] += state[st.IS_LATE]
            seen["trim"] += all(state[f] for f in (st.RETURN_WITHIN_S, st.OVERSHOOT_UC, st.ASKED_SHIFT_UC))
            if is_good_tick(step) and is_freezing(life, step) and step.result > step.before[st.RELAY]:
                seen["frost", state[st.MODE], step.before[st.PHASE]] += 1
            if step.action is c.set_band and step.before != state and not is_home(state):
                seen["kept", life.firmware, step.before[st.PHASE]] += 1
            if step.action in (c.move_setpoint, c.skip):
                seen[step.action, step.before[st.PHASE]] += 1
            seen["debt"] += state[st.DEBT_UC] > 0
            seen["quiet"] += step.action is c.tick and is_quiet(step.before, *step.arguments)
            if step.action is c.obey:
                seen["outcome", step.result] += 1
                seen["scattered", life.firmware, step.result] += cmd.is_scattered(step.arguments[1])
                if step.arguments[1][cmd.PROTOCOL] == cmd.RAMP:
                    seen["ramp", life.firmware, step.result, step.before[st.PHASE]] += 1
                if step.result == c.OBEYED and step.arguments[1][cmd.PROTOCOL] == cmd.CANCEL:
                    seen["cancel", step.before[st.PHASE]] += 1

    count()
    wanted = [("phase", phase, mode, up) for phase in range(15) for mode in (1, -1) for up in (0, 1)]
    wanted += [("outcome", outcome) for outcome in range(7)] + [("cancel", phase) for phase in range(15)]
    wanted += [("firmware", 1, phase) for phase in range(12)] + [
        ("firmware", 2, phase) for phase in range(14)
    ]
    wanted += [("scattering at the limit", phase) for phase in (p.SCATTER_APPROACH, p.SCATTER_STAY)]
    wanted += ["scattering held by a timer", ("scattered", 1, c.REFUSED), ("scattered", 2, c.OBEYED)]
    wanted += [
        ("ramp", 2, c.OBEYED, phase) for phase in (p.IDLE, p.SP2_APPROACH, p.SP2_OVERSTAY, p.RETURNING)
    ]
    wanted += ["trim", ("ramp", 1, c.REFUSED, p.IDLE), ("ramp", 2, c.BUSY, p.SP3_HOLD)]
    wanted += [("frost", st.OFF, p.IDLE), ("frost", st.HEAT, p.IDLE), ("frost", st.HEAT, p.SP3_HOLD)]
    wanted += [("kept", 2, phase) for phase in range(12) if phase != p.SP1_UNDO]
    wanted += [(c.move_setpoint, phase) for phase in range(14) if phase != p.SP1_UNDO]
    wanted += [(c.skip, phase) for phase in (p.IDLE, p.SP1_OUT, p.SP2_APPROACH, p.SP3_HOLD, p.RETURNING)]
    assert not any(seen["kept", 1, phase] for phase in range(15))
    assert not seen["firmware", 1, p.SCATTER_APPROACH] and not seen["scattered", 1, c.OBEYED]
    assert [key for key in [*wanted, "debt", "quiet"] if not seen[key]] == []


@for_any_life
def test_only_a_bad_reading_or_a_reboot_cuts_a_timer_and_both_open_the_relay(life):
    for step, is_locked in with_timers(life):
        if step.action in (c.boot, power_up) or (step.action is c.tick and not is_good_tick(step)):
            assert step.after[st.RELAY] == 0
        elif is_locked or step.action is not c.tick:
            assert step.after[st.RELAY] == step.before[st.RELAY]


@for_any_life
def test_only_a_timer_holds_the_relay_against_the_frost_floor_the_comfort_limit_or_the_off_mode(life):
    for step, is_locked in with_timers(life):
        state = step.after
        assert all(abs(state[field]) <= life.comfort_uc for field in SHIFTS)
        if is_good_tick(step) and (not is_locked or step.result != step.before[st.RELAY]):
            if is_freezing(life, step):
                assert step.result == 1
                continue
            need_uc = state[st.MODE] * (step.arguments[1] - state[st.SETPOINT_UC])
            if need_uc != 0 and abs(need_uc) >= state[st.HALF_BAND_UC] + life.comfort_uc:
                assert step.result == (need_uc > 0)
            assert state[st.MODE] != st.OFF or step.result == 0


@for_any_life
def test_a_shift_never_narrows_or_inverts_the_band(life):
    for step in live(life):
        assert step.after[st.LOW_SHIFT_UC] <= step.after[st.HIGH_SHIFT_UC]


@for_any_life
def test_the_cap_and_the_opt_out_hold(life):
    events_s, opted_out = [], False
    for step in live(life):
        if step.action is power_up or (events_s and step.wall_s >= events_s[0] + 86_400):
            events_s = []  # the count lives in memory, so a power cut clears it
        if step.action is c.set_opt_out:
            (opted_out,) = step.arguments
        if step.action is c.obey:
            if step.result != c.OBEYED:
                was_armed = step.before[st.SKIP_UNTIL_S] == NEVER_S
                assert step.after[: st.SKIP_UNTIL_S] == step.before[: st.SKIP_UNTIL_S]
                assert was_armed or step.after == step.before
                assert step.result != c.CAPPED or len(events_s) == life.cap
            elif step.arguments[1][cmd.PROTOCOL] != cmd.CANCEL:
                events_s.append(step.wall_s)
        assert len(events_s) <= life.cap
        assert not opted_out or (is_home(step.after) and step.after[st.DEBT_UC] == 0)


@for_any_life
def test_the_schedule_ends_no_event_and_a_skip_ends_any(life):
    for step in live(life) if life.firmware == 3 else ():
        before_s, after_s = (p.event_ends_s(state, step.now_s) for state in (step.before, step.after))
        if step.action is c.move_setpoint:
            assert all(step.after[field] == step.before[field] for field in (*SHIFTS, st.RETURN_AT_S))
            assert p.is_busy(step.after) == p.is_busy(step.before)
        if step.action is c.skip:
            assert after_s == step.now_s
            assert is_home(step.after) if before_s > step.now_s else c.is_skipping(step.after, step.now_s)
        if step.action is c.obey and c.is_skipping(step.before, step.now_s):
            assert step.result != c.OBEYED or step.arguments[1][cmd.PROTOCOL] == cmd.CANCEL


@for_any_life
def test_the_band_comes_home_from_any_state_even_if_the_temperature_never_moves(life):
    hold_ends_s = 0
    for step in live(life):
        if step.action is c.obey and step.result == c.OBEYED:
            hold_ends_s = max(hold_ends_s, step.now_s + step.arguments[1][cmd.HOLD_S])
        if step.action is power_up:
            hold_ends_s = 0
        state, end_s = step.after, max(hold_ends_s, step.now_s + 21_600)
        for now_s in (end_s, end_s + 21_600):
            c.tick(state, now_s, state[st.SETPOINT_UC], 0)
        if p.is_scattering(state):  # a tick began the one leg that was owed
            assert life.firmware >= 2
            c.tick(state, end_s + 2 * 21_600, state[st.SETPOINT_UC], 0)
        assert is_home(state)


@for_any_life
def test_the_state_stays_within_192_bytes_of_small_integers(life):
    for step in live(life):
        assert len(step.after.tobytes()) <= 192
        assert -(2**30) <= min(step.after) <= max(step.after) < 2**30


@for_any_life
def test_a_tick_anywhere_in_the_window_changes_nothing(life):
    for step in live(life):
        low_uc, high_uc, at_s = (step.after[f] for f in (st.WAKE_LOW_UC, st.WAKE_HIGH_UC, st.WAKE_AT_S))
        if is_good_tick(step):
            assert is_quiet(step.after, *step.arguments)
        if step.now_s < at_s:
            for now_s, reading_uc in [(step.now_s, low_uc + 1), (at_s - 1, high_uc - 1)]:
                state = step.after[:]
                c.tick(state, now_s, reading_uc, 30)
                assert state == step.after


@for_any_life
def test_a_controller_called_only_when_woken_equals_one_called_always(life):
    sleeper = st.new_state(life.firmware)
    for step in live(life):
        if step.action is not c.tick or not is_quiet(sleeper, *step.arguments):
            step.action(sleeper, *step.arguments)
        assert sleeper == step.after


def test_the_short_path_leaves_the_very_state_that_the_general_one_does():
    taken = Counter()

    @for_any_life
    def compare(life):
        for step in live(life):
            if is_good_tick(step) and c._is_ordinary(step.before, step.now_s):
                general = step.before[:]
                while c._advance(general, *step.arguments[:2]):
                    pass
                assert general == step.after
                has_switched = step.result != step.before[st.RELAY]
                taken[life.firmware, has_switched, general[st.IS_LATE], general[st.ASKED_SHIFT_UC] != 0] += 1

    compare()
    assert len(taken) == 3 * 3 * 2
