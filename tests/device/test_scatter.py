"""Scattering, to the second and the microdegree."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import luck, scatter
from safepulse_device import protocols as p
from safepulse_device import state as st
from support.thermostat import FAVOURED, OTHER, WAYS, Bench, booted, make_command

every_way = pytest.mark.parametrize("way", WAYS)
SCATTERED_SP3 = cmd.SP3 + cmd.SCATTERED


@pytest.fixture
def draws_a_quarter(monkeypatch):
    monkeypatch.setattr(luck, "draw", lambda state: state[st.LUCK] and 256)


def test_a_device_draws_every_number_equally_often_from_a_seed_of_its_own():
    state = booted(position=65_535, dither=1_023)
    assert state[st.LUCK] == 65_472
    assert sorted(luck.draw(state) for _ in range(65_536)) == [drawn // 64 for drawn in range(65_536)]
    assert state[st.LUCK] == 65_472
    assert luck.draw(booted()) == 157


@pytest.mark.parametrize("whole", [0, 1, 1_023, 1_024, 1_025, 20_000_000])
def test_a_part_is_rounded_down(whole):
    assert all(luck.part_of(whole, drawn) == whole * drawn // 1_024 for drawn in range(1_024))


@pytest.mark.parametrize(
    ("timers_s", "legs_s", "relay", "wanted"),
    [
        ((0, 0), (900, 600), 0, (20_250_000, 1_000, 0)),  # without timers, the mark alone
        ((300, 120), (0, 0), 0, (19_950_000, 1_120, 57)),  # its cycle is unknown, as after a boot
        ((300, 120), (900, 0), 1, (20_050_000, 1_300, 57)),
        ((300, 120), (900, 600), 1, (19_750_000, 1_450, 125)),
        ((300, 120), (900, 600), 0, (20_250_000, 1_240, 70)),  # a long rest shortens a run's stay
        ((300, 120), (200, 7_200), 1, (19_750_000, 1_300, 420)),  # at most four times the timers
    ],
)
def test_the_mark_the_earliest_time_and_the_stay(draws_a_quarter, timers_s, legs_s, relay, wanted):
    state = booted(st.COOL, *timers_s)
    state[st.LAST_OFF_S], state[st.LAST_ON_S], state[st.RELAY] = *legs_s, relay
    scatter.plan_leg(state, 1_000, -1 if relay else 1)
    assert (state[st.MARK_UC], state[st.TIMER_FROM_S], state[st.TIMER_LENGTH_S]) == wanted


def test_ordinary_legs_are_timed_up_to_two_hours_and_a_boot_forgets_them():
    state = Bench("cool-down", FAVOURED, 300, 120).state
    for now_s, reading_uc in ((5_000, 20_500_000), (5_200, 19_500_000)):
        c.tick(state, now_s, reading_uc, 0)
    assert (state[st.LAST_OFF_S], state[st.LAST_ON_S]) == (1_000, 200)
    c.tick(state, 20_000, 20_500_000, 0)
    assert (state[st.LAST_OFF_S], state[st.LAST_ON_S]) == (7_200, 200)
    c.boot(state, 20_001)
    assert (state[st.LAST_OFF_S], state[st.LAST_ON_S]) == (0, 0)


def test_the_legs_of_a_pulse_and_the_two_that_may_repay_it_are_not_timed():
    bench = Bench("cool-down", OTHER, 300, 120)
    bench.follow((5_000, -500_000, FAVOURED, p.IDLE), (5_700, 500_000, OTHER, p.IDLE))
    bench.send(cmd.SP3, width_s=300)
    bench.follow(
        (10_000, 0, FAVOURED, p.SP3_HOLD),
        (10_300, 200_000, OTHER, p.IDLE),
        (10_800, -500_000, FAVOURED, p.IDLE),
        (11_200, 500_000, OTHER, p.IDLE),
    )
    assert (bench.state[st.LAST_OFF_S], bench.state[st.LAST_ON_S]) == (700, 1_000)
    bench.follow((12_000, -500_000, FAVOURED, p.IDLE))
    assert (bench.state[st.LAST_OFF_S], bench.state[st.LAST_ON_S]) == (700, 800)


@every_way
def test_a_pulse_that_ends_past_the_edge_is_followed_by_one_turn_at_the_mark(draws_a_quarter, way):
    bench = Bench(way, OTHER)
    assert bench.send(SCATTERED_SP3, width_s=180) == c.OBEYED
    bench.follow(
        (10_000, 400_000, FAVOURED, p.SP3_HOLD),
        (10_179, 600_000, FAVOURED, p.SP3_HOLD),
        (10_180, 600_000, OTHER, p.SCATTER_APPROACH),
        (10_300, 250_001, OTHER, p.SCATTER_APPROACH),
        (10_301, 250_000, FAVOURED, p.IDLE),
        (10_400, 500_000, OTHER, p.IDLE),
        (10_500, -499_999, OTHER, p.IDLE),
    )


@every_way
def test_without_timers_a_pulse_that_ends_inside_the_band_scatters_from_the_next_edge(draws_a_quarter, way):
    bench = Bench(way, OTHER)
    bench.send(SCATTERED_SP3, width_s=180)
    bench.follow(
        (10_000, 0, FAVOURED, p.SP3_HOLD),
        (10_180, 200_000, OTHER, p.IDLE),
        (10_500, -500_000, FAVOURED, p.SCATTER_APPROACH),
        (10_600, -250_000, OTHER, p.IDLE),
    )


@every_way
def test_a_device_that_waits_at_its_edge_holds_for_a_share_of_its_timers_more(draws_a_quarter, way):
    bench = Bench(way, FAVOURED, 120, 200)
    bench.send(SCATTERED_SP3, width_s=180)
    bench.follow(
        (10_000, 500_000, FAVOURED, p.SP3_HOLD),
        (10_279, 600_000, FAVOURED, p.SP3_HOLD),
        (10_280, 600_000, OTHER, p.SCATTER_APPROACH),
    )


def after_a_boot(**settings):
    """Its mark is 19.95 °C, and it stays until 57 s after the later of that and 520 s."""
    state = booted(min_off_s=300, min_on_s=120, **settings)
    assert c.tick(state, 400, 20_500_000, 0) == 1
    return state


@pytest.mark.parametrize(("at_mark_s", "turn_s"), [(450, 577), (600, 657)])
def test_the_first_run_after_a_boot_stays_past_its_mark_and_the_edge(draws_a_quarter, at_mark_s, turn_s):
    state = after_a_boot()
    rows = [(at_mark_s, 19_950_000), (turn_s - 1, 19_000_000), (turn_s, 19_000_000)]
    seen = [(c.tick(state, *row, 0), state[st.PHASE]) for row in rows]
    assert seen == [(1, p.SCATTER_STAY), (1, p.SCATTER_STAY), (0, p.IDLE)]


def test_the_comfort_limit_ends_a_stay_and_the_timer_outranks_both(draws_a_quarter):
    state = after_a_boot(comfort_uc=100_000)
    assert [c.tick(state, now_s, 19_400_000, 0) for now_s in (519, 520)] == [1, 0]


def test_a_scattering_device_takes_a_command():
    state = after_a_boot()
    assert p.is_scattering(state)
    assert c.obey(state, 401, make_command(cmd.SP1), False) == c.OBEYED


def test_an_owner_who_opted_out_gets_no_scattering_after_a_boot():
    state = booted()
    c.set_opt_out(state, True)
    c.boot(state, 0)
    assert (c.tick(state, 1, 20_500_000, 0), state[st.PHASE]) == (1, p.IDLE)


def test_firmware_1_neither_scatters_after_a_boot_nor_takes_a_scattered_command():
    state = after_a_boot(firmware=1)
    assert state[st.PHASE] == p.IDLE
    assert c.obey(state, 401, make_command(SCATTERED_SP3, width_s=180), True) == c.REFUSED
