"""Waits for boards to be plugged in and out."""

import time
from collections.abc import Callable

from safepulse_device.errors import SafepulseError
from safepulse_hardware.link import Link, NoReply, Refusal
from safepulse_hardware.ports import NoPort, PortFollower, close_port, find_port, open_port

_POLL_S = 0.2
_ANSWER_S = 1.0
_RESTART_S = 8.0  # within which a board is back from a reset


def wait_for_board(port: str | None, say: Callable[[str], None], is_first: bool) -> str:
    """Returns the port once it opens. A missing port is news only at first, when its name may be wrong."""
    said = None
    while True:
        try:
            close_port(open_port(found := port or find_port()))
            return found
        except SafepulseError as error:
            if str(error) != said and (is_first or not isinstance(error, NoPort)):
                said = str(error)
                say(f"Waiting: {said}")
        time.sleep(_POLL_S)


def wait_for_change(follower: PortFollower) -> bool:
    """True once a board that was just restarted is unplugged. False if another may have taken its place.

    The port is held open, as opening it resets some boards, and a swap could fall between two looks.
    """
    until_s = time.monotonic() + _RESTART_S
    while True:
        boot = None
        try:
            with Link(follower.name_now(), _ANSWER_S) as link:
                while not follower.was_repointed():
                    now = _boot_id(link)
                    stays_silent = now is None and time.monotonic() > until_s
                    if stays_silent or boot not in (None, now):
                        return False
                    boot = now
                    time.sleep(_POLL_S)
                return True
        except SafepulseError:
            # A chip with its own USB also vanishes while it restarts.
            if boot is not None or not follower.has_own_usb or time.monotonic() > until_s:
                return True
            time.sleep(_POLL_S)


def _boot_id(link: Link) -> object:
    try:
        return link.ask_json("hello").get("boot")
    except (NoReply, Refusal):
        return None
