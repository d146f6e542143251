"""The wall clock of a run or a plan: from a time of day to the seconds since time 0, and back."""

import contextlib
import re
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import TYPE_CHECKING, Self

from safepulse.tables import dates
from safepulse.tables.dates import DAY_S
from safepulse.units import parse_duration_s

if TYPE_CHECKING:
    from safepulse.tables.weather import Weather

_HALF_DAY_S = DAY_S // 2
_RECENT_S = 30 * DAY_S  # a date this little before the run is a slip, and does not mean next year's
_NAMED = {"noon": "12:00pm", "midday": "12:00pm", "midnight": "12:00am"}
_MOMENT = re.compile(
    r"(?:(?P<day>.+?)(?:t|,? (?:at )?))??"
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)


@dataclass(frozen=True)
class _Spoken:
    """A time as someone wrote it."""

    day: str
    seconds_s: int
    is_bare: bool  # an hour alone: "3"
    fits_both_halves: bool  # "3" or "3:30", but not "03:30", "15" or "3pm"

    @classmethod
    def parse(cls, text: str) -> Self:
        plain = " ".join(text.lower().split())
        found = _MOMENT.fullmatch(re.sub(rf"(?:^12 )?({'|'.join(_NAMED)})$", lambda m: _NAMED[m[1]], plain))
        if found:
            hour, half = int(found["hour"]), found["half"]
            seconds_s = 3600 * (hour % 12 + 12 * (half == "p") if half else hour)
            seconds_s += 60 * int(found["minute"] or 0) + int(found["second"] or 0)
            is_date = not found["day"] or dates.parse_day_s(found["day"], "mdy", dates.LEAP_YEAR)
            if is_date and seconds_s <= DAY_S and (not half or 1 <= hour <= 12):
                fits_both = not half and hour <= 12 and not found["hour"].startswith("0")
                return cls(found["day"] or "", seconds_s, not (half or found["minute"]), fits_both)
        raise ValueError(f'{text!r} is not a time of day; write it like "15:00", "3pm" or "07-16 06:00"')


