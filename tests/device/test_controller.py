"""Plain hysteresis, and the vetoes that no command can pass."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import protocols as p
from safepulse_device import state as st
from support.thermostat import FAVOURED, OTHER, WAYS, Bench, booted, make_command

every_way = pytest.mark.parametrize("way", WAYS)
every_mode = pytest.mark.parametrize(
    ("mode", "on_uc", "off_uc"), [(st.COOL, 20_500_000, 19_500_000), (st.HEAT, 19_500_000, 20_500_000)]
)
HOME = (-500_000, 500_000)


def relays(state, *rows):
    return [c.tick(state, now_s, reading_uc, 0) for now_s, reading_uc in rows]


def test_the_state_is_192_bytes_and_each_field_has_its_own_place():
    assert st.new_state(0).tobytes() == bytes(192)
    assert (st.FIRMWARE_1_FIELDS, st.FIRMWARE_2_FIELDS, st.new_state()[st.FIRMWARE]) == (32, 40, 3)
    others = {"FIELDS", "COOL", "HEAT", "OFF", "DITHERS", "MAX_SENSOR_STEP_UC"}
    others |= {"FIRMWARE_1_FIELDS", "FIRMWARE_2_FIELDS", "LATEST_FIRMWARE"}
    places = [value for name, value in vars(st).items() if name.isupper() and name not in others]
    assert sorted(places) == list(range(48))
    assert (st.COOL, st.HEAT, st.OFF, st.MAX_SENSOR_STEP_UC) == (1, -1, 0, 1_000_000)


def test_each_outcome_has_its_name():
    outcomes = [c.OBEYED, c.NOT_ADDRESSED, c.NOTHING_TO_DO, c.BUSY, c.OWNER_DECLINED, c.CAPPED, c.REFUSED]
    outcomes += [c.MISSED, c.NO_ROOM, c.WITHDRAWN, c.WAITING]
    names = " ".join(c.OUTCOME_NAMES[outcome] for outcome in outcomes)
    assert names == (
        "obeyed not-addressed nothing-to-do busy owner-declined capped refused "
        "missed no-room withdrawn waiting"
    )


@pytest.mark.parametrize(
    ("mode", "readings_uc"),
    [
        (st.COOL, [20_499_999, 20_500_000, 19_500_001, 19_500_000, 20_000_000]),
        (st.HEAT, [19_500_001, 19_500_000, 20_499_999, 20_500_000, 20_000_000]),
    ],
)
def test_hysteresis_switches_exactly_at_the_edges(mode, readings_uc):
    assert relays(booted(mode, firmware=1), *enumerate(readings_uc)) == [0, 1, 1, 0, 0]
    scattered = booted(mode)
    assert relays(scattered, (0, readings_uc[1]), (1, readings_uc[3])) == [1, 0]
    assert relays(scattered, *enumerate(readings_uc, 2)) == [0, 1, 1, 0, 0]


@every_mode
def test_minimum_times_hold_to_the_second_even_past_the_comfort_limit(mode, on_uc, off_uc):
    state = booted(mode, min_off_s=300, min_on_s=120, comfort_uc=0)
    rows = [(299, on_uc), (300, on_uc), (419, off_uc), (420, off_uc), (719, on_uc), (720, on_uc)]
    assert relays(state, *rows) == [0, 1, 1, 0, 0, 1]


@every_mode
def test_an_ideal_relay_switches_once_a_second(mode, on_uc, off_uc):
    assert relays(booted(mode), (5, on_uc), (5, off_uc), (6, off_uc)) == [1, 1, 0]


@every_mode
def test_commands_and_the_owner_neither_restart_nor_shorten_a_minimum_run(mode, on_uc, off_uc):
    state = booted(mode, min_on_s=120)
    c.tick(state, 0, on_uc, 0)
    for now_s in range(1, 120):
        c.obey(state, now_s, make_command(cmd.SP1 if now_s % 2 else cmd.CANCEL), False)
        c.set_opt_out(state, now_s % 10 == 0)
        c.set_band(state, st.OFF if now_s > 100 else mode, 20_000_000, 1_000_000)
        assert c.tick(state, now_s, off_uc, 0) == 1
    assert relays(state, (120, on_uc), (500, on_uc), (600, off_uc)) == [0, 0, 0]


@pytest.mark.parametrize(("dither", "start_s"), [(0, 1_300), (3, 1_300), (512, 1_450), (1023, 1_599)])
def test_a_boot_opens_the_relay_and_rests_it_with_a_stagger(dither, start_s):
    state = booted(min_off_s=300, min_on_s=900, dither=dither)
    assert relays(state, (900, 21_000_000), (950, 19_000_000)) == [1, 1]
    c.boot(state, 1_000)
    assert (state[st.RELAY], state[st.IS_LATE]) == (0, 0)
    assert relays(state, (start_s - 1, 30_000_000), (start_s, 30_000_000)) == [0, 1]


@every_mode
@pytest.mark.parametrize(
    ("reading_uc", "age_s"), [(-50_000_000, 0), (110_000_000, 0), (c.NO_READING_UC, 0), (20_000_000, 31)]
)
def test_a_bad_or_stale_reading_opens_the_relay_until_it_has_rested(mode, on_uc, off_uc, reading_uc, age_s):
    state = booted(mode, min_off_s=300, min_on_s=120)
    c.tick(state, 1_000, on_uc, 0)
    c.obey(state, 1_001, make_command(cmd.SP3, cmd.UP, width_s=600), False)
    assert [c.tick(state, now_s, reading_uc, age_s) for now_s in (1_010, 1_200)] == [0, 0]
    assert state[st.PHASE] == p.IDLE
    assert relays(state, (1_309, on_uc), (1_310, on_uc)) == [0, 1]


@every_mode
def test_a_stop_for_a_bad_reading_is_not_repaid_as_a_late_switch(mode, on_uc, off_uc):
    state = booted(mode, min_off_s=300)
    assert relays(state, (1_000, on_uc), (1_010, c.NO_READING_UC)) == [1, 0]
    assert c.obey(state, 1_400, make_command(cmd.SP3, cmd.UP, width_s=60), False) == c.OBEYED
    assert relays(state, (1_400, on_uc + mode * 100_000)) == [1]
    assert state[st.DEBT_UC] == 0


def test_readings_at_the_very_limits_are_good():
    assert c.tick(booted(st.HEAT), 0, -49_999_999, 30) == 1
    assert c.tick(booted(st.COOL), 0, 109_999_999, 30) == 1


@every_way
def test_the_comfort_limit_ends_a_pulse(way):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP3, width_s=7_200)
    bench.follow(
        (10_000, 0, FAVOURED, p.SP3_HOLD),
        (11_000, 2_499_999, FAVOURED, p.SP3_HOLD),
        (11_001, 2_500_000, OTHER, p.IDLE),
    )
    assert bench.debt == (0, 0)


@every_way
def test_a_pulse_does_not_start_at_the_comfort_limit(way):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP3, width_s=60)
    bench.follow((10_000, 2_500_000, OTHER, p.IDLE))


@every_way
def test_the_comfort_limit_cuts_a_shift_down_and_banks_none_of_the_rest(way):
    bench = Bench(way, FAVOURED)
    bench.shift(10_000_000)
    assert bench.band == (-500_000, 2_500_000)
    bench.follow((10_100, 2_500_000, OTHER, p.IDLE))
    bench.shift(500_000, now_s=10_200, opposite=True)
    assert bench.band == (1_000_000, 2_500_000)


@pytest.mark.parametrize(
    ("command", "allow_naive", "outcome"),
    [
        (make_command(cmd.NAIVE_SWITCH, width_s=60), False, c.REFUSED),
        (make_command(cmd.NAIVE_SHIFT, shift_uc=1, hold_s=1), False, c.REFUSED),
        (make_command(cmd.SP3, width_s=7_201), True, c.REFUSED),
        (make_command(cmd.SP3, width_s=60, low=101), False, c.NOT_ADDRESSED),
        (make_command(cmd.CANCEL, high=100), False, c.NOT_ADDRESSED),
        (make_command(cmd.SP3, width_s=60, low=100, high=101), False, c.OBEYED),
        (make_command(cmd.HYBRID, shift_uc=1, hold_s=1), False, c.OBEYED),
        (make_command(cmd.NAIVE_SWITCH, width_s=60), True, c.OBEYED),
    ],
)
def test_only_an_obeyed_command_changes_the_state(command, allow_naive, outcome):
    state = booted(position=100)
    before = list(state)
    assert c.obey(state, 10, command, allow_naive) == outcome
    assert (list(state) != before) == (outcome == c.OBEYED)


def test_the_cap_counts_events_for_a_day_from_the_first():
    bench = Bench("cool-down", FAVOURED, cap=2)
    assert bench.send(cmd.SP1, 9_000) == c.NOTHING_TO_DO
    times_s = [10_000, 20_000, 30_000, 96_399, 96_400, 96_401, 182_799, 182_800]
    outcomes = []
    for now_s in times_s:
        outcomes.append(c.OUTCOME_NAMES[bench.shift(1, protocol=cmd.NAIVE_SHIFT, now_s=now_s)])
        assert bench.send(cmd.CANCEL, now_s) == c.OBEYED
    assert outcomes == ["obeyed", "obeyed", "capped", "capped", "obeyed", "obeyed", "capped", "obeyed"]
    assert Bench("cool-down", FAVOURED, cap=0).shift() == c.CAPPED


@every_way
def test_opting_out_ends_the_event_and_declines_others_until_undone(way):
    bench = Bench(way, FAVOURED)
    bench.shift()
    c.set_opt_out(bench.state, False)
    bench.follow((10_100, 600_000, FAVOURED, p.SP2_OVERSTAY))
    c.set_opt_out(bench.state, True)
    assert (bench.band, bench.state[st.OPTED_OUT]) == (HOME, 1)
    bench.follow((10_101, 600_000, OTHER, p.IDLE))
    assert bench.shift(now_s=10_200) == c.OWNER_DECLINED
    c.set_opt_out(bench.state, False)
    assert bench.shift(now_s=10_300) == c.OBEYED


def test_a_thermostat_that_is_off_declines():
    assert c.obey(booted(st.OFF), 10, make_command(cmd.SP1, cmd.UP), False) == c.OWNER_DECLINED


@pytest.mark.parametrize(
    ("wishes", "stored", "ends"),
    [
        ((st.COOL, 20_000_000, 1_000_001), [1, 20_000_000, 500_000], False),
        ((st.HEAT, 20_000_000, 1_000_000), [-1, 20_000_000, 500_000], True),
        ((st.COOL, 19_999_999, 1_000_000), [1, 19_999_999, 500_000], True),
        ((st.COOL, 20_000_000, 1_000_002), [1, 20_000_000, 500_001], True),
    ],
)
def test_an_owners_change_ends_the_event_and_a_repeat_does_not(wishes, stored, ends):
    bench = Bench("cool-down", FAVOURED)
    bench.shift()
    c.set_band(bench.state, *wishes)
    assert [bench.state[field] for field in (st.MODE, st.SETPOINT_UC, st.HALF_BAND_UC)] == stored
    event = [bench.state[field] for field in (st.PHASE, st.ASKED_SHIFT_UC, st.HIGH_SHIFT_UC)]
    assert event == ([p.IDLE, 0, 0] if ends else [p.SP2_APPROACH, 400_000, 400_000])


def test_a_boot_ends_the_event():
    bench = Bench("cool-down", FAVOURED)
    bench.shift()
    c.boot(bench.state, 10_100)
    assert (bench.state[st.PHASE], bench.band) == (p.IDLE, HOME)
