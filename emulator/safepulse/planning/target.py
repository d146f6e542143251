"""The change of power that a user asks for: a sentence, or a table."""

import os
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safepulse.results.metrics import Floats
from safepulse.scenario.source import Source
from safepulse.scenario.units import parse_duration_s, parse_power_kw
from safepulse_device.errors import InputError

_SHORTHAND = re.compile(
    r"(?P<size>.+?)\s*\b(?P<way>less|more)\s+for\s+(?P<length>.+?)(?:,?\s+(?:at|after|from)\s+(?P<at>.+))?",
    re.IGNORECASE,
)
LONGEST_S = 48 * 3600


@dataclass(frozen=True)
class Target:
    """Straight lines between points; two points at one time make a step. Zero before and after."""

    time_s: NDArray[np.float64]
    change_kw: Floats
    note: str = ""

    @property
    def active_s(self) -> tuple[int, int]:
        """From when and until when it is not zero."""
        used = np.flatnonzero(self.change_kw)
        first, last = max(used[0] - 1, 0), min(used[-1] + 1, len(self.time_s) - 1)
        return int(self.time_s[first]), int(np.ceil(self.time_s[last]))

    def means_kw(self, bounds_s: NDArray[np.int64]) -> Floats:
        each_second_kw = np.interp(
            np.arange(bounds_s[-1]) + 0.5, self.time_s, self.change_kw, left=0, right=0
        )
        means_kw: Floats = np.diff(np.concatenate(([0], np.cumsum(each_second_kw)))[bounds_s]) / np.diff(
            bounds_s
        )
        return means_kw


def is_shorthand(text: str) -> bool:
    """A sentence that is nearly right counts, so that its error is not that of a missing file."""
    return " for " in text.lower() and not os.path.lexists(text) and not re.search(r"\.[a-zA-Z]+$", text)


def from_shorthand(text: str, baseline_kw: float, at_s: int = 0) -> Target:
    """As in "20 MW less for 30 minutes" or "15% more for 1h at 30min"."""
    words = _SHORTHAND.fullmatch(text.strip())
    try:
        if not words:
            raise ValueError('write it like "20 MW less for 30 minutes"')
        size_kw = parse_power_kw(words["size"], baseline_kw) * (1 if words["way"].lower() == "more" else -1)
        length_s = parse_duration_s(re.sub(r"(?i)^an? ", "1 ", words["length"]))
        from_s = at_s + parse_duration_s(words["at"] or "0s")
    except ValueError as error:
        raise InputError(f"target {text!r}: {error}") from None
    return _checked(Target(np.array([from_s, from_s + length_s], float), np.full(2, size_kw)), repr(text))


def from_table(source: Source, baseline_kw: float, at_s: int = 0, interpolate: bool = False) -> Target:
    """A row holds until the next, as in power.csv, and the last as long as the one before it."""
    from safepulse.tables.series import read_target

    series = read_target(source)
    time_s = at_s + series.time_s.astype(float)
    change_kw = series.values * (baseline_kw / 100 if series.unit == "%" else 1)
    if not interpolate:
        distinct_s = np.unique(time_s)
        ends_s = np.append(time_s[1:], time_s[-1] + np.diff(distinct_s)[-1:].sum())
        time_s, change_kw = np.column_stack([time_s, ends_s]).ravel(), change_kw.repeat(2)
    return _checked(Target(time_s, change_kw, series.note), str(source.file))


def _checked(target: Target, name: str) -> Target:
    if not target.change_kw.any() or target.active_s[0] == target.active_s[1]:
        raise InputError(f"target {name}: asks for no change of power")
    if target.active_s[0] < 0:
        raise InputError(f"target {name}: begins before time 0")
    if target.active_s[1] - target.active_s[0] > LONGEST_S:
        raise InputError(
            f"target {name}: lasts longer than the limit of {LONGEST_S // 3600}h; plan it in parts"
        )
    return target
