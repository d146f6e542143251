"""The change of power that a user asks for: a sentence, or a table."""

import os
import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from safepulse.results.metrics import Floats
from safepulse.scenario.clock import Clock
from safepulse.scenario.model import Scenario
from safepulse.tables.dates import DAY_S, as_date
from safepulse.tables.source import Source
from safepulse.tables.target import TargetTable, read_target
from safepulse.units import format_duration, format_power, parse_duration_s, parse_power_kw
from safepulse_device.errors import InputError

_LENGTH = r"for\s+(?P<length>.+?)(?:,?\s+(?:at|after|from)\s+(?P<at>.+))?"
_CHANGE = r"(?P<size>.+?)\s*\b(?P<way>less|more)"
_SHORTHAND = re.compile(rf"{_CHANGE}\s+{_LENGTH}", re.IGNORECASE)
_UNDER = r"under|below|at most|no more than"
_SENTENCE = re.compile(
    rf"(?:(?:{_UNDER})\s+(?P<ceiling>.+?(?:w|%|percent|(?= f| b)))|(?P<most>(?:the )?most)|{_CHANGE}),?\s+"
    rf"(?:{_LENGTH}|(?:from |between )?"
    r"(?:(?P<first>.+?) (?:to|until|till|and|-) (?P<last>.+)|(?P<early>[^-]+?) ?- ?(?P<late>[^-]+)))",
    re.IGNORECASE,
)
_FORMS = (
    'write it like "20 MW less for 30 minutes", "18% less from 15:00 to 18:00", '
    '"most from 3pm to 6pm" or "under 900 MW from 14:00 to 20:00"'
)
_NO_START = (
    "has times of day, but the scenario does not say when it begins; "
    'add a `start` at its top, as in start = "07-15 09:00" or start = "09:00"'
)
LONGEST_S = 48 * 3600


@dataclass(frozen=True)
class Target:
    """Straight lines between points; two points at one time make a step. Zero before and after."""

    time_s: NDArray[np.float64]
    change_kw: Floats
    note: str = ""
    text: str = ""  # the user's sentence, or the file's name
    is_by_clock: bool = False
    is_deepest: bool = False  # as deep as the fleet can hold; change_kw is only its shape
    ceiling_kw: float | None = None  # on the fleet's whole power; change_kw is then zero

    @property
    def is_window(self) -> bool:
        """Judged only while it lasts. Other targets are followed, and then zero, for three hours."""
        return self.is_by_clock or self.is_deepest or self.ceiling_kw is not None

    @property
    def active_s(self) -> tuple[int, int]:
        """From when and until when it is not zero, or a ceiling holds."""
        if self.ceiling_kw is not None:
            return int(self.time_s[0]), int(np.ceil(self.time_s[-1]))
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
    has_words = re.search(rf"(?i) (for|from|between|less|more)( |$)|^\s*((the )?most|{_UNDER})( |$)", text)
    return (
        bool(has_words)
        and not os.path.lexists(text)
        and not re.search(r"(?i)(?<![ap])\.m$|\.(?!m$)[a-z]+$", text)
    )


def from_shorthand(text: str, baseline_kw: float, at_s: int = 0) -> Target:
    """As in "20 MW less for 30 minutes" or "15% more for 1h at 30min"."""
    words = _SHORTHAND.fullmatch(text.strip())
    try:
        if not words:
            raise ValueError('write it like "20 MW less for 30 minutes"')
        size_kw = parse_power_kw(words["size"], baseline_kw) * (1 if words["way"].lower() == "more" else -1)
        length_s = _length_s(words["length"])
        from_s = at_s + parse_duration_s(words["at"] or "0s")
    except ValueError as error:
        raise InputError(f"target {text!r}: {error}") from None
    time_s = np.array([from_s, from_s + length_s], float)
    return _checked(Target(time_s, np.full(2, size_kw), text=text), repr(text))


def from_sentence(
    text: str, scenario: Scenario, baseline_kw_by_step: Floats | float, at_s: int = 0
) -> Target:
    """Any form. A percentage is of the mean baseline during the target, but in `from_shorthand`'s forms."""
    words = _SENTENCE.fullmatch(" ".join(re.sub("[\u2010-\u2015]", "-", text).split()))
    try:
        if not words:
            raise ValueError(_FORMS)
        is_by_clock = not words["length"] or bool(re.search(r"(?i):|[ap]\.?m|noon|mid", words["at"] or ""))
        if words["way"] and not is_by_clock:
            return from_shorthand(text, float(np.mean(baseline_kw_by_step)), at_s)
        span_s = _span_s(words, _clock_of(scenario, at_s) if is_by_clock else None, at_s)
        _check_inside(span_s, scenario)
        baseline_kw = _mean_during_kw(baseline_kw_by_step, span_s, scenario)
        size_kw = 1.0 if words["most"] else parse_power_kw(words["ceiling"] or words["size"], baseline_kw)
    except ValueError as error:
        raise InputError(f"target {text!r}: {error}") from None
    way, size = (words["way"] or "less").lower(), format_power(size_kw, size_kw)
    asked = "The most" if words["most"] else f"Under {size}" if words["ceiling"] else f"{size} {way}"
    note = (
        f"{asked} from {_spell_span(span_s, scenario)}, "
        f"when the baseline averages {format_power(baseline_kw, baseline_kw if words['most'] else size_kw)}"
    )
    change_kw = np.full(2, 0.0 if words["ceiling"] else size_kw if way == "more" else -size_kw)
    target = Target(np.array(span_s, float), change_kw, note, text, is_by_clock, bool(words["most"]))
    return _checked(replace(target, ceiling_kw=size_kw) if words["ceiling"] else target, repr(text))


