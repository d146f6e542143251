"""An owner moves the set point in an event. Tests read as a cooler asked for less power: see `Bench`."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import protocols as p
from safepulse_device import state as st
from support.thermostat import FAVOURED, OTHER, WAYS, Bench, booted

HOME = (-500_000, 500_000)
every_way = pytest.mark.parametrize("way", WAYS)


def move_setpoint(bench, change_uc):
    c.set_band(bench.state, bench.mode, 20_000_000 + bench.sign * change_uc, 1_000_000)


@every_way
@pytest.mark.parametrize("protocol", [cmd.SP2, cmd.RAMP])
def test_a_shift_rides_on_the_new_set_point_within_its_comfort_limit(way, protocol):
    bench = Bench(way, FAVOURED)
    bench.shift(5_000_000, protocol=protocol, width_s=900 * (protocol == cmd.RAMP))
    bench.follow((10_100, 1_500_000, FAVOURED, p.SP2_OVERSTAY))
    move_setpoint(bench, 500_000)
    assert [bench.see(10_200, at_uc)[0] for at_uc in (2_999_999, 3_000_000)] == [FAVOURED, OTHER]


@every_way
@pytest.mark.parametrize("is_cancelled", [False, True])
@pytest.mark.parametrize(("protocol", "width_s"), [(cmd.SP1, 0), (cmd.SP3, 600)])
def test_a_kept_pulse_ends_with_no_switch_against_the_new_set_point(way, is_cancelled, protocol, width_s):
    bench = Bench(way, OTHER)
    bench.send(protocol, width_s=width_s)
    bench.see(10_000, 0)
    move_setpoint(bench, 1_500_000)
    assert bench.see(10_100, 0)[1] != p.IDLE
    if is_cancelled:
        bench.send(cmd.CANCEL, 10_200)
    assert bench.see(10_700, 0)[0] == FAVOURED
    bench.follow((11_000, 2_000_000, OTHER, p.IDLE))


@every_way
@pytest.mark.parametrize(
    ("firmware", "change_uc", "relay"), [(2, 1, FAVOURED), (2, -1, OTHER), (1, 1, OTHER)]
)
def test_only_firmware_2_keeps_a_hold_and_only_for_a_change_its_way(way, firmware, change_uc, relay):
    bench = Bench(way, OTHER, firmware=firmware)
    bench.send(cmd.SP3, width_s=600)
    bench.see(10_000, 0)
    move_setpoint(bench, change_uc)
    assert [bench.see(now_s, 1_000_000)[0] for now_s in (10_599, 10_600)] == [relay, OTHER]


def shifted(way, shift_uc, **rest):
    """It has taken the whole new band, and is in plain hysteresis with the relay in the OTHER state."""
    bench = Bench(way, OTHER)
    bench.shift(shift_uc, protocol=cmd.NAIVE_SHIFT, now_s=9_000, **rest)
    return bench


@every_way
@pytest.mark.parametrize(("change_uc", "band"), [(1, (-499_999, 500_001)), (-1, HOME)])
def test_even_the_smallest_shift_is_kept_for_a_change_its_way_only(way, change_uc, band):
    bench = shifted(way, 1)
    move_setpoint(bench, change_uc)
    assert bench.band == band


@every_way
def test_an_unfinished_shift_takes_its_whole_band(way):
    bench = Bench(way, OTHER)
    bench.shift()
    move_setpoint(bench, 1)
    assert (bench.state[st.PHASE], bench.band) == (p.IDLE, (-100_000, 900_000))


@every_way
@pytest.mark.parametrize(
    ("change_uc", "phase", "band"), [(1, p.RETURNING, (-500_000, 900_000)), (-1, p.IDLE, HOME)]
)
def test_a_band_on_its_way_home_goes_on_only_for_a_change_the_way_of_its_shift(way, change_uc, phase, band):
    bench = shifted(way, 400_000, hold_s=1_000)
    bench.follow((10_000, 0, OTHER, p.RETURNING))
    move_setpoint(bench, change_uc)
    assert (bench.state[st.PHASE], bench.band) == (phase, band)


@every_way
def test_a_change_ends_a_scattered_leg_and_keeps_the_shift_under_it(way):
    bench = shifted(way, 400_000)
    bench.send(cmd.SP3 + cmd.SCATTERED, width_s=60)
    bench.follow((10_000, 800_000, FAVOURED, p.SP3_HOLD))
    bench.see(10_060, 1_000_000)
    assert p.is_scattering(bench.state)
    move_setpoint(bench, 1)
    assert (bench.state[st.PHASE], bench.band) == (p.IDLE, (-100_000, 900_000))


def test_after_a_change_with_no_shift_to_keep_the_first_run_does_not_scatter():
    state = booted()
    c.set_band(state, st.COOL, 20_100_000, 1_000_000)
    assert (c.tick(state, 1, 20_600_000, 0), state[st.PHASE]) == (1, p.IDLE)


@every_way
def test_a_pulse_ends_if_the_change_is_against_the_shift_under_it(way):
    bench = shifted(way, 1, opposite=True)
    bench.send(cmd.SP3, width_s=600)
    bench.follow((10_000, 0, FAVOURED, p.SP3_HOLD))
    move_setpoint(bench, 1)
    assert (bench.state[st.PHASE], bench.band) == (p.IDLE, HOME)


@every_way
def test_a_cancelled_sp1_does_not_switch_back_against_the_new_set_point(way):
    bench = Bench(way, OTHER, favoured_min_s=300)
    bench.send(cmd.SP1)
    bench.see(10_000, 0)
    bench.send(cmd.CANCEL, 10_100)
    bench.follow((10_100, 0, FAVOURED, p.SP1_UNDO))
    move_setpoint(bench, 500_000)
    bench.follow((10_300, 0, FAVOURED, p.IDLE))


@every_way
def test_sp1_on_its_way_out_ends_at_the_new_edge(way):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP1)
    bench.see(10_000, 0)
    move_setpoint(bench, 500_000)
    bench.follow((10_100, 999_999, FAVOURED, p.SP1_BACK), (10_101, 1_000_000, OTHER, p.IDLE))


@every_way
def test_sp3_that_has_yet_to_reach_its_edge_waits_at_the_new_one(way):
    bench = Bench(way, FAVOURED)
    bench.send(cmd.SP3, width_s=600)
    move_setpoint(bench, 500_000)
    bench.follow((10_100, 999_999, FAVOURED, p.SP3_APPROACH), (10_101, 1_000_000, FAVOURED, p.SP3_HOLD))


@every_way
@pytest.mark.parametrize(
    ("protocol", "sent_s", "end_s"),
    [(cmd.SP3, 4_100, 4_900), (cmd.SP3, 4_400, 5_000), (cmd.NAIVE_SWITCH, 4_100, 4_700)],
)
def test_a_pulse_that_has_yet_to_switch_ends_when_it_would_have(way, protocol, sent_s, end_s):
    bench = Bench(way, OTHER, other_min_s=300)  # the relay is free from 4_300 s
    bench.send(protocol, sent_s, width_s=600)
    move_setpoint(bench, 1)
    bench.follow(
        (max(sent_s, 4_300), 0, FAVOURED, p.SP3_KEPT),
        (end_s - 1, 600_000, FAVOURED, p.SP3_KEPT),
        (end_s, 600_000, OTHER, p.IDLE),
    )


@every_way
def test_a_kept_hold_counts_from_its_own_start_and_a_cancel_ends_it_at_once(way):
    for cancels, end_s in ((False, 10_700), (True, 10_200)):
        bench = Bench(way, FAVOURED)
        bench.send(cmd.SP3, width_s=600)
        bench.follow((10_100, 500_000, FAVOURED, p.SP3_HOLD))
        move_setpoint(bench, 1)
        bench.follow((end_s - 1, 600_000, FAVOURED, p.SP3_KEPT))
        if cancels:
            bench.send(cmd.CANCEL, end_s)
        bench.follow((end_s, 600_000, OTHER, p.IDLE))
