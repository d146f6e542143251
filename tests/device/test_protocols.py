"""Each protocol on an ideal relay. A row is: time, temperature, then the relay and phase expected."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import protocols as p
from safepulse_device import state as st
from safepulse_device.controller import BUSY, NOTHING_TO_DO, OBEYED
from support.thermostat import FAVOURED, OTHER, WAYS, Bench

pytestmark = pytest.mark.parametrize("way", WAYS)
HOME = (-500_000, 500_000)
SP1_CYCLE = [
    (10_000, 100_000, FAVOURED, p.SP1_OUT),
    (10_100, 499_999, FAVOURED, p.SP1_OUT),
    (10_200, 500_000, OTHER, p.SP1_ACROSS),
    (10_300, -499_999, OTHER, p.SP1_ACROSS),
    (10_400, -500_000, FAVOURED, p.SP1_BACK),
    (10_500, 99_999, FAVOURED, p.SP1_BACK),
    (10_600, 100_000, OTHER, p.IDLE),
]


def test_sp1_makes_four_switches_is_busy_throughout_and_never_moves_the_band(way):
    bench = Bench(way, OTHER)
    assert bench.send(cmd.SP1) == OBEYED
    for row in SP1_CYCLE:
        assert bench.send(cmd.SP3, row[0], width_s=60) == BUSY
        bench.follow(row)
        assert bench.band == HOME
    bench.follow((10_700, -499_999, OTHER, p.IDLE), (10_800, -500_000, FAVOURED, p.IDLE))


def test_sp1_asks_nothing_of_a_device_in_the_favoured_state(way):
    bench = Bench(way, FAVOURED)
    before = list(bench.state)
    assert bench.send(cmd.SP1) == NOTHING_TO_DO
    assert list(bench.state) == before


@pytest.mark.parametrize(
    ("offset_uc", "relay", "phase"),
    [
        (500_000, OTHER, p.IDLE),
        (499_999, FAVOURED, p.SP1_OUT),
        (-499_999, FAVOURED, p.SP1_OUT),
        (-500_000, FAVOURED, p.IDLE),
    ],
)
def test_sp1_starts_only_inside_the_band(way, offset_uc, relay, phase):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP1)
    bench.follow((10_000, offset_uc, relay, phase))


def test_sp2_keeps_the_trailing_edge_until_the_next_switch(way):
    bench = Bench(way, OTHER)
    assert bench.shift() == OBEYED
    bench.follow((10_000, 600_000, OTHER, p.SP2_APPROACH), (10_100, -499_999, OTHER, p.SP2_APPROACH))
    assert (bench.band, bench.shift(now_s=10_100)) == ((-500_000, 900_000), BUSY)
    bench.follow((10_200, -500_000, FAVOURED, p.SP2_APPROACH))
    assert bench.band == (-100_000, 900_000)
    assert not p.is_busy(bench.state)
    bench.follow((10_300, 500_000, FAVOURED, p.SP2_OVERSTAY))
    assert not p.is_busy(bench.state)
    bench.follow((10_400, 899_999, FAVOURED, p.SP2_OVERSTAY), (10_500, 900_000, OTHER, p.IDLE))


def test_sp2_makes_no_extra_switch_holds_and_returns_through_sp2(way):
    bench = Bench(way, FAVOURED)
    bench.shift()
    bench.follow((10_000, 499_999, FAVOURED, p.SP2_APPROACH), (10_100, 500_000, FAVOURED, p.SP2_OVERSTAY))
    assert (bench.band, bench.shift(now_s=10_100)) == ((-500_000, 900_000), BUSY)
    bench.follow(
        (10_200, 900_000, OTHER, p.IDLE),
        (10_300, -99_999, OTHER, p.IDLE),
        (10_400, -100_000, FAVOURED, p.IDLE),
        (24_399, 0, FAVOURED, p.IDLE),
        (24_400, 0, FAVOURED, p.RETURNING),
        (24_500, 899_999, FAVOURED, p.RETURNING),
    )
    assert (bench.band, bench.shift(now_s=24_500)) == ((-500_000, 900_000), BUSY)
    bench.follow((24_600, 900_000, OTHER, p.IDLE))
    assert bench.band == HOME


def test_the_smallest_shift_returns_too(way):
    bench = Bench(way, FAVOURED)
    bench.shift(1, 1, cmd.NAIVE_SHIFT)
    assert bench.band == (-499_999, 500_001)
    bench.follow((10_001, 0, FAVOURED, p.RETURNING))
    assert bench.band == (-500_000, 500_001)


def test_no_device_stays_past_its_old_edge_for_longer_than_the_hold(way):
    bench = Bench(way, FAVOURED)
    bench.shift(hold_s=600)
    bench.follow(
        (10_100, 500_000, FAVOURED, p.SP2_OVERSTAY),
        (10_699, 600_000, FAVOURED, p.SP2_OVERSTAY),
        (10_700, 600_000, OTHER, p.RETURNING),
        (10_800, -500_000, FAVOURED, p.IDLE),
    )
    assert bench.band == HOME


@pytest.mark.parametrize(
    ("opposite", "first", "whole"),
    [(False, (-100_000, 1_200_000), (200_000, 1_200_000)), (True, (-400_000, 900_000), (-400_000, 600_000))],
)
def test_shifts_add_up_and_the_newest_sets_the_hold(way, opposite, first, whole):
    bench = Bench(way, OTHER)
    bench.shift()
    bench.see(10_100, -500_000)
    assert bench.shift(300_000, 5_000, now_s=11_000, opposite=opposite) == OBEYED
    assert bench.band == first
    bench.follow((11_100, 1_200_000, OTHER, p.SP2_APPROACH if opposite else p.IDLE))
    assert bench.band == whole
    bench.follow((11_200, whole[0], FAVOURED, p.IDLE), (15_999, 300_000, FAVOURED, p.IDLE))
    bench.follow((16_000, 300_000, FAVOURED, p.RETURNING))


def test_sp3_switches_for_the_width(way):
    bench = Bench(way, OTHER)
    assert bench.send(cmd.SP3, width_s=180) == OBEYED
    assert bench.shift() == BUSY
    bench.follow((10_000, 0, FAVOURED, p.SP3_HOLD), (10_179, 700_000, FAVOURED, p.SP3_HOLD))
    assert bench.shift(now_s=10_179) == BUSY
    bench.follow((10_180, 0, OTHER, p.IDLE))
    assert (bench.band, bench.debt[0]) == (HOME, 0)


@pytest.mark.parametrize("edge_s", [10_050, 12_000], ids=["in-the-pulse", "later"])
def test_sp3_waits_one_width_from_the_edge(way, edge_s):
    bench = Bench(way, FAVOURED)
    bench.send(cmd.SP3, width_s=180)
    bench.follow(
        (edge_s - 1, 499_999, FAVOURED, p.SP3_APPROACH),
        (edge_s, 500_000, FAVOURED, p.SP3_HOLD),
        (edge_s + 179, 700_000, FAVOURED, p.SP3_HOLD),
        (edge_s + 180, 700_000, OTHER, p.IDLE),
    )
    assert bench.debt[0] == 0


@pytest.mark.parametrize(
    ("low", "high", "share", "position", "phase"),
    [
        (1_000, 2_000, 3_600, 1_359, p.SP1_START),
        (1_000, 2_000, 3_600, 1_360, p.SP2_APPROACH),
        (1_000, 2_000, 0, 1_000, p.SP2_APPROACH),
        (1_000, 2_000, 1, 1_000, p.SP1_START),
        (0, 65_536, 10_000, 65_535, p.SP1_START),
        (0, 65_536, 9_999, 65_535, p.SP2_APPROACH),
    ],
)
def test_the_hybrid_gives_sp1_to_the_lowest_share_of_its_cohort(way, low, high, share, position, phase):
    bench = Bench(way, OTHER, position=position)
    assert bench.shift(900_000, protocol=cmd.HYBRID, low=low, high=high, share=share) == OBEYED
    assert bench.state[st.PHASE] == phase
    assert bench.band == (HOME if phase == p.SP1_START else (-500_000, 1_400_000))


@pytest.mark.parametrize("start", [FAVOURED, OTHER])
@pytest.mark.parametrize(("offset_uc", "relay"), [(499_999, FAVOURED), (500_000, OTHER)])
def test_the_naive_switch_holds_everyone_then_leaves_them_to_hysteresis(way, start, offset_uc, relay):
    bench = Bench(way, start)
    bench.send(cmd.NAIVE_SWITCH, width_s=600)
    assert bench.see(10_000, 0)[0] == FAVOURED
    bench.follow((10_599, 700_000, FAVOURED, p.SP3_HOLD), (10_600, offset_uc, relay, p.IDLE))


def test_the_naive_shift_moves_both_edges_at_once(way):
    bench = Bench(way, OTHER)
    bench.shift(protocol=cmd.NAIVE_SHIFT)
    assert bench.band == (-100_000, 900_000)
    bench.follow((10_000, -100_000, FAVOURED, p.IDLE))


def test_a_device_that_never_cycles_gives_up_after_six_hours(way):
    bench = Bench(way, FAVOURED)
    bench.shift(hold_s=86_400)
    bench.follow((31_599, 0, FAVOURED, p.SP2_APPROACH), (31_600, 0, FAVOURED, p.IDLE))
    assert bench.band == (-100_000, 900_000)
    bench.follow(
        (96_400, 0, FAVOURED, p.RETURNING),
        (117_999, 0, FAVOURED, p.RETURNING),
        (118_000, 0, FAVOURED, p.IDLE),
    )
    assert bench.band == HOME


def test_giving_up_after_the_hold_starts_the_return_in_the_same_tick(way):
    bench = Bench(way, FAVOURED)
    bench.shift(hold_s=600)
    bench.follow((31_599, 0, FAVOURED, p.SP2_APPROACH), (31_600, 0, FAVOURED, p.RETURNING))
    assert bench.band == (-500_000, 900_000)


def test_cancel_before_sp1_has_switched_leaves_the_relay_alone(way):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP1)
    assert bench.send(cmd.CANCEL) == OBEYED
    bench.follow((10_000, 0, OTHER, p.IDLE))


@pytest.mark.parametrize(("offset_uc", "debt_uc"), [(300_000, 200_000), (100_000, 0), (50_000, 0)])
def test_cancel_on_the_way_out_switches_back_and_repays_the_degrees_gained(way, offset_uc, debt_uc):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP1)
    bench.see(10_000, 100_000)
    bench.send(cmd.CANCEL, 10_100)
    bench.send(cmd.CANCEL, 10_100)
    assert bench.shift(now_s=10_100) == BUSY
    bench.follow(
        (10_100, offset_uc, OTHER, p.IDLE),
        (10_200, debt_uc - 499_999, OTHER, p.IDLE),
        (10_300, debt_uc - 500_000, FAVOURED, p.IDLE),
    )
    assert bench.debt == (0, 1)


@pytest.mark.parametrize("rows_done", [3, 5], ids=["across", "back"])
def test_cancel_later_in_sp1_lets_it_finish(way, rows_done):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP1)
    bench.follow(*SP1_CYCLE[:rows_done])
    bench.send(cmd.CANCEL, SP1_CYCLE[rows_done][0])
    bench.follow(*SP1_CYCLE[rows_done:])


@pytest.mark.parametrize("protocol", [cmd.SP3, cmd.NAIVE_SWITCH])
@pytest.mark.parametrize("start", [FAVOURED, OTHER])
def test_cancel_cuts_the_width_to_the_time_elapsed_in_both_branches(way, protocol, start):
    bench = Bench(way, start)
    bench.send(protocol, width_s=600)
    bench.see(10_000, 0)
    bench.send(cmd.CANCEL, 10_100)
    assert (bench.state[st.TIMER_LENGTH_S], bench.state[st.GIVE_UP_S]) == (100, 31_600)
    if start == FAVOURED:
        bench.follow((12_000, 500_000, FAVOURED, p.SP3_HOLD), (12_099, 600_000, FAVOURED, p.SP3_HOLD))
    bench.follow((12_100 if start == FAVOURED else 10_100, 0, OTHER, p.IDLE))


@pytest.mark.parametrize(("cancel_s", "width_s"), [(10_100, 300), (10_400, 400), (11_000, 600)])
def test_cancel_neither_lengthens_sp3_nor_cuts_it_below_its_timer(way, cancel_s, width_s):
    bench = Bench(way, OTHER, favoured_min_s=300)
    bench.send(cmd.SP3, width_s=600)
    bench.send(cmd.CANCEL, cancel_s)
    assert (bench.state[st.PHASE], bench.state[st.TIMER_LENGTH_S]) == (p.SP3_START, width_s)


@pytest.mark.parametrize(("offset_uc", "end_s"), [(0, 11_300), (500_000, 10_400)], ids=["before", "past"])
def test_cancel_limits_sp2s_stay_past_the_old_edge_to_the_time_elapsed(way, offset_uc, end_s):
    bench = Bench(way, FAVOURED)
    bench.shift()
    bench.see(10_100, offset_uc)
    bench.send(cmd.CANCEL, 10_300)
    bench.send(cmd.CANCEL, 10_350)
    bench.follow(
        (max(end_s - 300, 10_350), 500_000, FAVOURED, p.SP2_OVERSTAY),
        (end_s - 1, 600_000, FAVOURED, p.SP2_OVERSTAY),
        (end_s, 600_000, OTHER, p.RETURNING),
    )


def test_cancel_sends_a_held_shift_home_and_does_not_disturb_its_return(way):
    bench = Bench(way, FAVOURED)
    bench.shift()
    bench.follow((10_100, 900_000, OTHER, p.IDLE))
    for now_s in (10_200, 10_300):
        bench.send(cmd.CANCEL, now_s)
        bench.follow((now_s, -499_999, OTHER, p.RETURNING))
    assert bench.state[st.TIMER_LENGTH_S] == 14_400
    bench.follow((10_400, -500_000, FAVOURED, p.IDLE))
    assert bench.band == HOME
