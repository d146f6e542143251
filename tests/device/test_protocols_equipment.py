"""The protocols with compressor timers and a coarse sensor."""

import pytest

from safepulse_device import band
from safepulse_device import command as cmd
from safepulse_device import protocols as p
from safepulse_device import state as st
from support.thermostat import FAVOURED, OTHER, WAYS, Bench, booted

every_way = pytest.mark.parametrize("way", WAYS)


def rounded_uc(asked_uc, **settings):
    state = booted(**settings)
    state[st.ASKED_SHIFT_UC] = asked_uc
    band.take_whole_band(state)
    assert state[st.LOW_SHIFT_UC] == state[st.HIGH_SHIFT_UC]
    return state[st.LOW_SHIFT_UC]


@pytest.mark.parametrize(
    ("asked_uc", "step_uc", "below_uc", "rounded_up"),
    [
        (400_000, 62_500, 375_000, 409),  # 0.4 of 1024 dithers is 409.6
        (-400_000, 62_500, -437_500, 614),
        (390_625, 62_500, 375_000, 256),
        (-250_000, 1_000_000, -1_000_000, 768),
        (375_000, 62_500, 375_000, 0),
        (0, 1_000_000, 0, 0),
        (400_001, 0, 400_001, 0),
    ],
)
def test_shifts_round_to_whole_steps_and_keep_the_fleets_mean(asked_uc, step_uc, below_uc, rounded_up):
    shifts = [rounded_uc(asked_uc, step_uc=step_uc, dither=dither) for dither in range(1024)]
    assert shifts == [below_uc] * (1024 - rounded_up) + [below_uc + step_uc] * rounded_up
    if asked_uc * 1024 % max(step_uc, 1) == 0:
        assert sum(shifts) == asked_uc * 1024
    else:
        assert abs(sum(shifts) - asked_uc * 1024) < step_uc


@pytest.mark.parametrize("dither", [0, 1023])
@pytest.mark.parametrize(
    ("comfort_uc", "step_uc", "limit_uc"),
    [(400_000, 62_500, 375_000), (375_000, 62_500, 375_000), (62_499, 62_500, 0), (400_001, 0, 400_001)],
)
def test_rounding_never_passes_the_comfort_limit(comfort_uc, step_uc, limit_uc, dither):
    for sign in (1, -1):
        shift_uc = rounded_uc(sign * comfort_uc, step_uc=step_uc, dither=dither, comfort_uc=comfort_uc)
        assert shift_uc == sign * limit_uc


@every_way
def test_the_leading_edge_moves_by_whole_steps(way):
    bench = Bench(way, FAVOURED, step_uc=62_500, dither=512)
    bench.shift()
    assert bench.band == (-500_000, 875_000)


@every_way
@pytest.mark.parametrize(("dither", "stored_uc"), [(0, 125_000), (1, 187_500), (2, 125_000)])
def test_half_the_fleet_stores_a_temperature_one_step_further(way, dither, stored_uc):
    bench = Bench(way, OTHER, step_uc=62_500, dither=dither)
    bench.send(cmd.SP1)
    bench.follow(
        (10_000, 125_000, FAVOURED, p.SP1_OUT),
        (10_100, 500_000, OTHER, p.SP1_ACROSS),
        (10_200, -500_000, FAVOURED, p.SP1_BACK),
        (10_300, stored_uc - 1, FAVOURED, p.SP1_BACK),
        (10_400, stored_uc, OTHER, p.IDLE),
    )


@every_way
@pytest.mark.parametrize(("start", "offset_uc"), [(OTHER, 0), (FAVOURED, 500_000)])
def test_sp3_stretches_both_branches_to_the_timer(way, start, offset_uc):
    bench = Bench(way, start, favoured_min_s=300, other_min_s=900)
    bench.send(cmd.SP3, width_s=180)
    bench.follow(
        (10_000, offset_uc, FAVOURED, p.SP3_HOLD),
        (10_299, 700_000, FAVOURED, p.SP3_HOLD),
        (10_300, 700_000, OTHER, p.IDLE),
    )
    assert bench.debt[0] == 0


@every_way
@pytest.mark.parametrize(
    ("protocol", "width_s", "waiting", "started", "field", "value"),
    [
        (cmd.SP1, 0, p.SP1_START, p.SP1_OUT, st.MARK_UC, 20_000_000),
        (cmd.SP3, 180, p.SP3_START, p.SP3_HOLD, st.TIMER_FROM_S, 4_120),
    ],
)
def test_a_protocol_starts_when_the_timer_allows(way, protocol, width_s, waiting, started, field, value):
    bench = Bench(way, OTHER, other_min_s=120)
    bench.send(protocol, 4_010, width_s=width_s)
    bench.follow((4_119, 100_000, OTHER, waiting), (4_120, 0, FAVOURED, started))
    assert (bench.state[field], bench.debt[0]) == (value, 0)


