"""The frost floor, to the microdegree."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device import protocols as p
from safepulse_device import state as st
from support.thermostat import booted, make_command


def with_floor(frost_uc, mode, **settings):
    state = booted(mode, **settings)
    c.set_frost_floor(state, frost_uc)
    return state


def relays(state, *readings_uc):
    return [c.tick(state, now_s, reading_uc, 0) for now_s, reading_uc in enumerate(readings_uc, 10)]


def test_a_heater_that_is_off_runs_from_the_floor_to_a_degree_above_it():
    state = with_floor(5_000_000, st.OFF)
    assert relays(state, 5_000_001, 5_000_000, 6_000_000, 6_000_001, 5_000_001) == [0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("frost_uc", "mode", "firmware"), [(0, st.OFF, 2), (5_000_000, st.COOL, 2), (5_000_000, st.OFF, 1)]
)
def test_nothing_runs_with_no_floor_in_a_cooler_or_on_firmware_1(frost_uc, mode, firmware):
    assert relays(with_floor(frost_uc, mode, firmware=firmware), -10_000_000) == [0]


def test_the_floor_ends_a_pulse():
    state = with_floor(18_500_000, st.HEAT)
    state[st.WILL_SCATTER] = 0
    assert c.obey(state, 5, make_command(cmd.SP3, width_s=600), False) == c.OBEYED
    assert (c.tick(state, 10, 18_500_001, 0), state[st.PHASE]) == (0, p.SP3_HOLD)
    assert (c.tick(state, 11, 18_500_000, 0), state[st.PHASE]) == (1, p.IDLE)


def test_the_floor_outranks_a_lower_band_and_a_run_for_it_does_not_scatter():
    state = with_floor(20_000_000, st.HEAT, min_on_s=1)
    assert (c.tick(state, 5, 20_000_000, 0), state[st.PHASE]) == (1, p.IDLE)
    assert relays(state, 21_000_000, 21_000_001) == [1, 0]


def test_the_minimum_rest_outranks_the_floor():
    state = with_floor(5_000_000, st.OFF, min_off_s=11)
    assert relays(state, 0, 0) == [0, 1]
