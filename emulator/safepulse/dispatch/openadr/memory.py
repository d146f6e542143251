"""What the VTN has been told, kept beside the journal so that a restart does not tell it again."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter


@dataclass
class Progress:
    """Of one series of 3.1 reports."""

    now_means_unix_s: float
    sent_until_unix_s: float


@dataclass
class Subscription:
    """A 2.0b request for reports."""

    specifier: str
    points: list[str]
    step_s: float  # 0 for one value in a report
    every_s: float  # 0 for one report
    sent_until_unix_s: float
    end_unix_s: float | None


@dataclass
class Told:
    version: Literal[1] = 1
    series: dict[str, Progress] = field(default_factory=dict)
    subscriptions: dict[str, Subscription] = field(default_factory=dict)  # by the request's id


_TOLD = TypeAdapter(Told)


def recall(path: Path | None) -> Told:
    """If the file is damaged or the disk is full, the worst that follows is a report sent twice."""
    with suppress(OSError, ValueError):
        return _TOLD.validate_json(path.read_bytes()) if path else Told()
    return Told()


def remember(told: Told, path: Path | None) -> None:
    with suppress(OSError):
        if path:
            draft = path.with_name(f"{path.name}.new")
            draft.write_bytes(_TOLD.dump_json(told))
            draft.replace(path)