def late_in_sp1(way, offset_uc, favoured_min_s=300, **settings):
    bench = Bench(way, OTHER, favoured_min_s, **settings)
    bench.send(cmd.SP1)
    bench.follow(
        (10_000, 400_000, FAVOURED, p.SP1_OUT),
        (10_000, 500_000, FAVOURED, p.SP1_OUT),
        (10_300, offset_uc, OTHER, p.SP1_ACROSS),
    )
    return bench


@every_way
@pytest.mark.parametrize(
    ("offset_uc", "settings", "debt_uc"),
    [
        (600_000, {}, 100_000),
        (600_000, {"favoured_min_s": 1}, 100_000),
        (600_000, {"favoured_min_s": 0}, 0),
        (500_000, {"step_uc": 62_500, "dither": 1}, 62_500),
        (625_000, {"step_uc": 62_500, "dither": 1}, 187_500),
        (625_000, {"step_uc": 62_500, "dither": 2}, 125_000),
        (1_500_001, {}, 1_000_000),
    ],
)
def test_a_late_switch_makes_the_next_as_many_degrees_early(way, offset_uc, settings, debt_uc):
    bench = late_in_sp1(way, offset_uc, **settings)
    assert bench.debt == (debt_uc, 2)
    bench.follow((10_400, debt_uc - 499_999, OTHER, p.SP1_ACROSS))
    assert bench.see(10_500, debt_uc - 500_000)[0] == FAVOURED
    assert bench.debt == (0, 2)


@every_way
def test_no_debt_if_the_wish_to_switch_passed_while_the_timer_ran(way):
    bench = Bench(way, OTHER, favoured_min_s=300)
    bench.send(cmd.SP1)
    for now_s, offset_uc in [(10_000, 0), (10_100, 500_000), (10_200, 499_999)]:
        bench.see(now_s, offset_uc)
    bench.follow((10_300, 600_000, OTHER, p.SP1_ACROSS))
    assert bench.debt[0] == 0


@every_way
def test_a_debt_is_passed_on_twice_after_a_protocol_and_no_more(way):
    bench = Bench(way, OTHER, favoured_min_s=300, other_min_s=300)
    bench.send(cmd.SP3, width_s=300)
    bench.see(10_000, 0)
    bench.follow((10_300, 0, OTHER, p.IDLE))
    for now_s, offset_uc, relay, debt in [
        (10_600, -600_000, FAVOURED, (100_000, 1)),
        (10_900, 600_000, OTHER, (200_000, 0)),
        (11_200, -600_000, FAVOURED, (0, 0)),
        (11_500, 600_000, OTHER, (0, 0)),
    ]:
        assert bench.see(now_s - 1, offset_uc)[0] != relay
        assert (bench.see(now_s, offset_uc)[0], bench.debt) == (relay, debt)


@every_way
def test_sp3_counts_its_width_from_the_turning_point_that_a_debt_has_moved(way):
    bench = Bench(way, OTHER)
    bench.send(cmd.SP1)
    bench.see(10_000, 100_000)
    bench.send(cmd.CANCEL, 10_100)
    bench.see(10_100, 300_000)
    bench.send(cmd.SP3, 10_200, opposite=True, width_s=60)
    bench.follow((10_300, -299_999, OTHER, p.SP3_APPROACH), (10_400, -300_000, OTHER, p.SP3_HOLD))


@every_way
def test_giving_up_forgives_a_debt(way):
    bench = late_in_sp1(way, 600_000)
    bench.follow((31_600, -499_999, OTHER, p.IDLE))
    assert bench.debt == (0, 0)


@every_way
def test_a_debt_never_switches_the_relay_against_the_comfort_limit(way):
    bench = Bench(way, OTHER, comfort_uc=0, other_min_s=300)
    bench.send(cmd.SP3, width_s=60)
    bench.see(10_000, 0)
    bench.see(10_060, 0)
    bench.see(10_100, -1_500_000)
    bench.follow((10_360, -1_500_000, FAVOURED, p.IDLE))
    assert bench.debt[0] == 1_000_000
    bench.follow((10_400, -500_000, FAVOURED, p.IDLE), (10_401, -499_999, OTHER, p.IDLE))
