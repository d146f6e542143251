"""What a grid operator asks of the fleet, whichever protocol brought it, and the target that it makes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from safepulse.planning.target import LONGEST_S, Target
from safepulse_device.errors import InputError

LEVEL_SHARES = (0.05, 0.10, 0.15)  # of the baseline, shed at the simple levels 1, 2 and 3
OPEN_STRETCH_S = 2 * 3600  # how much of an "until told" is planned at a time

# A simple level from 0 to 3; kW more (or, if negative, less) than the baseline; kW of the fleet's whole power
Kind = Literal["level", "change", "ceiling"]


@dataclass(frozen=True)
class Interval:
    start_unix_s: float
    end_unix_s: float  # math.inf for "until told"
    kind: Kind
    value: float


@dataclass(frozen=True)
class Request:
    id: str
    revision: str  # differs whenever what is asked for does
    intervals: tuple[Interval, ...] = ()
    is_cancelled: bool = False
    problem: str = ""  # why it cannot be followed, such as a signal of an unknown type

    def asks_after(self, unix_s: float) -> bool:
        return not self.is_cancelled and any(
            each.end_unix_s > unix_s and (each.value or each.kind == "ceiling") for each in self.intervals
        )


class RequestSource(Protocol):
    """Its methods may wait some seconds for the network, and are all called from one thread."""

    def poll(self) -> list[Request]:
        """The requests that are new, changed or cancelled since the last poll.

        Raises SafepulseError while the server is away or talks nonsense. Nothing is then lost or
        cancelled: poll again later.
        """

    def accept(self, request: Request) -> None:
        """Never raises. An answer that cannot be delivered now goes with a later poll."""

    def decline(self, request: Request, reason: str) -> None:
        """Like `accept`, and may follow it."""

    def close(self) -> None: ...


class Changes:
    """Turns a server's successive lists of requests into news. One that vanishes unfinished is cancelled."""

    def __init__(self) -> None:
        self._known: dict[str, Request] = {}

    def among(self, listed: Sequence[Request], now_unix_s: float) -> list[Request]:
        before, self._known = self._known, {request.id: request for request in listed}
        vanished = [
            replace(request, is_cancelled=True)
            for request in before.values()
            if request.id not in self._known and (request.problem or request.asks_after(now_unix_s))
        ]
        return vanished + [request for request in self._known.values() if request != before.get(request.id)]


def parse_level_shares(text: str) -> tuple[float, ...]:
    """As in "5%,10%,15%"."""
    try:
        shares = tuple(float(part.strip().removesuffix("%")) / 100 for part in text.split(","))
    except ValueError:
        shares = ()
    if len(shares) != 3 or text.count("%") != 3 or not 0 < shares[0] <= shares[1] <= shares[2] <= 1:
        raise InputError(f'levels {text!r}: give three rising shares of the baseline, as in "5%,10%,15%"')
    return shares


def to_target(
    request: Request,
    zero_unix_s: float,
    baseline_kw: float,
    *,
    from_s: int = 0,
    speed: float = 1,
    level_shares: Sequence[float] = LEVEL_SHARES,
    open_stretch_s: int = OPEN_STRETCH_S,
) -> Target | None:
    """The request's next stretch from `from_s` on, or None if it asks for nothing more.

    A plan's time is `speed` times the seconds since `zero_unix_s`. A stretch is one ceiling, or changes
    up to the next ceiling; it takes `open_stretch_s` of an open end. While `request.asks_after` the
    target's end, renew it with that end as `from_s`. The text of an InputError is the reason to decline.
    """
    if request.is_cancelled:
        return None
    if request.problem:
        raise InputError(request.problem)
    time_s: list[float] = []
    change_kw: list[float] = []
    ceiling_kw = None
    for each in sorted(request.intervals, key=lambda each: each.start_unix_s):
        value_kw = _value_kw(each, baseline_kw, level_shares)
        start_s = max(round((each.start_unix_s - zero_unix_s) * speed), from_s)
        is_open = math.isinf(each.end_unix_s)
        end_s = start_s + open_stretch_s if is_open else round((each.end_unix_s - zero_unix_s) * speed)
        if end_s <= start_s or not value_kw:
            continue
        own_ceiling_kw = value_kw if each.kind == "ceiling" else None
        if time_s and start_s < time_s[-1]:
            raise InputError("its intervals overlap, so it asks for two things at once")
        if time_s and (own_ceiling_kw != ceiling_kw or start_s - time_s[-1] > _gap_s(ceiling_kw)):
            break
        if time_s and end_s - time_s[0] > LONGEST_S:
            break
        if time_s and start_s > time_s[-1]:
            time_s += [time_s[-1], start_s]
            change_kw += [0, 0]
        ceiling_kw = own_ceiling_kw
        time_s += [start_s, end_s if end_s - start_s <= LONGEST_S else start_s + open_stretch_s]
        change_kw += [0 if ceiling_kw else value_kw] * 2
        if time_s[-1] < end_s or is_open:
            break
    if not time_s:
        return None
    text = f"event {request.id}"
    return Target(np.array(time_s, float), np.array(change_kw, float), text=text, ceiling_kw=ceiling_kw)


def _gap_s(ceiling_kw: float | None) -> int:
    """The longest pause inside a stretch. A ceiling would hold right through one."""
    return 0 if ceiling_kw else 3600


def _value_kw(interval: Interval, baseline_kw: float, level_shares: Sequence[float]) -> float:
    value = interval.value
    if not math.isfinite(value):
        raise InputError(f"its {interval.kind} is {value}, which is not a number")
    if interval.kind == "level":
        if value not in (0, 1, 2, 3):
            raise InputError(f"simple level {value:g} is not 0, 1, 2 or 3")
        return -baseline_kw * level_shares[int(value) - 1] if value else 0.0
    if interval.kind == "ceiling" and value <= 0:
        raise InputError(f"a ceiling of {value:g} kW: a fleet of thermostats cannot stop or export")
    return value
