"""Times, lengths and numbers, as real events of either version spell them."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from dateutil.parser import isoparse

from safepulse.dispatch.requests import Interval, Kind, Request

Json = dict[str, Any]

_DURATION = re.compile(
    r"\+?P(?=.*\d)(?:(N)Y)?(?:(N)M)?(?:(N)W)?(?:(N)D)?(?:T?(?:(N)H)?(?:(N)M)?(?:(N)S)?)?".replace(
        "N", r"\d+(?:\.\d+)?"
    )
)
_UNITS_S = (365 * 86_400, 30 * 86_400, 7 * 86_400, 86_400, 3600, 60, 1)
_FOR_EVER_S = 100 * _UNITS_S[0]
DEGREES_C = {"CELSIUS": 1.0, "FAHRENHEIT": 5 / 9}


class UnfitError(Exception):
    """Why an event cannot be followed."""


def shown(text: object) -> str:
    """A server's text, fit for one line of a log."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text)[:200])


def moment_s(value: object) -> float | None:
    """Unix time, or None for the year 1, which means "now" or "next". A time with no zone is UTC."""
    try:
        moment = value if isinstance(value, datetime) else isoparse(str(value).upper())
    except (ValueError, OverflowError):
        raise UnfitError(f"its start {shown(value)!r} is not a date and time") from None
    return None if moment.year == 1 else moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def open_if_endless_s(length_s: float) -> float:
    if length_s < 0:
        raise UnfitError("its duration is negative")
    return math.inf if length_s >= _FOR_EVER_S else length_s


def length_s(text: object) -> float:
    if not (parts := _DURATION.fullmatch(str(text))):
        raise UnfitError(f"its duration {shown(text)!r} is not a length of time like PT1H")
    return open_if_endless_s(sum(float(n or 0) * s for n, s in zip(parts.groups(), _UNITS_S, strict=True)))


def spell_moment(unix_s: float) -> str:
    return datetime.fromtimestamp(round(unix_s), UTC).isoformat().replace("+00:00", "Z")


def number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
        raise UnfitError(f"its value {shown(value)!r} is not a usable number")
    return value


def level_offset(value: float, unit: str | None) -> tuple[Kind, float]:
    """In both versions a higher offset means less load, whether the homes are heated or cooled."""
    if unit in DEGREES_C:
        return "offset", -value * DEGREES_C[unit]
    if unit:
        raise UnfitError(f"its offset is in {shown(unit)}, which is not a temperature")
    if value < 0:
        raise UnfitError("it asks for more load, and gives no unit to say how much")
    return "level", min(value, 3)


def with_usual_price(request: Request, usual_price: float | None) -> Request:
    """One price alone is neither dear nor cheap. It is still the price, so the event is not declined."""
    prices = {each.value for each in request.intervals if each.kind == "price"}
    if len(prices) == 1 and not usual_price:
        warning = "it has one price and none to compare with, so no load moves; give --usual-price"
        return replace(request, warning=warning)
    return replace(request, usual_price=usual_price) if prices else request


def request_of(
    event_id: str,
    revision: str,
    read: Callable[[], Iterable[Interval]],
    priority: object,
    now_unix_s: float | None,
) -> Request:
    """One bad event is declined, and does not hide the others."""
    try:
        intervals = tuple(read())
        is_now = any(each.start_unix_s == now_unix_s for each in intervals)
        rank = priority if isinstance(priority, int | float) and 0 <= priority < 2**63 else math.inf
        return Request(
            event_id, revision, intervals, priority=rank, now_unix_s=now_unix_s if is_now else None
        )
    except UnfitError as error:
        problem = str(error)
    except KeyError as error:
        problem = f"it has no {shown(error)}"
    except (TypeError, AttributeError, ValueError, IndexError):
        problem = "it is not laid out as an OpenADR event"
    return Request(event_id, revision, problem=problem)