def _length_s(text: str) -> int:
    return parse_duration_s(re.sub(r"(?i)^an? ", "1 ", text))


def _span_s(words: re.Match[str], clock: Clock | None, at_s: int) -> tuple[int, int]:
    if clock and not words["length"]:
        return clock.window_s(words["first"] or words["early"], words["last"] or words["late"])
    from_s = clock.time_s(words["at"]) if clock else at_s + parse_duration_s(words["at"] or "0s")
    if not (length_s := _length_s(words["length"])):
        raise ValueError("lasts no time at all")
    return from_s, from_s + length_s


def _clock_of(scenario: Scenario, at_s: int) -> Clock:
    if not (clock := scenario.clock):
        raise ValueError(_NO_START)
    if at_s:
        raise ValueError("is placed by the clock, so --at cannot move it; leave out --at")
    return clock


def _spell_span(span_s: tuple[int, int], scenario: Scenario) -> str:
    if clock := scenario.clock:
        return clock.spell_span(*span_s)
    return " to ".join(map(format_duration, span_s))


def _check_inside(span_s: tuple[int, int], scenario: Scenario) -> None:
    if span_s[0] < 0 or span_s[1] > scenario.duration_s:
        start = f" (start = {scenario.start!r})" if scenario.start else ""
        raise ValueError(
            f"{_spell_span(span_s, scenario)} is not inside the run, which covers "
            f"{_spell_span((0, scenario.duration_s), scenario)}{start}; "
            "move the target, or change the scenario's `start` or `duration`"
        )


def _mean_during_kw(baseline_kw: Floats | float, span_s: tuple[int, int], scenario: Scenario) -> float:
    steps = slice(span_s[0] // scenario.step_s, -(-span_s[1] // scenario.step_s))
    return float(np.mean(np.asarray(baseline_kw)[steps] if np.ndim(baseline_kw) else baseline_kw))


def from_table(
    source: Source,
    baseline_kw: Floats | float,
    at_s: int = 0,
    interpolate: bool = False,
    scenario: Scenario | None = None,
) -> Target:
    """A row holds until the next, as in power.csv, and the last as long as the one before it."""
    table, name = read_target(source), str(source.file)
    time_s, values = table.time_s.astype(float), table.values
    if not interpolate:
        ends_s = np.append(time_s[1:], time_s[-1] + table.last_row_s)
        time_s, values = np.column_stack([time_s, ends_s]).ravel(), values.repeat(2)
    target = Target(time_s, values, table.note, source.file.name)
    if values.any() and table.time_kind != "elapsed":
        if table.time_kind == "times of day" or (scenario and scenario.start is not None):
            try:
                return _checked(_by_the_clock(target, table, baseline_kw, scenario, at_s), name)
            except ValueError as error:
                raise InputError(f"target {name}: {error}") from None
        first = f"so the dates are not used: the first row is at {format_duration(at_s)}"
        target = replace(target, note=f"{table.note}; the scenario has no `start`, {first}")
    scale_kw = float(np.mean(baseline_kw)) / 100 if table.unit == "%" else 1
    return _checked(replace(target, time_s=at_s + time_s, change_kw=values * scale_kw), name)


def _by_the_clock(
    target: Target, table: TargetTable, baseline_kw: Floats | float, scenario: Scenario | None, at_s: int
) -> Target:
    """Placed by the moment when it first asks for something: rows of zero may lie outside the run."""
    if not (scenario and scenario.clock):
        raise ValueError(f'{_NO_START}; or, if they are times into the run, head their column "elapsed"')
    clock, (first_s, last_s) = _clock_of(scenario, at_s), target.active_s
    shown_s = round(table.clock_s[np.searchsorted(table.time_s, first_s)])
    note, is_dated = target.note, table.time_kind != "times of day"
    if is_dated and clock.has_date:
        has_year = table.time_kind == "dates"
        from_s = clock.elapsed_s(clock.midnight_s(as_date(shown_s), has_year) + shown_s % DAY_S)
    else:
        from_s = clock.next_s(shown_s % DAY_S)
        note += "; `start` has no date, so only the times of day are used" * is_dated
    span_s = from_s, from_s + last_s - first_s
    _check_inside(span_s, scenario)
    note += f"; by the scenario's clock it lasts from {clock.spell_span(*span_s)}"
    scale_kw = 1.0
    if table.unit == "%":
        during_kw = _mean_during_kw(baseline_kw, span_s, scenario)
        scale_kw = during_kw / 100
        note += f", when the baseline averages {format_power(during_kw, during_kw)}"
    time_s = np.clip(target.time_s + from_s - first_s, *span_s)
    return Target(time_s, target.change_kw * scale_kw, note, target.text, is_by_clock=True)


def _checked(target: Target, name: str) -> Target:
    if not (target.change_kw.any() or target.ceiling_kw) or target.active_s[0] == target.active_s[1]:
        raise InputError(f"target {name}: asks for no change of power")
    if target.active_s[0] < 0:
        raise InputError(f"target {name}: begins before time 0")
    if target.active_s[1] - target.active_s[0] > LONGEST_S:
        raise InputError(
            f"target {name}: lasts longer than the limit of {LONGEST_S // 3600}h; plan it in parts"
        )
    return target
