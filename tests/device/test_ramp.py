"""The ramp, on one thermostat. Each test reads as a cooler asked for less power: see `Bench`."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import protocols as p
from safepulse_device import state as st
from support.thermostat import FAVOURED, OTHER, WAYS, Bench

HOME = (-500_000, 500_000)
every_way = pytest.mark.parametrize("way", WAYS)


def ramp(bench, shift_uc=1_000_000, within_s=900, **rest):
    return bench.shift(shift_uc, protocol=cmd.RAMP, width_s=within_s, **rest)


@every_way
def test_a_compressor_that_never_reaches_an_edge_stops_at_a_private_moment_within_the_time(way):
    stops_s = []
    for dither in range(0, 1_024, 16):
        bench = Bench(way, OTHER, dither=dither, position=61 * dither)
        assert ramp(bench) == c.OBEYED
        assert bench.band == (-500_000, 1_500_000)
        stops_s.append(next(s for s in range(0, 901, 10) if bench.see(10_000 + s, 0)[0] == FAVOURED))
        assert bench.band == (500_000, 1_500_000)
    assert {stop_s // 180 for stop_s in stops_s} >= set(range(5))

    waiting = Bench(way, OTHER)
    waiting.shift(1_000_000)
    assert waiting.see(10_900, 0) == (OTHER, p.SP2_APPROACH)


@every_way
@pytest.mark.parametrize("first", [cmd.SP2, cmd.RAMP])
@pytest.mark.parametrize(("opposite", "low_uc"), [(False, 900_000), (True, -1_100_000)])
def test_it_follows_an_unfinished_shift_either_way(way, first, opposite, low_uc):
    bench = Bench(way, OTHER)
    bench.shift(400_000, protocol=first, width_s=900 * (first == cmd.RAMP))
    assert bench.shift() == c.BUSY
    assert ramp(bench, opposite=opposite) == c.OBEYED
    bench.see(10_900, 0)
    assert bench.band == (low_uc, low_uc + 1_000_000)


def test_a_pulse_keeps_it_out():
    bench = Bench("cool-down", OTHER)
    bench.send(cmd.SP3, width_s=180)
    assert ramp(bench) == c.BUSY


@every_way
@pytest.mark.parametrize("cancels", [False, True])
def test_the_band_is_home_within_the_same_time_after_the_hold_or_a_cancel(way, cancels):
    bench = Bench(way, FAVOURED)
    ramp(bench, hold_s=14_400 if cancels else 2_000)
    bench.see(11_999, 1_000_000)
    assert bench.band == (500_000, 1_500_000)
    if cancels:
        bench.send(cmd.CANCEL, 12_000)
    assert bench.see(12_000, 1_000_000) == (FAVOURED, p.RETURNING)
    assert bench.band == (-500_000, 1_500_000)
    assert bench.see(12_900, 1_000_000)[0] == OTHER
    assert bench.band == HOME


@pytest.mark.parametrize(
    ("legs_s", "scatters"), [((0, 0), 1), ((675, 0), 1), ((0, 675), 1), ((675, 675), 0), ((675, 676), 1)]
)
def test_it_scatters_where_the_cycle_is_unknown_or_over_one_and_a_half_times_as_long(legs_s, scatters):
    bench = Bench("cool-down", OTHER)
    bench.state[st.LAST_OFF_S], bench.state[st.LAST_ON_S] = legs_s
    ramp(bench)
    assert bench.state[st.WILL_SCATTER] == scatters


@pytest.mark.parametrize(("deadband_uc", "scatters"), [(4_000_000, 1), (4_000_002, 0)])
def test_a_water_tank_never_scatters(deadband_uc, scatters):
    bench = Bench("heat-down", OTHER)
    c.set_band(bench.state, st.HEAT, 50_000_000, deadband_uc)
    ramp(bench)
    assert bench.state[st.WILL_SCATTER] == scatters


def overshooting(way):
    """Its last minimum rest carried the home 0.3 °C past the edge."""
    bench = Bench(way, OTHER, favoured_min_s=300)
    bench.follow((5_000, -500_000, FAVOURED, p.IDLE), (5_200, 500_000, FAVOURED, p.IDLE))
    bench.follow((5_300, 800_000, OTHER, p.IDLE))
    return bench


@pytest.mark.parametrize("way", ["cool-down", "heat-down"])
@pytest.mark.parametrize(
    ("shift_uc", "opposite", "taken_uc"),
    [(2_000_000, False, 1_700_000), (1_000_000, False, 1_000_000), (2_000_000, True, -2_000_000)],
)
def test_it_leaves_room_for_the_overshoot_of_a_rest_at_that_comfort_limit_only(
    way, shift_uc, opposite, taken_uc
):
    bench = overshooting(way)
    ramp(bench, shift_uc, opposite=opposite)
    bench.see(10_900, 0)
    assert bench.band == (taken_uc - 500_000, taken_uc + 500_000)


def rest(bench, from_s, until_uc):
    """One rest of a cooler or heater, which the timer keeps going until the given temperature."""
    assert bench.see(from_s, bench.band[0])[0] == FAVOURED
    assert bench.see(from_s + 300, until_uc)[0] == OTHER
    return bench.state[st.OVERSHOOT_UC]


@pytest.mark.parametrize("way", ["cool-down", "heat-down"])
def test_an_overshoot_is_at_most_a_band_and_fades_by_an_eighth_a_cycle(way):
    bench = overshooting(way)
    ends = [(6_000, 500_000), (7_000, 1_600_000), (8_000, 600_000)]
    assert [rest(bench, *end) for end in ends] == [262_500, 1_000_000, 875_000]
    c.boot(bench.state, 9_000)
    assert bench.see(9_300, 900_000)[0] == OTHER
    assert bench.state[st.OVERSHOOT_UC] == 0  # a home that an outage let drift says nothing of its rests


@pytest.mark.parametrize("settings", [{"favoured_min_s": 0}, {"favoured_min_s": 300, "firmware": 1}])
def test_no_overshoot_is_noted_without_a_minimum_rest_or_on_firmware_1(settings):
    assert rest(Bench("cool-down", OTHER, **settings), 5_000, 800_000) == 0


def test_the_end_of_a_shifted_rest_counts_as_overshoot_and_that_of_a_run_or_a_pulse_does_not():
    bench = overshooting("cool-down")
    bench.follow((6_000, -1_400_000, FAVOURED, p.IDLE))
    bench.send(cmd.SP3, 6_001, width_s=300)
    bench.follow((6_100, 500_000, FAVOURED, p.SP3_HOLD), (6_400, 1_400_000, OTHER, p.IDLE))
    assert bench.state[st.OVERSHOOT_UC] == 300_000
    bench.follow((7_000, -500_000, FAVOURED, p.IDLE))
    bench.shift(now_s=7_001)
    bench.follow((7_300, 1_400_000, OTHER, p.IDLE))
    assert bench.state[st.OVERSHOOT_UC] == 500_000


@pytest.mark.parametrize(("comfort_uc", "taken_uc"), [(2_000_000, 1_400_000), (500_000, 0)])
def test_a_worse_overshoot_in_the_hold_trims_the_band_again_but_never_past_home(comfort_uc, taken_uc):
    bench = overshooting("cool-down")
    bench.state[st.COMFORT_UC] = comfort_uc
    bench.state[st.LAST_OFF_S] = bench.state[st.LAST_ON_S] = 300  # too short a cycle to scatter
    ramp(bench, 2_000_000)
    bench.see(10_000, -500_000)
    rest(bench, 10_900, bench.band[1] + 600_000)
    assert bench.band == (taken_uc - 500_000, taken_uc + 500_000)


def test_an_overshoot_that_fills_the_comfort_range_leaves_no_shift_at_all():
    bench = overshooting("cool-down")
    bench.state[st.COMFORT_UC] = 300_000
    assert ramp(bench, 1) == c.OBEYED
    assert bench.band == HOME


def test_a_late_start_in_a_ramp_owes_only_the_way_past_the_edge_that_was_in_force():
    bench = Bench("cool-down", OTHER, favoured_min_s=300)
    bench.see(9_900, -500_000)
    ramp(bench, 400_000, within_s=7_200, opposite=True)
    bench.follow((10_100, 500_000, FAVOURED, p.SP2_APPROACH), (10_200, 600_000, OTHER, p.SP2_APPROACH))
    assert (bench.band, bench.debt) == ((-900_000, 100_000), (100_000, 2))


def test_an_owner_who_switches_the_thermostat_off_ends_a_ramp():
    bench = Bench("cool-down", OTHER)
    ramp(bench)
    c.set_band(bench.state, st.OFF, 20_000_000, 1_000_000)
    assert (bench.see(10_001, 900_000), bench.band) == ((FAVOURED, p.IDLE), HOME)


def test_a_trim_does_not_narrow_a_band_that_sp2_took_to_the_limit():
    bench = overshooting("cool-down")
    bench.shift(2_000_000)
    bench.see(10_000, -500_000)
    assert bench.band == (1_500_000, 2_500_000)
    for _ in range(2):
        assert ramp(bench) == c.OBEYED
        assert bench.band[1] - bench.band[0] >= 1_000_000


@pytest.mark.parametrize(
    ("firmware", "within_s", "outcome"),
    [
        (1, 900, c.REFUSED),
        (2, 599, c.REFUSED),
        (2, 600, c.OBEYED),
        (2, 7_200, c.OBEYED),
        (2, 7_201, c.REFUSED),
    ],
)
def test_it_needs_firmware_2_and_from_ten_minutes_to_two_hours(firmware, within_s, outcome):
    bench = Bench("cool-down", OTHER, firmware=firmware)
    assert ramp(bench, within_s=within_s) == outcome
    assert (bench.band == HOME) == (outcome == c.REFUSED)
