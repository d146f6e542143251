"""power.csv and summary.json."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.results.metrics import Floats
from safepulse.results.result import Result
from safepulse.scenario.clock import Clock
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_device.errors import InputError

FORMAT_VERSION = 1
_ROWS_AT_ONCE = 100_000


def csv_rows(time_s: NDArray[np.int64], columns_kw: Sequence[NDArray[np.float64]]) -> str:
    """Three decimals are exact: power is summed in whole watts."""
    row = "%d" + ",%.3f" * len(columns_kw) + "\n"
    return "".join(row % values for values in zip(*(c.tolist() for c in (time_s, *columns_kw)), strict=True))


def csv_header(columns: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(["time_s", *columns])
    return line.getvalue()


def power_columns(
    scenario: Scenario, power_kw: Floats, baseline_kw: Floats, groups_kw: Iterable[Floats]
) -> dict[str, Floats]:
    columns = {"power_kw": power_kw} | ({} if scenario.is_steady else {"baseline_kw": baseline_kw})
    if len(scenario.groups) > 1:
        # Behind a prefix, a name such as "=1+1" is no formula to a spreadsheet.
        columns |= {f"power_kw_{name}": kw for name, kw in zip(scenario.group_names, groups_kw, strict=True)}
    return columns


def clock_of(scenario: Scenario) -> Clock:
    if scenario.clock is None:
        raise InputError(
            'a clock column needs a scenario with a `start`, such as "07-15 09:00"; add one, or leave it out'
        )
    return scenario.clock


def _with_clock(rows: str, clock: Clock, time_s: NDArray[np.int64]) -> str:
    layout = "%Y-" * clock.has_year + "%m-%d " * clock.has_date + "%H:%M:%S"
    pairs = zip(rows.splitlines(), time_s.tolist(), strict=True)
    return "".join(f"{row},{clock.moment(at_s):{layout}}\n" for row, at_s in pairs)


def write_power(result: Result, path: Path, *, clock_column: bool = False, **more_kw: Floats) -> None:
    clock = clock_of(result.scenario) if clock_column else None
    columns = power_columns(
        result.scenario, result.power_kw, result.baseline_kw, result.group_power_kw.values()
    )
    columns |= more_kw
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_header([*columns, "time"] if clock else columns))
        for first in range(0, len(result.time_s), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            text = csv_rows(result.time_s[rows], [column[rows] for column in columns.values()])
            file.write(_with_clock(text, clock, result.time_s[rows]) if clock else text)


def summary(
    scenario: Scenario,
    metrics: dict[str, Any],
    frame_counts: dict[str, int],
    commands: Sequence[Command],
    outcomes: Sequence[dict[str, int]],
) -> dict[str, Any]:
    return {
        "format": FORMAT_VERSION,
        "version": version("safepulse"),
        "scenario": scenario.to_dict(),
        "metrics": metrics,
        "files": scenario.notes,
        "frames": frame_counts,
        "outcomes": [
            {"at_s": command.at_s, "command": command.describe(), "devices": outcome}
            for command, outcome in zip(commands, outcomes, strict=True)
        ],
    }


def summarise(result: Result) -> dict[str, Any]:
    groups = [{"name": name, "mean_power_kw": float(kw.mean())} for name, kw in result.group_power_kw.items()]
    metrics = asdict(result.metrics)
    return summary(result.scenario, metrics, result.frame_counts, result.commands, result.outcomes) | {
        "groups": groups
    }


def write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(
        json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", encoding="utf-8"
    )
