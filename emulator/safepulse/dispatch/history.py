"""The meter's last 60 days, as five-minute means, and what past events delivered by them."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path
from urllib.parse import quote

import numpy as np

from safepulse.estimation.delivery import AFTER_S, PREPARE_S, Delivery, Span, estimate_delivery
from safepulse.estimation.metered import Metered
from safepulse.tables.clocks import usual_spacing_s
from safepulse.tables.dates import DAY_S, day_s
from safepulse_device.errors import InputError

_VERSION = 2  # version 1 lacks the last column
_TITLE = "# safepulse meter history version {} of "
STEP_S = 300
_PAUSE_S = 900  # a gap in the readings does not make two events of one
_KEPT = 60 * DAY_S // STEP_S
_COLUMNS = "time,power_kw,event"


@dataclass(frozen=True)
class Proof:
    """An event's estimate, or else the reason that it has none."""

    id: str
    delivery: Delivery | None = None
    reason: str = ""


class History:
    """In a table that `safepulse delivered` reads. If that is damaged or the disk is full, it knows less."""

    def __init__(
        self, path: Path | None = None, meter: str = "", speed: float = 1, zone: tzinfo | None = None
    ) -> None:
        self.is_real_time = speed == 1  # a faster fleet's readings belong to no day
        self.path, self._zone = path if self.is_real_time else None, zone
        titles = [_TITLE.format(version) + (quote(meter, safe="/") or "a meter") for version in (1, _VERSION)]
        self._title = titles[-1]
        self._rows: dict[int, tuple[float, float]] = {}  # by Unix time: the local clock's time, and kW
        self._marked: set[int] = set()  # the rows in which an event was being played
        self._open_unix_s, self._sum_kw, self._count = 0, 0.0, 0
        self._lines = math.inf  # so that the first row writes the file afresh
        self._is_anothers = False
        self.proofs: dict[object, Proof] = {}  # the last that were worked out, by all that they depend on
        with suppress(OSError):
            text = self.path.read_text(errors="replace") if self.path else ""
            title, *lines = text.split("\n")
            self._is_anothers = bool(text) and title not in titles
            for line in () if self._is_anothers else lines[1:-1]:  # the last is empty, or was cut short
                with suppress(ValueError, OverflowError):
                    time, power, *event = line.split(",")
                    self._add(moment := datetime.fromisoformat(time), float(power))
                    if event == ["1"]:
                        self.mark(moment.timestamp())

    def _moment(self, unix_s: float) -> datetime:
        return datetime.fromtimestamp(unix_s, self._zone).astimezone(self._zone)

    def _add(self, moment: datetime, power_kw: float) -> None:
        if math.isfinite(power_kw):
            self._rows[round(moment.timestamp())] = (_clock_s(moment), power_kw)
        if len(self._rows) > _KEPT:
            del self._rows[oldest := next(iter(self._rows))]
            self._marked.discard(oldest)

    def _line(self, unix_s: int) -> str:
        time = self._moment(unix_s).isoformat(timespec="minutes")
        return f"{time},{self._rows[unix_s][1]:.3f},{unix_s in self._marked:d}\n"

    def clock_s(self, unix_s: float) -> float:
        return _clock_s(self._moment(unix_s))

    def rows(self) -> dict[int, tuple[float, float]]:
        """A copy, taken in one step, so that another thread may ask for it."""
        return self._rows.copy()

    def mark(self, at_unix_s: float) -> None:
        """An event is being played. The journal forgets that sooner than the history forgets the load."""
        if self.is_real_time:
            self._marked.add(int(at_unix_s // STEP_S * STEP_S))

    def marked_spans(self) -> list[Span]:
        return _spans(map(self.clock_s, self._marked.copy()))

    def keep(self, at_unix_s: float, power_kw: float) -> None:
        begin_unix_s = int(at_unix_s // STEP_S * STEP_S)
        if begin_unix_s in self._rows or not (self.is_real_time and math.isfinite(power_kw)):
            return
        if begin_unix_s != self._open_unix_s:
            if self._count:
                self._add(self._moment(self._open_unix_s), round(self._sum_kw / self._count, 3))
                self._write(self._open_unix_s)
            self._open_unix_s, self._sum_kw, self._count = begin_unix_s, 0.0, 0
        self._sum_kw, self._count = self._sum_kw + power_kw, self._count + 1

    def _write(self, unix_s: int) -> None:
        if (path := self.path) is None or unix_s not in self._rows:
            return
        lines, self._lines = self._lines, math.inf
        with suppress(OSError):
            if lines < _KEPT + DAY_S // STEP_S and path.exists():
                with path.open("a") as file:
                    file.write(self._line(unix_s))
                self._lines = lines + 1
                return
            if self._is_anothers and path.exists():  # weeks of proof must outlive a mistyped flag
                path.replace(path.with_suffix(f".until-{unix_s}.csv"))
            self._is_anothers = False
            fresh = path.with_suffix(".new")
            fresh.write_text(f"{self._title}\n{_COLUMNS}\n" + "".join(map(self._line, sorted(self._rows))))
            fresh.replace(path)
            self._lines = len(self._rows)


def _clock_s(moment: datetime) -> float:
    into_day_s = 3600 * moment.hour + 60 * moment.minute + moment.second
    return day_s(moment.year, moment.month, moment.day) + into_day_s


def _spans(rows_s: Iterable[float]) -> list[Span]:
    spans: list[Span] = []
    for row_s in sorted(rows_s):
        goes_on = spans and row_s - spans[-1][1] <= _PAUSE_S
        spans.append((spans.pop()[0] if goes_on else row_s, row_s + STEP_S))
    return spans


def marked_in(path: Path) -> list[Span]:
    """The events that a file marks, by its own clock. There are none unless it is a history."""
    rows_s = []
    with suppress(OSError), path.open(encoding="utf-8-sig", errors="replace") as file:
        for line in file if file.readline(500).startswith(_TITLE.format(_VERSION)) else ():
            time, *values = line.strip().split(",")
            with suppress(ValueError):
                rows_s += [_clock_s(datetime.fromisoformat(time))] if values[1:] == ["1"] else []
    return _spans(rows_s)


def apart(spans: Iterable[Span], known: Sequence[Span]) -> list[Span]:
    """Those that overlap none of the known ones, whose times are more exact."""
    return [span for span in spans if not any(a_s < span[1] and span[0] < b_s for a_s, b_s in known)]


def delivered(
    history: History, events: Iterable[tuple[str, float, float]], prepare_s: float = PREPARE_S
) -> list[Proof]:
    """For each past event (id, from, until), in Unix time. The other events' days are left out.

    Each is worked out anew as the meter shows its rebound, and then once a day. Any thread may ask.
    """
    events, rows = list(events), history.rows()
    if not history.is_real_time:
        return [
            Proof(each[0], reason="a fleet that runs faster than the clock has no days") for each in events
        ]
    if len(rows) < 2:
        return [Proof(each[0], reason="the meter has no history yet") for each in events]
    known_unix_s = max(rows) + STEP_S
    spans = [
        (
            history.clock_s(from_unix_s),
            history.clock_s(until_unix_s if math.isfinite(until_unix_s) else known_unix_s),
        )
        for _, from_unix_s, until_unix_s in events
    ]
    forgotten = apart(history.marked_spans(), spans)
    meter, earlier, proofs, keys = None, history.proofs, {}, []
    for at, (name, _, until_unix_s) in enumerate(events):
        stage = (min(known_unix_s, until_unix_s + AFTER_S + STEP_S), known_unix_s // DAY_S)
        keys.append(key := (name, at, stage, prepare_s, *spans))
        if key in earlier:
            proofs[key] = earlier[key]
        elif known_unix_s + STEP_S <= until_unix_s:
            proofs[key] = Proof(name, reason="the meter's history does not reach the event's end yet")
        else:
            if meter is None:
                clock_s, power_kw = np.array([rows[unix_s] for unix_s in sorted(rows)]).T
                meter = Metered(clock_s, max(usual_spacing_s(clock_s), STEP_S), power_kw)
            others = spans[:at] + spans[at + 1 :] + forgotten
            try:
                proofs[key] = Proof(name, estimate_delivery(meter, spans[at], others, prepare_s=prepare_s))
            except InputError as error:
                proofs[key] = Proof(name, reason=str(error))
    history.proofs = {key: proofs[key] for key in keys}
    return [proofs[key] for key in keys]
