"""What `rehearse` writes: the usual results of the steered run, with the open plan's beside them."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from safepulse.dispatch.programme import Played
from safepulse.dispatch.rehearsal import Rehearsal
from safepulse.results.files import summarise, write_json, write_power
from safepulse.results.folder import staged
from safepulse.scenario.files import to_toml
from safepulse.scenario.model import Plan
from safepulse.units import format_power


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


EVENT_HEADINGS = ("Event", "Answer", "From", "Until", "Asked", "Delivered")


def event_rows(played: Played) -> Iterator[tuple[str, ...]]:
    spell = played.result.scenario.spell_time
    typical_kw = max((abs(each.asked_kw or 0) for each in played.deliveries), default=0) or played.rebound_kw
    for each in played.deliveries:
        if each.from_s is None or each.until_s is None or each.asked_kw is None or each.delivered_kw is None:
            yield each.id, each.answer, *"----"
        else:
            powers = (format_power(power_kw, typical_kw) for power_kw in (each.asked_kw, each.delivered_kw))
            yield each.id, each.answer, spell(each.from_s), spell(each.until_s), *powers


def describe_programme(played: Played) -> list[str]:
    lines = [f"Event {each.id!r} was declined: {each.reason}." for each in played.deliveries if each.reason]
    for each in played.deliveries:
        if (over_kw := each.over_ceiling_kw) is not None:
            how = f"{format_power(abs(over_kw), abs(over_kw))} {'over' if over_kw > 0 else 'under'}"
            lines.append(f"The highest minute of event {each.id!r} was {how} its ceiling.")
    rebound = format_power(played.rebound_kw, played.rebound_kw)
    share = played.rebound_kw / (played.result.metrics.baseline_kw or 1)
    count = len(played.result.commands)
    return [
        *lines,
        f"{count:,} broadcasts. The largest rebound was {rebound}, {share:.1%} of the mean baseline.",
    ]


def save_programme(played: Played, out: Path, report: bool) -> None:
    result, events = played.result, [asdict(each) for each in played.deliveries]
    with staged(out, "run") as folder:
        write_power(result, folder / "power.csv", baseline_kw=result.baseline_kw, asked_kw=played.asked_kw)
        more = {"version": 1, "events": events, "rebound_kw": played.rebound_kw, "log": played.log}
        write_json(summarise(result) | {"programme": more}, folder / "summary.json")
        (folder / "commands.toml").write_text(
            to_toml(Plan.model_validate({"command": result.scenario.commands}))
        )
        if report:
            from safepulse.report import html
            from safepulse.report.comparison import Comparison
            from safepulse.report.page import write_report
            from safepulse.report.planning_figures import draw_programme

            draw_programme(result, played.asked_kw, folder / "tracking.png")
            sections = [html.heading("The events"), html.table(EVENT_HEADINGS, event_rows(played))]
            sections += map(html.paragraph, describe_programme(played))
            sections.append(
                html.image(folder / "tracking.png", "The change of power: asked for, and delivered.")
            )
            write_report(
                Comparison(result, None, 1, False, []),
                folder,
                [*sections, html.listing("The log", "\n".join(played.log))],
            )
