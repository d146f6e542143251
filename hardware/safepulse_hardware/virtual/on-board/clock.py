# mypy: ignore-errors
"""Stands in for `time` where a test cannot wait. Its ticks wrap as the ESP32's do."""

import sys
import time as real
from time import gmtime, sleep, time  # noqa: F401

_MASK = (1 << 30) - 1
_HALF = 1 << 29
speed = 0  # 0: only `advance` moves the clock
_now_ms = 0


def install(times_real: int) -> None:
    global speed
    speed = times_real
    sys.modules["time"] = sys.modules[__name__]


def advance(span_ms: int) -> None:
    global _now_ms
    _now_ms = ticks_add(_now_ms, span_ms)


def ticks_ms() -> int:
    return (real.ticks_us() * speed // 1_000 + _now_ms) & _MASK if speed else _now_ms


def ticks_add(ticks: int, span_ms: int) -> int:
    return (ticks - _HALF - _HALF + span_ms if span_ms > 0 else ticks + span_ms) & _MASK


def ticks_diff(later: int, earlier: int) -> int:
    span_ms = (later - earlier) & _MASK
    return span_ms - _HALF - _HALF if span_ms >= _HALF else span_ms


def sleep_ms(span_ms: int) -> None:
    if speed:
        real.sleep_us(span_ms * 1_000 // speed)
    else:
        advance(span_ms)
