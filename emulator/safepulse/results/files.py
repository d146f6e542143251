"""power.csv and summary.json."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safepulse.results.result import Result

FORMAT_VERSION = 1
_ROWS_AT_ONCE = 100_000


def csv_rows(time_s: NDArray[np.int64], columns_kw: Sequence[NDArray[np.float64]]) -> str:
    """Three decimals are exact: power is summed in whole watts."""
    row = "%d" + ",%.3f" * len(columns_kw) + "\n"
    return "".join(row % values for values in zip(*(c.tolist() for c in (time_s, *columns_kw)), strict=True))


def write_power(result: Result, path: Path) -> None:
    columns = {"power_kw": result.power_kw}
    if not result.scenario.is_steady:
        columns["baseline_kw"] = result.baseline_kw
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(["time_s", *columns]) + "\n")
        for first in range(0, len(result.time_s), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            file.write(csv_rows(result.time_s[rows], [column[rows] for column in columns.values()]))


def summarise(result: Result) -> dict[str, Any]:
    return {
        "format": FORMAT_VERSION,
        "version": version("safepulse"),
        "scenario": result.scenario.to_dict(),
        "metrics": asdict(result.metrics),
        "frames": result.frame_counts,
        "outcomes": [
            {"at_s": command.at_s, "command": command.describe(), "devices": outcome}
            for command, outcome in zip(result.commands, result.outcomes, strict=True)
        ],
    }


def write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(
        json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", encoding="utf-8"
    )
