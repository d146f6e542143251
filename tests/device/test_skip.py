"""An owner who skips one event."""

import pytest

from safepulse_device import command as cmd
from safepulse_device import controller as c
from safepulse_device.errors import InputError
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.thermostat import make_command

SHED = make_command(cmd.SP2, shift_uc=1_000_000, hold_s=3_600)


def booted(files, firmware=3):
    return Thermostat(validate({"equipment": "cool"}), files, firmware)


def offer(board, now_s, command=SHED):
    board.step(now_s, 21_000_000, 0)
    outcome = c.obey(board.state, now_s, command, False)
    board.step(now_s, 21_000_000, 0)
    return c.OUTCOME_NAMES[outcome]


def test_skipping_ends_the_event_and_declines_the_rest_of_it_but_not_the_next():
    board = booted({})
    assert offer(board, 400) == "obeyed"
    board.set_skip("on")
    board.set_skip("on")  # pressed twice
    status = board.status()
    assert [status[key] for key in ("event", "setpoint_in_force_c", "skipping", "opted_out")] == [
        *(None, 21, True, False)
    ]
    assert [offer(board, 3_999), offer(board, 4_000)] == ["owner-declined", "obeyed"]


def test_skipping_the_next_outlasts_a_power_cut_and_a_cancel_and_is_used_once():
    files = {}
    booted(files).set_skip("on")
    board = booted(files)
    offer(board, 100, make_command(cmd.CANCEL))
    assert offer(board, 200, make_command(cmd.SP1, low=5, high=9)) == "not-addressed"
    assert [offer(board, 90_000), offer(board, 91_000)] == ["owner-declined"] * 2
    assert offer(booted(files), 400) == "obeyed"


@pytest.mark.parametrize("end", ["off", "cancel"])
def test_a_skip_can_be_taken_back_and_ends_with_its_event(end):
    board = booted({})
    offer(board, 400)
    board.set_skip("on")
    board.set_skip("off") if end == "off" else offer(board, 500, make_command(cmd.CANCEL))
    assert not board.status()["skipping"] and offer(board, 600) == "obeyed"


def test_firmware_2_cannot_skip():
    with pytest.raises(InputError, match="no such request"):
        booted({}, firmware=2).act("skip", "on")
