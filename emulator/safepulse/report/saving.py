"""From a result to an output folder."""

import os
from collections.abc import Callable
from pathlib import Path

from safepulse.fleet.workers import Progress
from safepulse.results.files import summarise, write_json, write_power
from safepulse.results.folder import staged
from safepulse.results.result import Result
from safepulse_device.errors import InputError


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

    Args:
        result: what `run` returned.
        out: the folder to write in.
        report: whether to write report.html and its figures. Unless the run plays a plan with a goal, the
            report runs the fleet again under a naive control, for comparison.
        clock_column: whether to add the clock's `time` to power.csv. It needs a scenario with a `start`.
        threads: how many threads to use for that comparison. The default is one for each core.
        progress: a function that is called with the share of that comparison that is done, from 0 to 1.
        more_sections: a function that adds to the report. It is given the folder to draw its figures in, and
            returns a list of sections in HTML.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"save takes a run's Result, not a {type(result).__name__}; other results have a .save(out)"
        )
    with staged(Path(out), "run", result.scenario.commands) as folder:
        write_power(result, folder / "power.csv", clock_column=clock_column)
        write_json(summarise(result), folder / "summary.json")
        if report:
            from safepulse.report.comparison import compare
            from safepulse.report.page import write_report

            write_report(compare(result, threads, progress), folder, more_sections(folder))
