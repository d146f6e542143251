"""What `rehearse` writes: the usual results of the steered run, with the open plan's beside them."""

from dataclasses import asdict
from pathlib import Path

from safepulse.dispatch.rehearsal import Rehearsal
from safepulse.results.files import summarise, write_json, write_power
from safepulse.results.folder import staged


def save_rehearsal(rehearsal: Rehearsal, out: Path, report: bool) -> None:
    closed = rehearsal.closed
    with staged(out, "run") as folder:
        write_power(
            closed, folder / "power.csv", baseline_kw=closed.baseline_kw, open_loop_kw=rehearsal.open.power_kw
        )
        more = {"open_loop_metrics": asdict(rehearsal.open.metrics), "notes": rehearsal.account}
        write_json(summarise(closed) | {"rehearsal": more}, folder / "summary.json")
        if report:
            from safepulse.report import html
            from safepulse.report.comparison import compare
            from safepulse.report.page import write_report

            write_report(
                compare(closed), folder, list(map(html.paragraph, rehearsal.account)), rehearsal.runs
            )
