"""From a result to an output folder."""

import os
from collections.abc import Callable
from pathlib import Path

from safepulse.fleet.workers import Progress
from safepulse.report import REPORT_FILES
from safepulse.results.files import summarise, write_json, write_power
from safepulse.results.folder import staged
from safepulse.results.result import Result


def save(
    result: Result,
    out: str | os.PathLike[str],
    *,
    report: bool = True,
    clock_column: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    more_sections: Callable[[Path], list[str]] = lambda folder: [],
) -> None:
    """Write power.csv, summary.json and the report. If that fails, earlier results in `out` stay whole.

    `clock_column` adds the clock's `time` to power.csv, and needs a scenario with a `start`.
    Without a goal, the report runs the naive control for comparison; `threads` and `progress` are for that.
    `more_sections` draws its figures in the folder that it is given, and returns HTML for the report.
    """
    with staged(Path(out), REPORT_FILES) as folder:
        write_power(result, folder / "power.csv", clock_column=clock_column)
        write_json(summarise(result), folder / "summary.json")
        if report:
            from safepulse.report.comparison import compare
            from safepulse.report.page import write_report

            write_report(compare(result, threads, progress), folder, more_sections(folder))
