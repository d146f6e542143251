"""A table file that a scenario names, with the user's answers to what the file leaves open."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from pydantic import ValidationInfo, field_validator, model_validator

from safepulse.units import parse_duration_s
from safepulse.units.keys import Table, one_of


class Source(Table):
    """Written as `"file.csv"`, or as `{ file = "file.csv", column = "Outdoor", unit = "F" }`."""

    file: Path
    column: str | None = None
    unit: str | None = None
    sun_column: str | None = None  # of a weather table
    sun_unit: str | None = None
    time_column: str | None = None
    sheet: str | None = None  # or a part of a file's name in a zip
    date_order: Annotated[str, one_of(("dmy", "mdy", "ymd"))] | None = None
    decimal: Annotated[str, one_of((".", ","))] | None = None
    encoding: str | None = None
    interval: str | None = None  # between the rows of a table that has no times

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, given: Any) -> Any:
        if isinstance(given, str | PathLike):
            return {"file": given}
        if not isinstance(given, Mapping | Source):
            raise ValueError(f"expected a file's name in quotes, found {given!r:.60}")
        return given

    @field_validator("interval")
    @classmethod
    def _is_a_duration(cls, interval: str | None) -> str | None:
        if interval is not None and not parse_duration_s(interval):
            raise ValueError("rows cannot be no time apart")
        return interval

    @field_validator("file")
    @classmethod
    def _beside_the_scenario(cls, file: Path, info: ValidationInfo) -> Path:
        folder: Path = (info.context or {}).get("folder", Path())
        return (folder / file.expanduser()).absolute()
