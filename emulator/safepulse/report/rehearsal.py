"""What `rehearse` writes: the usual results of the steered run, with the open plan's beside them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from safepulse.dispatch.programme import Delivery, Played
from safepulse.dispatch.rehearsal import Rehearsal
from safepulse.results.files import summarise, write_json, write_power
from safepulse.results.folder import staged
from safepulse.results.goal import MET_WITHIN
from safepulse.results.judging import (
    PEAK_NOISES,
    comfort_passed,
    judge_run,
    noise_kw,
    spell_overrides,
    with_limits,
)
from safepulse.results.verdict import Judgement, marked
from safepulse.scenario.files import to_toml
from safepulse.scenario.model import Plan
from safepulse.units import format_power, parse_power_kw


def judge_rehearsal(rehearsal: Rehearsal) -> Judgement:
    """Of the steered run."""
    steered, alone = judge_run(rehearsal.closed), rehearsal.open.metrics.goal
    if alone and alone.error_percent is not None:
        more = f" Without steering, the error was {alone.error_percent:.1f}%."
    elif alone and alone.over_ceiling_kw is not None:
        highest = format_power(alone.highest_kw, rehearsal.open.metrics.baseline_kw)
        more = f" Without steering, the highest power was {highest}."
    else:
        more = ""
    return replace(steered, sentence=steered.sentence + more)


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

            steering = [html.heading("Steering"), *map(html.paragraph, rehearsal.account)]
            write_report(compare(closed), folder, steering, rehearsal.runs, judge_rehearsal(rehearsal))


EVENT_HEADINGS = ("Event", "Answer", "From", "Until", "Asked", "Delivered")


def _fate(played: Played, event: Delivery) -> str:
    if event.from_s is None or event.until_s is None or event.asked_kw is None or event.delivered_kw is None:
        if event.answer != "accepted":
            return event.answer
        return "asked for no change" if event.reason else "outside the run"
    chance_kw = noise_kw(played.result, event.from_s, event.until_s, event.over_ceiling_kw is None)
    if event.over_ceiling_kw is not None:
        return "met" if event.over_ceiling_kw <= PEAK_NOISES * chance_kw else "missed"
    if not event.asked_kw:  # prices and offsets ask for no power
        return "played"
    allowed_kw = MET_WITHIN * abs(event.asked_kw) + chance_kw
    return "met" if abs(event.delivered_kw - event.asked_kw) <= allowed_kw else "missed"


def judge_programme(played: Played, rebound: str) -> Judgement:
    """A `rebound` limit in percent is of the mean baseline while power was asked for."""
    result, fates = played.result, Counter(_fate(played, each) for each in played.deliveries)
    counts = ", ".join(f"{count:,} {fate}" for fate, count in fates.items())
    total = f"{len(played.deliveries):,} event{'s' * (len(played.deliveries) != 1)}"
    passed = [
        f"The highest minute of event {each.id!r} was {format_power(over_kw, over_kw)} over its ceiling."
        for each in played.deliveries
        if (over_kw := each.over_ceiling_kw or 0) > 0
    ]
    if played.asked_kw.any() and "played" not in fates:  # load that prices move is meant to come back
        limit_kw = parse_power_kw(rebound, float(result.baseline_kw[played.asked_kw != 0].mean()))
        if played.rebound_kw > limit_kw:
            size, limit = (format_power(each, played.rebound_kw) for each in (played.rebound_kw, limit_kw))
            passed.append(f"The rebound of {size} is over its limit of {limit}.")
    sentence = f"Of {total}: {counts}." if fates else "The server listed no event for this fleet."
    return with_limits(
        sentence + spell_overrides(result),
        not fates.keys() & {"missed", "declined"},
        [*passed, *comfort_passed(result)],
    )


def event_rows(played: Played) -> Iterator[tuple[str, ...]]:
    spell = played.result.scenario.spell_time
    typical_kw = max((abs(each.asked_kw or each.delivered_kw or 0) for each in played.deliveries), default=0)
    for each in played.deliveries:
        if each.from_s is None or each.until_s is None or each.asked_kw is None or each.delivered_kw is None:
            yield each.id, marked(each.answer, each.answer == "declined"), *"----"
        else:
            asked, delivered = (format_power(kw, typical_kw) for kw in (each.asked_kw, each.delivered_kw))
            fate = _fate(played, each)
            asked, delivered = (
                "price or offset" if fate == "played" else asked,
                marked(delivered, fate == "missed"),
            )
            yield each.id, each.answer, spell(each.from_s), spell(each.until_s), asked, delivered


def describe_programme(played: Played) -> list[str]:
    lines = [
        f"Event {each.id!r} was {each.answer}: {each.reason}." for each in played.deliveries if each.reason
    ]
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


def save_programme(played: Played, judgement: Judgement, out: Path, report: bool) -> None:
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

            draw = partial(draw_programme, result, played.asked_kw)
            sections = [html.heading("The events"), html.table(EVENT_HEADINGS, event_rows(played))]
            sections += map(html.paragraph, describe_programme(played))
            sections.append(
                html.drawing(draw, folder / "tracking.png", "The change of power: asked for, and delivered.")
            )
            write_report(
                Comparison(result, None, 1, False, []),
                folder,
                judgement=judgement,
                first_sections=[*sections, html.listing("The log", "\n".join(played.log))],
            )
