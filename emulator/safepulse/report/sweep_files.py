"""What a sweep writes."""

import csv
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safepulse.report.sweep_figure import draw_sweep
from safepulse.results.files import FORMAT_VERSION, write_json
from safepulse.results.folder import staged
from safepulse.running.sweep import METRICS, Case, confidence
from safepulse.scenario.variants import as_toml


def _write_csv(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.7g}"
        is_formula = str(value).startswith(("=", "+", "-", "@")) and isinstance(as_toml(str(value)), str)
        return "'" * is_formula + str(value)

    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [header, *([cell(value) for value in row] for row in rows)]
        )


def save_sweep(key: str, cases: Sequence[Case], out: Path, unfinished_runs: int = 0) -> None:
    with staged(out, "sweep") as folder:
        runs = [[c.value, seed, *row] for c in cases for seed, row in zip(c.seeds, c.metrics, strict=True)]
        _write_csv(folder / "runs.csv", ["value", "seed", *METRICS], runs)
        header = ["value", *(f"{name}{end}" for name in METRICS for end in ("", "_ci95"))]
        rows = [[case.value, *np.column_stack(confidence(case.metrics)).ravel()] for case in cases]
        _write_csv(folder / "sweep.csv", header, rows)
        about = {"key": key, "values": [case.value for case in cases], "unfinished_runs": unfinished_runs}
        write_json({"format": FORMAT_VERSION, **about}, folder / "sweep.json")
        clocks = {case.clock for case in cases}
        even = slice(min(len(case.seeds) for case in cases))  # the figure gives each value as many runs
        drawn = [
            replace(c, seeds=c.seeds[even], metrics=c.metrics[even], change_kw=c.change_kw[even])
            for c in cases
        ]
        draw_sweep(key, drawn, folder / "sweep.png", clocks.pop() if len(clocks) == 1 else None)
