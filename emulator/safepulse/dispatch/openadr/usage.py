"""What the feeder's meter says of an interval. Nothing that is reported comes from the model."""

import statistics
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from safepulse.dispatch.openadr import Host

NO_METER = "the dispatcher has no meter; give --meter-topic"
ONLY_THE_METER = "all that comes back from the homes is the feeder's real power"
KEPT_S = 86_400  # of readings
RETRY_S = 60
_LONGEST_HOLD_S, _LONE_HOLD_S = 1800, 60
_LATEST_S = 300  # how long a report waits for a meter that is behind
_WHOLE, _ENOUGH = 0.9, 0.5  # shares of an interval that readings cover


@dataclass(frozen=True)
class Usage:
    mean_kw: float
    peak_kw: float
    energy_kwh: float
    is_whole: bool  # or else a gap was taken to be like the rest


def has_caught_up(host: Host, until_unix_s: float, now_unix_s: float) -> bool:
    if not host.readings or now_unix_s < until_unix_s:
        return False
    return now_unix_s >= until_unix_s + _LATEST_S or bool(host.readings(until_unix_s, now_unix_s))


def measure(host: Host, spans: Sequence[tuple[float, float]]) -> list[Usage | None]:
    """A reading holds until the next, but no longer than twice the usual time between two."""
    assert host.readings
    first_s, last_s = min(span[0] for span in spans), max(span[1] for span in spans)
    readings = sorted(host.readings(first_s - _LONGEST_HOLD_S, last_s + _LONGEST_HOLD_S))
    times_s = [at_s for at_s, _ in readings]
    gaps_s = [later - earlier for earlier, later in pairwise(times_s)]
    hold_s = min(2 * statistics.median_low(gaps_s), _LONGEST_HOLD_S) if gaps_s else _LONE_HOLD_S
    ends_s = [at_s + min(gap_s, hold_s) for at_s, gap_s in zip(times_s, [*gaps_s, hold_s], strict=False)]

    def usage(from_s: float, until_s: float) -> Usage | None:
        held = [
            (min(ends_s[n], until_s) - max(times_s[n], from_s), readings[n][1])
            for n in range(bisect_right(ends_s, from_s), bisect_left(times_s, until_s))
        ]
        covered_s, length_s = sum(each_s for each_s, _ in held), until_s - from_s
        if not covered_s > 0 or covered_s < _ENOUGH * length_s:
            return None
        mean_kw = sum(each_s * power_kw for each_s, power_kw in held) / covered_s
        peak_kw = max(power_kw for _, power_kw in held)
        return Usage(mean_kw, peak_kw, mean_kw * length_s / 3600, covered_s >= _WHOLE * length_s)

    return [usage(*span) for span in spans]


def once(say: Callable[[str], None]) -> Callable[[str], None]:
    """Each poll finds the same things wrong."""
    said: set[str] = set()

    def say_once(line: str) -> None:
        if line not in said:
            said.add(line)
            say(line)

    return say_once
