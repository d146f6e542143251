"""`safepulse vtn`."""

import math
import os
import sys
import threading
import time
from typing import Annotated

import typer

from safepulse.cli.console import say, until_stopped
from safepulse_device.errors import InputError

_LONGEST_S = 365 * 86_400


def vtn(
    openadr: Annotated[str, typer.Option(metavar="2.0b|3.1", help="The version of OpenADR to serve.")],
    level: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=3,
            help="Ask for a level from 0 to 3, which the dispatcher's --levels makes a shed; 2 by default.",
        ),
    ] = None,
    less: Annotated[
        str | None,
        typer.Option(metavar="POWER", help='Ask for this much less power instead, such as "2 MW".'),
    ] = None,
    under: Annotated[
        str | None,
        typer.Option(
            metavar="POWER", help='Ask the fleet to stay under this power instead, such as "90 MW".'
        ),
    ] = None,
    after: Annotated[
        str, typer.Option(metavar="TIME", help="How soon the event starts, such as 2min.")
    ] = "0s",
    length: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="How long the event lasts, such as 1h; until it is cancelled by default."
        ),
    ] = None,
    cancel_after: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Cancel the event this long after its start, such as 30s."),
    ] = None,
    cancel_on_enter: Annotated[
        bool, typer.Option("--cancel-on-enter", help="Cancel the event when Enter is pressed.")
    ] = False,
    port: Annotated[
        int,
        typer.Option(metavar="N", min=0, max=65_535, help="The TCP port on 127.0.0.1; 0 takes a free one."),
    ] = 8080,
) -> None:
    """Offer one OpenADR event on this machine, to try `dispatch` with. Times are by the wall clock."""
    from safepulse.dispatch.openadr import SECRET_VARIABLE, check_installed
    from safepulse.dispatch.requests import Interval, Kind

    check_installed(openadr)
    check_installed("2.0b")  # Both servers run on openleadr's web server.
    from safepulse.dispatch.openadr.vtn import Vtn2, Vtn3

    if sum(given is not None for given in (level, less, under)) > 1:
        raise InputError("--level, --less and --under: an event has one signal; give only one")
    asked: tuple[Kind, float] = ("level", 2 if level is None else level)
    if less is not None:
        asked = "change", -_power_kw("--less", less)
    if under is not None:
        asked = "ceiling", _power_kw("--under", under)
    start_s = time.time() + _seconds("--after", after)
    cancel_s = start_s + _seconds("--cancel-after", cancel_after)
    if not (length_s := _seconds("--length", length)):
        raise InputError("--length: lasts no time at all; leave it out for an event that lasts until told")
    event_id = f"trial-{round(start_s)}"
    secret = os.environ.get(SECRET_VARIABLE, "").strip()
    server = Vtn2(port, say) if openadr == "2.0b" else Vtn3(port, secret)
    server.offer(event_id, Interval(start_s, start_s + length_s, *asked))
    with until_stopped() as stop, server:
        say(f"Offering {event_id} by OpenADR {openadr} at {server.url} until Ctrl-C")
        entered = threading.Event()
        if cancel_on_enter:
            say("Press Enter to cancel it.")
            threading.Thread(target=_wait_for_enter, args=(entered,), daemon=True).start()
        while not stop.wait(0.1):
            if entered.is_set() or time.time() >= cancel_s:
                server.cancel(event_id)
                say(f"Cancelled {event_id}")
                stop.wait()


def _wait_for_enter(entered: threading.Event) -> None:
    # Unbuffered, since Python cannot exit while a thread holds the lock of sys.stdin.
    if os.read(sys.stdin.fileno(), 1024):
        entered.set()


def _seconds(flag: str, text: str | None) -> float:
    from safepulse.planning.request import parsed
    from safepulse.units import parse_duration_s

    if text is None:
        return math.inf
    if (seconds := parsed(flag, parse_duration_s, text)) > _LONGEST_S:
        raise InputError(f"{flag}: must be a year at most")
    return seconds


def _power_kw(flag: str, text: str) -> float:
    from safepulse.planning.request import parsed
    from safepulse.units import parse_power_kw

    if "%" in text or "percent" in text.lower():
        raise InputError(f'{flag}: a VTN does not know the baseline; give a power like "2 MW", or --level')
    return parsed(flag, parse_power_kw, text, 0)


COMMANDS = (vtn,)
