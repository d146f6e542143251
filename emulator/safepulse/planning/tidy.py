"""Any kind of table as it will be used: plain columns in SI units, against seconds from time 0."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from safepulse.scenario.clock import Clock
from safepulse.tables.dates import DAY_S
from safepulse.tables.draws import read_draws
from safepulse.tables.numbers import Floats
from safepulse.tables.prices import read_prices
from safepulse.tables.series import Series, read_power, read_signal, read_switching
from safepulse.tables.source import Source
from safepulse.tables.target import read_target
from safepulse.tables.weather import read_weather
from safepulse.units import format_duration
from safepulse_device.errors import InputError

_CELLS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Tidy:
    headings: list[str]
    blocks: Iterable[Floats]  # of rows
    notes: list[str]
    warnings: tuple[str, ...] = ()

    def text(self) -> Iterator[str]:
        """As CSV, a block of rows at a time."""
        # Behind an apostrophe, a volunteer named "=1+1" is no formula to a spreadsheet.
        names = ["'" * name.lstrip().startswith(("=", "+", "-", "@")) + name for name in self.headings]
        csv.writer(heading := io.StringIO(), lineterminator="\n").writerow(names)
        yield heading.getvalue()
        for block in self.blocks:
            block = _rounded(block)
            are_whole = ((block == np.rint(block)) & (np.abs(block) < 1e12)).all(axis=0)  # and print faster
            cells = np.empty(block.shape, object)
            cells[:, are_whole], cells[:, ~are_whole] = (
                block[:, are_whole].astype(np.int64),
                block[:, ~are_whole],
            )
            row = ",".join(np.where(are_whole, "%d", "%.12g")) + "\n"
            yield (row * len(block) % tuple(cells.ravel().tolist())).replace("nan", "")


def _rounded(values: Floats) -> Floats:
    """To nine places. Near a half, NumPy's way can differ from the exact one."""
    scaled = values.clip(-1e15, 1e15) * 1e9
    rounded: Floats = np.rint(scaled) / 1e9
    is_close = (0.5 - np.abs(scaled - np.rint(scaled)) <= np.spacing(np.abs(scaled))) & (rounded != values)
    rounded[is_close] = [round(value, 9) for value in values[is_close].tolist()]
    return rounded + 0


def _in_blocks(*columns: Floats) -> Iterator[Floats]:
    count = _CELLS_AT_ONCE // len(columns) + 1
    for first in range(0, len(columns[0]), count):
        yield np.column_stack([column[first : first + count] for column in columns])


def _against_time(heading: str, time_s: Floats, values: Floats, *notes: str) -> Tidy:
    return Tidy(["time_s", heading], _in_blocks(time_s, values), list(notes))


def _from_first_row(heading: str, series: Series) -> Tidy:
    return _against_time(heading, series.time_s - series.time_s[0], series.values, series.note)


def _weather(source: Source, start: str | None, with_sun: bool = False) -> Tidy:
    weather = read_weather(source, with_sun)
    time_s, notes = weather.samples.line.time_s, [weather.note]
    zero_s = weather.offset_s(start) if start else time_s[0]
    if not start and (early_s := round(zero_s - weather.offset_s(None))):
        notes.append(f"A run with no start begins at midnight, {format_duration(early_s)} before this time 0")
    time_s = np.append(zero_s, time_s[time_s > zero_s])
    columns = {"time_s": time_s - zero_s, "ambient_c": weather.temperature_c(time_s)}
    if with_sun:
        columns["sun_w_per_m2"] = weather.sun_w_per_m2(time_s)
    return Tidy(list(columns), _in_blocks(*columns.values()), notes)


def _target(source: Source, start: str | None) -> Tidy:
    table = read_target(source)
    time_s, values, notes = table.time_s, table.values, [table.note]
    if start:  # placed by the planner's own code, in the longest run that there can be
        from safepulse.planning.target import from_table
        from safepulse.scenario.model import MAX_DURATION_S, Scenario

        keys = {"start": start, "duration": f"{MAX_DURATION_S}s", "step": "1min", "fleet": [{"devices": 1}]}
        placed = from_table(source, 100, scenario=Scenario.checked(keys, "--start"))
        shift_s = placed.time_s[np.flatnonzero(placed.change_kw)[0]] - time_s[np.flatnonzero(values)[0]]
        is_in_run = time_s + shift_s >= 0
        time_s, values = time_s[is_in_run] + shift_s, values[is_in_run]
        if remark := placed.note.removeprefix(table.note).partition(", when the baseline")[0]:
            notes.append(f"With this start{remark.replace(';', ',', 1)}")
    else:
        if table.time_kind != "elapsed":
            notes.append("Time counts from the first row; add --start to place it by a scenario's clock")
        elif time_s[0] > 0:
            first = format_duration(round(time_s[0]))
            notes.append(f"Time counts from the first row, which a plan puts {first} into the run")
        time_s = time_s - time_s[0]
    last = format_duration(round(table.last_row_s))
    notes.append(f"Each row holds until the next, and the last for {last}")
    if table.unit == "%":
        notes.append("The values stay in percent, since their kW depend on the fleet's baseline")
    return _against_time("delta_percent" if table.unit == "%" else "delta_kw", time_s, values, *notes)