@dataclass(frozen=True)
class Clock:
    """It runs from `zero`, the moment of time 0. What `start` leaves out of that is a stand-in.

    It runs evenly, but for the `changes` of daylight saving that a run's weather shows.
    """

    zero: datetime
    has_date: bool
    has_year: bool
    changes: tuple[tuple[int, int], ...] = ()  # when it jumps, and by how many seconds

    @classmethod
    def parse(cls, start: str, year: int = dates.NO_YEAR) -> Self:
        """`year` decides whether there is a 29 February, if `start` has no year. Raises InputError."""
        with contextlib.suppress(ValueError):  # an elapsed time, in a table that begins at midnight
            return cls(
                datetime(year, 1, 1) + timedelta(seconds=parse_duration_s(start) % DAY_S), False, False
            )
        day, seconds_s = dates.parse_start(start)
        day_s = dates.parse_day_s(day, "mdy", year) or dates.parse_day_s(day, "mdy", dates.LEAP_YEAR)
        midnight = datetime.fromordinal(day_s // DAY_S) if day_s else datetime(year, 1, 1)
        return cls(midnight + timedelta(seconds=round(seconds_s)), bool(day), dates.has_year(day))

    @classmethod
    def in_weather(cls, start: str, weather: "Weather | None", duration_s: int) -> Self:
        """With the weather's calendar, and its changes of the clocks, so that its hours are the run's."""
        if weather is None:
            return cls.parse(start)
        zero_s = weather.offset_s(start)
        changes = ((round(at_s - zero_s), jump_s) for at_s, jump_s in weather.clock_changes)
        inside = tuple(change for change in changes if 0 < change[0] <= duration_s)
        return replace(cls.parse(start, weather.year(start)), changes=inside)

    @property
    def time_of_day_s(self) -> int:
        """Of time 0, in seconds after midnight."""
        return 3600 * self.zero.hour + 60 * self.zero.minute + self.zero.second

    def shown_s(self, time_s: float) -> float:
        """How far its hands have moved by then."""
        return time_s + sum(jump_s for at_s, jump_s in self.changes if at_s <= time_s)

    def elapsed_s(self, shown_s: int) -> int:
        """When its hands have first moved that far. An hour that is skipped comes at the change."""
        for at_s, jump_s in self.changes:
            shown_s = max(at_s, shown_s - jump_s) if shown_s >= at_s else shown_s
        return shown_s

    def moment(self, time_s: float) -> datetime:
        return self.zero + timedelta(seconds=float(self.shown_s(time_s)))

    def even_start(self, start: str, time_s: int) -> str:
        """`start`, or that of an even clock which shows the same as this one at `time_s`, as a plan needs."""
        ahead_s = round(self.shown_s(time_s) - time_s)
        return replace(self, changes=()).as_start(ahead_s) if ahead_s else start

    def spell(self, time_s: float) -> str:
        """As "15:00" on the first day, and later as "07-16 06:00" or, with no date, "06:00 on day 2"."""
        moment = self.moment(time_s)
        days = (moment.date() - self.zero.date()).days
        time = f"{moment:%H:%M:%S}".removesuffix(":00")
        if not days:
            return time
        year = "%Y-" * (self.has_year and moment.year != self.zero.year)
        return f"{moment:{year}%m-%d} {time}" if self.has_date else f"{time} on day {days + 1}"

    def as_start(self, time_s: int) -> str:
        """The `start` of a clock whose time 0 is this one's `time_s`."""
        return (
            f"{self.moment(time_s):{'%Y-' * self.has_year}{'%m-%d ' * self.has_date}%H:%M:%S}".removesuffix(
                ":00"
            )
        )

    def spell_span(self, from_s: float, to_s: float) -> str:
        return f"{self.spell(from_s)} to {self.spell(to_s)}"

    def midnight_s(self, day: date, has_year: bool, not_before_s: int = 0) -> int:
        """The `shown_s` at which a date begins. The year counts only if both sides have one."""
        if not self.has_date:
            raise ValueError('the scenario\'s `start` has no date; give it one, as in start = "07-15 09:00"')
        if not (has_year and self.has_year):
            earliest = self.moment(not_before_s - _RECENT_S).date()
            year = earliest.year + ((day.month, day.day) < (earliest.month, earliest.day))
            try:
                day = day.replace(year=year)
            except ValueError:
                raise ValueError("the run's year has no 29 February; put a leap year in `start`") from None
        return (day - self.zero.date()).days * DAY_S - self.time_of_day_s

    def next_s(self, time_of_day_s: int, not_before_s: int = 0) -> int:
        """When the clock next shows this. 24:00 ends a day, so it is never time 0."""
        not_before_s = max(not_before_s, 1) if time_of_day_s == DAY_S else not_before_s
        from_s = round(self.shown_s(not_before_s))
        return max(
            self.elapsed_s(from_s + (time_of_day_s - self.time_of_day_s - from_s) % DAY_S), not_before_s
        )

    def time_s(self, text: str, not_before_s: int = 0) -> int:
        """The first such moment: "23:00", "11pm", "noon" or "07-16 06:00". Raises ValueError."""
        spoken = _Spoken.parse(text)
        if spoken.is_bare and spoken.fits_both_halves:
            raise ValueError(f"is {text!r} in the morning or the afternoon? Add am or pm")
        return self._place_s(spoken, spoken.seconds_s, not_before_s)

    def window_s(self, first: str, last: str) -> tuple[int, int]:
        """In "3" to "6pm", the end that is clear settles the other. Raises ValueError."""
        begin, end = _Spoken.parse(first), _Spoken.parse(last)
        begin_s, end_s = begin.seconds_s, end.seconds_s
        if begin.fits_both_halves and end.fits_both_halves:
            if begin.is_bare or end.is_bare or end_s < begin_s:
                raise ValueError(
                    f"is {first} to {last} in the morning or the afternoon? Add am or pm, "
                    'as in "from 3 to 6pm", or write it like "from 15:00 to 18:00"'
                )
        elif begin.fits_both_halves and (begin.is_bare or not re.search(r"\d$", last)):
            # Beside an hour of the 24-hour clock, as in "9 to 17", it is one too.
            if not (end.is_bare and end_s > begin_s):
                begin_s = (end_s - 1 - (end_s - 1 - begin_s) % _HALF_DAY_S) % DAY_S
        elif end.fits_both_halves and not re.search(r"\d$", first):
            end_s = (begin_s + 1 + (end_s - begin_s - 1) % _HALF_DAY_S) % DAY_S
        elif end.fits_both_halves and end.is_bare and end_s < begin_s:
            raise ValueError(f"is {last!r} in the morning or the afternoon? Add am or pm")
        if begin_s == end_s and not end.day:
            raise ValueError("it ends when it begins; for a whole day, give the end its date")
        from_s = self._place_s(begin, begin_s, 0)
        return from_s, self._place_s(end, end_s, from_s + 1)

    def _place_s(self, spoken: _Spoken, seconds_s: int, not_before_s: int) -> int:
        day_s = dates.parse_day_s(spoken.day, "mdy", dates.LEAP_YEAR)
        if day_s is None:
            return self.next_s(seconds_s, not_before_s)
        midnight_s = self.midnight_s(dates.as_date(day_s), dates.has_year(spoken.day), not_before_s)
        if (time_s := self.elapsed_s(midnight_s + seconds_s)) < not_before_s:
            named = dates.spell(day_s + seconds_s, dates.has_year(spoken.day))
            raise ValueError(f"{named} is too early; give a time from {self.as_start(not_before_s)} on")
        return time_s
