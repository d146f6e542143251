"""`safepulse.delivered`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from safepulse.api.arguments import Duration, File, Notes, Say, TableKeys, TableLike, files_among, source_of
from safepulse.dispatch import history
from safepulse.estimation.delivery import HOUR_S, Delivery, Range, estimate_delivery
from safepulse.estimation.meter_tables import parse_day, parse_span_s, read_meter, with_weather
from safepulse.report.delivery import FILES, save_delivery
from safepulse.tables.dates import spell
from safepulse.units import duration_text, parse_duration_s
from safepulse_device.errors import InputError

_MOST_HOURS = 12


@dataclass(frozen=True, eq=False)
class DeliveredResult:
    """What `delivered` returns.

    `delivered_kw` and `rebound_kw` each have a `value`, and the `low` and `high` ends of its 90% range.

    Attributes:
        delivered_kw: the mean reduction during the event, in kW. Less load is positive.
        rebound_kw: the mean rise after the event, in kW. None if the records do not show that time.
        ten_in_ten_kw: the mean reduction by ten-in-ten with a same-day adjustment, in kW. None if too few
            days come before the event, or the hours before it are unknown or disturbed.
        days: the dates that the baseline is made from.
        notes: how the tables were read, and any warnings.
    """

    delivered_kw: Range
    rebound_kw: Range | None
    ten_in_ten_kw: float | None
    days: tuple[date, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    # The rest is internal.
    found: Delivery = field(repr=False)
    inputs: tuple[Path, ...] = field(repr=False)

    def save(self, out: File, *, report: bool = True) -> None:
        """Write summary.json, baseline.csv and the report, as `safepulse delivered` does.

        Args:
            out: the folder to write in.
            report: whether to write report.html and delivered.png.
        """
        for path in self.inputs:
            if path.resolve() in [Path(out, name).resolve() for name in FILES]:
                raise InputError(
                    f"{path}: is an input, and the results would replace it; name another folder"
                )
        save_delivery(self.found, self.notes, Path(out), report)


def delivered(
    meter: TableLike,
    event: str,
    *,
    weather: TableLike = None,
    other_events: Iterable[str | date] | str | date = (),
    prepare: Duration = "1h",
    after: Duration = "3h",
    stamps_end: bool = False,
    table: TableKeys = None,
    weather_table: TableKeys = None,
    on_note: Say | None = None,
) -> DeliveredResult:
    """Estimate what an event delivered, from the meter's other days. Returns a `DeliveredResult`.

    Args:
        meter: the feeder's power or energy by local date and time: a file, a DataFrame, or a Series in kW.
        event: when it was, on the meter's clock, such as "2025-07-15 15:00 to 18:00".
        weather: the outdoor temperature on the same days: a file, a DataFrame, or a Series in °C.
        other_events: the days to leave out, such as other events' and holidays. Each is a date, such as
            "2025-07-08", or is written like `event`.
        prepare: how long before an event the load may already have been moved, such as "2h" of cooling ahead.
        after: how long after an event the rebound lasts, such as "3h".
        stamps_end: whether each of the meter's times ends its row, where the heading does not say so.
        table: options for reading the meter's table, such as `{"column": "Feeder 7", "unit": "MW"}`.
        weather_table: the same for the weather's table.
        on_note: a function that is called with each of the result's `notes` as soon as it is known.

    Raises:
        InputError: for an argument that cannot be used, or a meter with too few days or too large a gap.
    """
    span_s, notes = parse_span_s(str(event), "event"), Notes(on_note)
    prepare_s, after_s = _length_s(prepare, "prepare", 0), _length_s(after, "after", 60)
    spans_s, days = [], []
    for other in [other_events] if isinstance(other_events, str | date) else other_events:
        if day := parse_day(f"{other:%Y-%m-%d}" if isinstance(other, date) else str(other), "other_events"):
            days.append(day)
        elif (
            other_s := parse_span_s(str(other), "other_events")
        ) != span_s:  # a season's list holds this one
            spans_s.append(other_s)
    with source_of(meter, "meter", table, "power", "kW") as source:
        metered, note = read_meter(source, stamps_end)
        marked_s = history.apart(history.marked_in(source.file), [span_s])
    notes.add(note)
    if marked_s:
        spans_s += marked_s
        notes.add(
            f"other events that the dispatcher's history marks, and that are left out: {len(marked_s):,}"
        )
    inputs = files_among(meter, weather)
    if weather is not None:
        with source_of(weather, "weather", weather_table, "outdoor temperature", "C") as source:
            metered, note = with_weather(metered, source)
        notes.add(note)
    try:
        found = estimate_delivery(metered, span_s, spans_s, days, prepare_s, after_s)
    except InputError as error:
        raise InputError(f"{meter if files_among(meter) else 'meter'}: {error}") from None
    if (found.from_s, found.until_s) != span_s:
        notes.add(
            f"warning: whole rows fill only {spell(found.from_s)} to {spell(found.until_s)} of the event"
        )
    if found.known_share < 1:
        notes.add(f"warning: the meter shows {found.known_share:.0%} of the event; the mean is of that part")
    return DeliveredResult(
        found.delivered_kw, found.rebound_kw, found.ten_in_ten_kw, found.days, tuple(notes), found, inputs
    )


def _length_s(given: Duration, key: str, least_s: int) -> int:
    try:
        length_s = parse_duration_s(duration_text(given))
    except ValueError as error:
        raise InputError(f"`{key}`: {error}") from None
    if not least_s <= length_s <= _MOST_HOURS * HOUR_S:
        raise InputError(f"`{key}`: must be from {least_s} s to {_MOST_HOURS} h")
    return length_s
