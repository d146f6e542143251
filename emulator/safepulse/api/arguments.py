"""From what a Python caller has at hand to what the readers of sentences and table files take."""

import csv
import numbers
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from safepulse.scenario.files import load_scenario
from safepulse.scenario.model import Scenario
from safepulse.tables.source import Source
from safepulse_device.errors import InputError

File: TypeAlias = str | os.PathLike[str]
ScenarioLike: TypeAlias = Scenario | File | Mapping[str, Any]
Duration: TypeAlias = str | timedelta  # "3min"
Power: TypeAlias = str | float  # "20 MW", "5%", or a number of kW
# A file, a pandas Series or DataFrame, a dictionary of columns, a pair (times, values), or values alone
TableLike: TypeAlias = Any
TableKeys: TypeAlias = Mapping[str, str] | None  # what a table leaves open: {"column": "Load", "unit": "MW"}
Say: TypeAlias = Callable[[str], None]

_TABLE_FORMS = "give a file's path, a pandas Series or DataFrame, a pair (time_s, values), or values alone"


class Notes(list[str]):
    """What was read and assumed. The caller may hear each at once, before the long work."""

    def __init__(self, on_note: Say | None) -> None:
        super().__init__()
        self._on_note = on_note

    def add(self, note: str) -> None:
        if note:
            self.append(note)
            if self._on_note:
                self._on_note(note)


def scenario_of(given: ScenarioLike, name: str = "scenario") -> Scenario:
    if isinstance(given, Scenario):
        return given
    if not isinstance(given, str | os.PathLike | Mapping):
        raise InputError(
            f"{name}: is of type {type(given).__name__}; give a Scenario, or what load_scenario takes"
        )
    return load_scenario(given)


def power_text(power: Power) -> str:
    if isinstance(power, numbers.Real) and not isinstance(power, bool):
        return f"{np.format_float_positional(float(power), trim='-')} kW"
    return str(power)


def check_between(name: str, value: object, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise InputError(f"`{name}`: must be a number from {least:g} to {most:g}, found {value!r:.60}")


def files_among(*given: object) -> tuple[Path, ...]:
    """The inputs that saving must not replace."""
    return tuple(Path(each).absolute() for each in given if isinstance(each, str | os.PathLike))


@contextmanager
def source_of(table: TableLike, name: str, keys: TableKeys, heading: str, unit: str = "") -> Iterator[Source]:
    """A table in memory is read as a file would be, so that it gets the same checks and the same clock.

    `heading` and `unit` are for values that come without a heading of their own.
    """
    if isinstance(table, str | os.PathLike):
        yield Source.checked({**(keys or {}), "file": table}, str(table))
        return
    columns = _columns(table, name, heading)
    usual = {"decimal": "."} | ({"unit": unit} if unit and not _has_headings(table) else {})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
        try:
            yield Source.checked({**usual, **(keys or {}), "file": path}, name)
        except InputError as error:
            place = rf"{re.escape(str(path))}(?:, line (\d+))?"
            text = re.sub(place, lambda at: f"{name}[{int(at[1]) - 2}]" if at[1] else name, str(error))
            if asked := re.findall(rf"`({'|'.join(Source.model_fields)})`", text):
                text += f'; such keys go in a dictionary, as in table={{"{asked[-1]}": ...}}'
            raise InputError(text) from None


def _has_headings(table: TableLike) -> bool:
    return isinstance(table, Mapping) or hasattr(table, "columns")


def _columns(table: TableLike, name: str, heading: str) -> dict[str, list[str]]:
    times, values = None, table
    if hasattr(table, "iloc"):
        # An index that pandas made up counts rows, not seconds.
        index = table.index
        is_made_up = index.name is None and np.array_equal(index, np.arange(len(index)))
        times = None if is_made_up else index
    elif isinstance(table, tuple | list) and len(table) == 2 and hasattr(table[0], "__len__"):
        if isinstance(table, list) and len(table[0]) == 2:
            raise InputError(f"{name}: could be two rows or two columns; give a tuple (time_s, values)")
        times, values = table
    given = {str(key): each for key, each in table.items()} if _has_headings(table) else {heading: values}
    columns = {key: _cells(each, name) for key, each in given.items()}
    if times is not None and "time_s" not in columns:
        cells = _cells(times, name)
        is_elapsed = all(re.fullmatch(r"[-\d]?[\d.]*", cell) for cell in cells[:1])
        columns = {"time_s" if is_elapsed else "time": cells} | columns
    if len(lengths := {len(cells) for cells in columns.values()}) > 1:
        raise InputError(
            f"{name}: has columns of {min(lengths):,} and {max(lengths):,} rows; make them equal"
        )
    return columns


def _cells(values: Any, name: str) -> list[str]:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.zeros(())
    if array.ndim != 1:
        raise InputError(f"{name}: is not a table, or has a column that is not one list; {_TABLE_FORMS}")
    if array.dtype.kind == "f" and np.isinf(array).any():
        raise InputError(f"{name}[{np.isinf(array).argmax()}]: is infinite; give a number")
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    elif array.dtype.kind == "M":
        array = array.astype("datetime64[ms]")
    return [_cell(value) for value in array.tolist()]


def _cell(value: object) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return "" if np.isnan(value) else np.format_float_positional(value, trim="-")
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value)
