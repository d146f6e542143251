"""What a grid operator asks of the fleet, whichever protocol brought it, and the steps that it makes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, Protocol, Self

from safepulse.scenario.goal import Step
from safepulse_device.command import MAX_SHIFT_UC
from safepulse_device.controller import DAY_S
from safepulse_device.errors import InputError

LEVEL_SHARES = (0.05, 0.10, 0.15)  # of the baseline, shed at the simple levels 1, 2 and 3
_DEAREST = 10  # of a price's step: a spike must not outbid what was promised to other events

# A simple level from 0 to 3; kW more (or, if negative, less) than the baseline; kW of the whole fleet;
# money for a kWh; °C by which every band moves towards more power (or, if negative, less)
Kind = Literal["level", "change", "ceiling", "price", "offset"]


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
    priority: float = math.inf  # where events overlap, the lowest wins
    now_unix_s: float | None = None  # if it starts "now": the moment that this was taken to mean
    warning: str = ""  # how it may have been misunderstood
    usual_price: float | None = None  # outside the event, in the unit of its own prices
    has_vanished: bool = False  # it counts as cancelled only because the server stopped listing it

    @property
    def end_unix_s(self) -> float:
        return max((each.end_unix_s for each in self.intervals if not self.is_cancelled), default=0)

    def starting_at(self, now_unix_s: float) -> Self:
        """With another meaning of "now"."""
        by_s = 0 if self.now_unix_s is None else now_unix_s - self.now_unix_s
        moved = (
            replace(each, start_unix_s=each.start_unix_s + by_s, end_unix_s=each.end_unix_s + by_s)
            for each in self.intervals
        )
        return replace(self, intervals=tuple(moved), now_unix_s=now_unix_s) if by_s else self

    def asks_after(self, unix_s: float) -> bool:
        return not self.is_cancelled and any(
            each.end_unix_s > unix_s and (each.value or each.kind in ("ceiling", "price"))
            for each in self.intervals
        )


class RequestSource(Protocol):
    """Its methods may wait some seconds for the network, and are called from one thread."""

    def poll(self) -> list[Request]:
        """The requests that are new, changed or cancelled since the last poll.

        Raises SafepulseError while the server is away or talks nonsense. Nothing is then lost or
        cancelled: poll again later.
        """

    def accept(self, request: Request) -> None:
        """Never raises. An answer that cannot be delivered now goes with a later poll."""

    def decline(self, request: Request, reason: str) -> None:
        """Like `accept`, and may follow it."""

    def report(self) -> None:
        """Sends what is due. This alone is called from a second thread, so that it delays no event."""

    def close(self) -> None: ...


class Changes:
    """Turns a server's successive lists of requests into news. One that vanishes unfinished is cancelled."""

    def __init__(self) -> None:
        self._known: dict[str, Request] = {}

    def among(self, listed: Sequence[Request], now_unix_s: float) -> list[Request]:
        before, self._known = self._known, {request.id: request for request in listed}
        vanished = [
            replace(request, is_cancelled=True, has_vanished=True)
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


def steps_asked(request: Request, owner: str, level_shares: Sequence[float] = LEVEL_SHARES) -> list[Step]:
    """In order, and without the zeros. The text of an InputError is the reason to decline."""
    if request.problem:
        raise InputError(request.problem)
    intervals = sorted(_with_relative_prices(request), key=lambda each: each.start_unix_s)
    steps = [
        step
        for each in intervals
        if (step := _step(each, owner, level_shares)).value and step.from_s < step.until_s
    ]
    if any(later.from_s < earlier.until_s for earlier, later in pairwise(steps)):
        raise InputError("its intervals overlap, so it asks for two things at once")
    return joined(steps)


def _with_relative_prices(request: Request) -> list[Interval]:
    """How much dearer each is than the cheapest. At 1, it pays to keep a band eased for the energy saved."""
    priced = sorted((e for e in request.intervals if e.kind == "price"), key=lambda each: each.start_unix_s)
    if not priced:
        return list(request.intervals)
    import numpy as np  # not above, as `send` reads the journal without it

    from safepulse.planning import easing

    # A short event may be mostly its dear hours, so the rest of the day is taken to be like its two ends.
    prices = np.array([*(each.value for each in priced), (priced[0].value + priced[-1].value) / 2])
    lengths_s = [min(max(each.end_unix_s - each.start_unix_s, 1), DAY_S) for each in priced]
    lengths_s.append(max(DAY_S - sum(lengths_s), 0))
    by_time = prices[np.searchsorted(np.cumsum(lengths_s), np.linspace(0, sum(lengths_s), 1001)[1::2])]
    usual = request.usual_price or easing.usual_price(by_time)
    least, mean = max(min(prices.min(), usual), 0), request.usual_price or np.abs(by_time).mean()
    worth = max(easing.COMFORT_WORTH * usual - least, (easing.COMFORT_WORTH - 1) * mean)

    def relative(price: float) -> float:
        if abs(price - least) <= easing.LEAST_SPREAD * mean or not worth:
            return 0
        return float(np.clip((price - least) / worth, -_DEAREST, _DEAREST))

    return [
        replace(each, value=relative(each.value)) if each.kind == "price" else each
        for each in request.intervals
    ]


def joined(steps: Iterable[Step]) -> list[Step]:
    """Steps that touch and ask for the same are one."""
    whole: list[Step] = []
    for step in steps:
        if whole and replace(whole[-1], from_s=whole[-1].until_s, until_s=step.until_s) == step:
            step = replace(step, from_s=whole.pop().from_s)
        whole.append(step)
    return whole


def _step(interval: Interval, owner: str, level_shares: Sequence[float]) -> Step:
    span, value = (interval.start_unix_s, interval.end_unix_s), interval.value
    if not math.isfinite(value):
        raise InputError(f"its {interval.kind} is {value}, which is not a number")
    if interval.kind == "level":
        if value not in (0, 1, 2, 3):
            raise InputError(f"simple level {value:g} is not 0, 1, 2 or 3")
        return Step(*span, "share", -level_shares[int(value) - 1] if value else 0, owner)
    if interval.kind == "ceiling" and value <= 0:
        raise InputError(f"a ceiling of {value:g} kW: a fleet of thermostats cannot stop or export")
    if interval.kind == "offset" and value and not 0.01 <= abs(value) <= MAX_SHIFT_UC / 1e6:
        raise InputError(
            f"an offset of {value:g} °C: a thermostat moves by 0.01 to {MAX_SHIFT_UC / 1e6:g} °C"
        )
    return Step(*span, interval.kind, value, owner)
