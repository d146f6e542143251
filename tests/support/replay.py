"""Runs under MicroPython: a real thermostat lives through the seconds that an emulated device did."""

from binascii import unhexlify

from safepulse_device import controller
from safepulse_device.settings import validate
from safepulse_device.state import PHASE
from safepulse_device.thermostat import Thermostat


def _obey_what_is_due(board, uptime_s, reading_uc):
    """A board also looks between two frames of one second, but the emulator ticks only once in it."""
    tick, controller.tick = controller.tick, lambda *arguments: 0
    board.step(uptime_s, reading_uc, 0)
    controller.tick = tick


def _with_own_clock(board, boot_unix_s):
    """The frames are signed once for all homes, but each follows its schedule at a time of its own."""
    follow = board._scheduler.follow
    board._scheduler.follow = lambda now_s, _frames_clock: follow(now_s, boot_unix_s)


def replay(device, frames, unix_s):
    """Each change of [second, relay, phase], and how many waiting commands the power cuts lost.

    A reading of None is a second without power.
    """
    files, board, booted_s, changes, lost = {}, None, 0, [], 0
    for now_s, reading_uc in enumerate(device["readings_uc"]):
        if reading_uc is None:
            lost += board.report()["waiting"] if board else 0
            board, seen = None, [0, 0]
        else:
            if board is None:
                board, booted_s = Thermostat(validate(device["settings"]), files, device["firmware"]), now_s
                if board._scheduler:
                    _with_own_clock(board, device["clock_unix_s"] + now_s)
                for row in device["kept"].get(str(now_s), ()):
                    board.inbox.recall(unhexlify(frames[row]), unix_s + now_s)
                board.inbox.catch_up()  # the emulator has no time to connect in
                board.step(0, reading_uc, 1)  # a board believes its second sample; the emulator has no first
            if now_s in device["skips_s"]:
                board.set_skip("on")
            for row in device["arrivals"].get(str(now_s), ()):
                _obey_what_is_due(board, now_s - booted_s, reading_uc)
                board.receive(unhexlify(frames[row]), unix_s + now_s)
            seen = [board.step(now_s - booted_s, reading_uc, 0), board.state[PHASE]]
        if not changes or changes[-1][1:] != seen:
            changes.append([now_s] + seen)  # noqa: RUF005
    return changes, lost