def _prices(source: Source, start: str | None) -> Tidy:
    from safepulse.planning.prices import placed

    table = read_prices(source)
    bounds_s, prices, notes = table.bounds_s, table.prices, [table.note]
    if start:
        try:
            bounds_s, prices = placed(table, Clock.parse(start))
        except ValueError as error:
            raise InputError(f"{source.file}: {error}") from None
        bounds_s = bounds_s.clip(0, DAY_S if table.is_daily else None)
        if not (is_in_run := np.diff(bounds_s) > 0).any():
            raise InputError(f"{source.file}: ends before {start}; give an earlier --start")
        bounds_s, prices = np.append(bounds_s[:-1][is_in_run], bounds_s[-1]), prices[is_in_run]
    elif table.time_kind != "elapsed":
        notes.append("Time counts from the first row; add --start to place it by a scenario's clock")
    last = format_duration(round(bounds_s[-1] - bounds_s[-2]))
    notes.append(f"Each row holds until the next, and the last for {last}")
    return _against_time(
        "price" if table.currency is None else "price_per_kwh", bounds_s[:-1], prices, *notes
    )


def _draws(source: Source, start: str | None) -> Tidy:
    draws = read_draws(source)
    zero_s = draws.offset_s(start) if start else round(draws.line.time_s[0] % DAY_S)
    time_s = (draws.time_s - zero_s) % draws.period_s
    order = np.argsort(time_s, kind="stable")
    repeats = f"Rows with no draw are left out. The schedule repeats every {format_duration(draws.period_s)}"
    return _against_time("litres", time_s[order].astype(float), draws.litres[order], draws.note, repeats)


def _devices(source: Source) -> Tidy:
    from safepulse.scenario.group import read_homes

    devices = read_homes(source)
    return Tidy(list(devices.columns), _in_blocks(*devices.columns.values()), [devices.note])


def _volunteers(source: Source) -> Tidy:
    found = read_switching(source)
    records = found.devices.values()
    all_s = np.unique(np.concatenate([time_s for time_s, _ in records]))

    def blocks() -> Iterator[Floats]:
        """A few at a time: a log of changes has far more cells in this shape than in its own."""
        count = max(1000, _CELLS_AT_ONCE // len(records))
        for first in range(0, len(all_s), count):
            some_s = all_s[first : first + count]
            columns = [some_s - all_s[0]]
            for time_s, is_on in records:
                latest = np.searchsorted(time_s, some_s, side="right") - 1
                columns.append(np.where(latest < 0, np.nan, is_on[latest]))
            yield np.column_stack(columns)

    legend = "1 is running and 0 is off, until the next row; a cell is empty before a device's first record"
    return Tidy(["time_s", *found.devices], blocks(), [found.note, legend])


_PLACED_BY_START: dict[str, Callable[[Source, str | None], Tidy]] = {
    "weather": _weather,
    "target": _target,
    "prices": _prices,
    "draws": _draws,
}
_OTHERS: dict[str, Callable[[Source], Tidy]] = {
    "feeder": lambda source: _from_first_row("power_kw", read_power(source)),
    "signal": lambda source: _from_first_row("signal", read_signal(source)),
    "devices": _devices,
    "volunteers": _volunteers,
}


def read_tidy(kind: str, source: Source, start: str | None = None, with_sun: bool = False) -> Tidy:
    """Raises InputError."""
    if start:
        Clock.parse(start)
    if with_sun and kind != "weather":
        raise InputError(f"only a weather table has sun; leave out --sun and --sun-column for {kind}")
    if with_sun:
        found = _weather(source, start, with_sun)
    else:
        found = _PLACED_BY_START[kind](source, start) if kind in _PLACED_BY_START else _OTHERS[kind](source)
    chosen, *warnings = found.notes[0].split("; warning: ")  # a reader's note ends with its warnings
    if start and kind in _OTHERS:
        warnings.append(f"--start is not used: it places only these kinds: {', '.join(_PLACED_BY_START)}")
    return replace(found, notes=[chosen, *found.notes[1:]], warnings=tuple(warnings))
