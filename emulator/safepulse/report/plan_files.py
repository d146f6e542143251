"""What `plan` and `follow` write."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from safepulse.planning.findings import (
    as_plan,
    describe_forecast,
    describe_regulation,
    judge_regulation,
    regulation_cautions,
)
from safepulse.planning.forecast import Forecast
from safepulse.planning.regulation import Followed
from safepulse.report import html
from safepulse.results.files import summarise, write_json, write_power
from safepulse.results.folder import staged
from safepulse.scenario.command import Command
from safepulse.scenario.files import to_toml
from safepulse.scenario.model import Plan
from safepulse.units import format_duration


def _plan_text(commands: list[Command] | tuple[Command, ...]) -> str:
    return to_toml(Plan.model_validate({"command": commands}))


def figure_path(plan_path: Path) -> Path:
    return plan_path.with_name(plan_path.name.removesuffix(".toml") + ".png")


def save_plan(forecast: Forecast, path: Path) -> None:
    from safepulse.report.planning_figures import draw_forecast

    heading = "".join(f"# {line}\n" for line in describe_forecast(forecast))
    with staged(path.parent) as folder:
        (folder / path.name).write_text(heading + to_toml(as_plan(forecast)), encoding="utf-8")
        draw_forecast(forecast, folder / figure_path(path).name)


def save_regulation(followed: Followed, note: str, out: Path, report: bool) -> None:
    result = followed.result
    with staged(out, "run") as folder:
        write_power(
            result, folder / "power.csv", baseline_kw=result.baseline_kw, target_kw=followed.target_kw
        )
        write_json(summarise(result) | {"regulation": asdict(followed.regulation)}, folder / "summary.json")
        (folder / "commands.toml").write_text(_plan_text(result.scenario.commands), encoding="utf-8")
        if report:
            from safepulse.report.planning_figures import draw_tracking

            length = format_duration(result.scenario.duration_s)
            pieces = [
                html.verdict(judge_regulation(followed)),
                html.paragraph(
                    f"{result.scenario.devices:,} thermostats followed a signal for {length}. {note}"
                ),
                *html.warnings(regulation_cautions(followed)),
                html.drawing(
                    partial(draw_tracking, followed),
                    folder / "tracking.png",
                    "The change of power that was asked for, and the fleet's.",
                ),
                html.table(("", ""), describe_regulation(followed)),
            ]
            (folder / "report.html").write_text(html.page("safepulse regulation", pieces), encoding="utf-8")
