"""Durations and powers as people write them ("30min", "1h 30min", "20 MW"), and US units in SI."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Amount = TypeVar("Amount", float, "NDArray[np.float64]")
MIN_SEER, MAX_SEER = 5, 28

_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
}
_PART = r"(\d{1,12}(?:\.\d{0,12})?|\.\d{1,12})\s*([a-z]+)\s*"
_KW_PER_BTU_PER_H = 1.05505585262 / 3600  # the International Table Btu, in kJ
_BTU_PER_H_PER_TON = 12_000


def parse_duration_s(text: object) -> int:
    """Raises ValueError, with the mend in its message."""
    spelled = str(text).strip().lower()
    if spelled == "0":
        return 0
    if spelled.startswith("-"):
        raise ValueError(f"{text!r} is negative")
    if not re.fullmatch(f"(?:{_PART})+", spelled):
        raise ValueError(
            f'{text!r} is not a duration; write a number and a unit, like "30s", "3min" or "1.5h"'
        )
    total_s = Fraction(0)
    for number, unit in re.findall(_PART, spelled):
        if unit not in _SECONDS_IN:
            raise ValueError(f"unknown unit {unit!r} in {text!r}; use s, min, h or d")
        total_s += Fraction(number) * _SECONDS_IN[unit]
    if total_s.denominator != 1:
        raise ValueError(f"{text!r} is not a whole number of seconds")
    return int(total_s)


def duration_text(duration: object) -> str:
    """What `parse_duration_s` reads, from that or from a timedelta."""
    return f"{duration.total_seconds():f}s" if isinstance(duration, timedelta) else str(duration)


def format_duration(seconds: int) -> str:
    """The shortest exact spelling that `parse_duration_s` reads back."""
    hours, minutes, rest = seconds // 3600, seconds // 60 % 60, seconds % 60
    parts = [f"{count}{unit}" for count, unit in ((hours, "h"), (minutes, "min"), (rest, "s")) if count]
    return " ".join(parts) or "0s"


def power_unit(typical_kw: float) -> tuple[str, float]:
    """A unit, and the kilowatts in it."""
    return ("GW", 1e6) if typical_kw >= 2e6 else ("MW", 1e3) if typical_kw >= 2e3 else ("kW", 1.0)


def format_power(value_kw: float, typical_kw: float, suffix: str = "") -> str:
    unit, size_kw = power_unit(typical_kw)
    return f"{value_kw / size_kw:,.2f} {unit}{suffix}"


def parse_power_kw(text: str, baseline_kw: float) -> float:
    """A positive power, or a percentage of the baseline. Raises ValueError, with the mend in its message."""
    sizes_kw = {
        "%": baseline_kw / 100,
        "percent": baseline_kw / 100,
        "w": 1e-3,
        "kw": 1,
        "mw": 1e3,
        "gw": 1e6,
    }
    parts = re.fullmatch(r"±?\s*(\d[\d_]{0,15}(?:\.\d*)?|\.\d+)\s*([a-z%]+)", text.strip().lower())
    if not parts or parts[2] not in sizes_kw:
        raise ValueError(
            f'{text!r} is not a power; write a number and a unit, like "20 MW", "500 kW" or "15%"'
        )
    if not (power_kw := float(parts[1]) * sizes_kw[parts[2]]):
        raise ValueError(
            f"{text!r} is a share of nothing: the fleet draws no power, and `safepulse run` says why"
            if float(parts[1])
            else f"{text!r} is no power at all"
        )
    return power_kw


# Plain arithmetic, so that each of these takes a NumPy array as well as a number.


def fahrenheit_to_c(temperature_f: Amount) -> Amount:
    return (temperature_f - 32) / 1.8


def fahrenheit_difference_to_c(difference_f: Amount) -> Amount:
    return difference_f / 1.8


def btu_per_h_to_kw(btu_per_h: Amount) -> Amount:
    return btu_per_h * _KW_PER_BTU_PER_H


def tons_to_kw(tons: Amount) -> Amount:
    return btu_per_h_to_kw(tons * _BTU_PER_H_PER_TON)


def eer_to_cop(eer: Amount) -> Amount:
    """An EER is Btu/h of cooling for each watt."""
    return btu_per_h_to_kw(eer * 1000)


def seer_to_cop(seer: Amount) -> Amount:
    """The COP at the rating point of 35 °C outdoors, which is lower than the season's mean that a SEER gives.

    EER = 1.12 SEER - 0.02 SEER², from Hendron and Engebrecht, Building America House Simulation Protocols
    (NREL, 2010). The parabola turns at a SEER of 28, so callers refuse one above MAX_SEER.
    """
    return eer_to_cop(1.12 * seer - 0.02 * seer * seer)
