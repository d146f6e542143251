"""Examines a flashed board: asks it until every line has settled, or the time is up."""

import time
from collections.abc import Callable
from contextlib import suppress

from safepulse.boards.check_board import judge
from safepulse.boards.check_console import ListeningLink, harmless_lines
from safepulse.boards.check_model import Line, Seen
from safepulse.boards.check_network import needs_scan
from safepulse_device.errors import SafepulseError
from safepulse_hardware.link import NoReply, Refusal

GREETING_S = 40.0  # a hung board's watchdog acts in 30 s
SETTLING_S = 120.0  # joining, the time and a connection, each at its slowest
_LOOK_EVERY_S = 0.2
_QUIET_S = 3


def examine(port: str, say: Callable[[str], None]) -> tuple[Seen, list[Line]]:
    """Raises only if the port cannot be opened. `say` hears what is being waited for."""
    seen = Seen()
    with ListeningLink(port) as link:
        try:
            seen.hello = link.greet(GREETING_S)
            with suppress(Refusal):
                link.ask("hil end")  # an abandoned test would keep the network unloaded
            _watch(link, seen, say)
        except NoReply:
            seen.trouble = "it stopped answering" if seen.hello else None
        except OSError:
            seen.trouble = "the connection was lost"
        except SafepulseError as error:
            seen.trouble = str(error).replace(f"{port}: ", "").rstrip(".")
        _note_console(link, seen)
    return seen, judge(seen)


def _note_console(link: ListeningLink, seen: Seen) -> None:
    seen.console, seen.was_at_prompt = harmless_lines(link.printed), link.was_at_prompt


def _watch(link: ListeningLink, seen: Seen, say: Callable[[str], None]) -> None:
    started_s, said, was_settled = time.monotonic(), "", False
    while (waited_s := time.monotonic() - started_s) < SETTLING_S:
        _look(link, seen)
        awaited = next((line.name for line in judge(seen) if not line.is_settled), None)
        if seen.has_restarted or (was_settled and not awaited):
            return
        was_settled = not awaited  # one more look, for the frames that a broker kept
        if awaited and awaited != said and waited_s > _QUIET_S:
            say(f"Waiting for: {(said := awaited)}")
        time.sleep(_LOOK_EVERY_S)


def _look(link: ListeningLink, seen: Seen) -> None:
    if seen.settings:
        seen.status = link.status()
    if not seen.is_old:
        facts = link.ask_json("facts scan" if needs_scan(seen) else "facts")
        seen.facts |= {key: value for key, value in facts.items() if value is not None}  # a scan's are kept
    seen.has_restarted = link.hello().get("boot") != seen.hello.get("boot")
    _note_console(link, seen)
