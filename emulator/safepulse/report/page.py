"""report.html."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path

from safepulse.report import goal, html
from safepulse.report.comparison import Comparison
from safepulse.report.power_figures import draw_groups, draw_pulses
from safepulse.report.temperature_figures import draw_distributions, draw_houses
from safepulse.results.judging import beyond_the_verdict, judge_run, rings
from safepulse.results.metrics import Event
from safepulse.results.power_figure import draw_whole_run
from safepulse.results.protocol_words import explain_protocols
from safepulse.results.result import Result
from safepulse.results.verdict import Judgement, marked
from safepulse.units import format_duration, format_power

_MOST_ROWS, _MOST_OPEN_ROWS = 50, 12
_SWINGS_EXPLAINED = (
    "Ringing is the standard deviation of one-minute means from 90 to 180 minutes after a command. Echo is "
    "their largest rise after the rebound's peak. Both are shares of baseline, and leave out later commands "
    "and a band's planned return. A figure near the undisturbed fleet's is chance, not oscillation."
)


def write_report(
    shown: Comparison,
    folder: Path,
    more_sections: Sequence[str] = (),
    runs: Mapping[str, Result] | None = None,
    judgement: Judgement | None = None,
    first_sections: Sequence[str] = (),
) -> None:
    """`runs` are those to set against the goal, if there are more than this one."""
    result = shown.result
    pieces = [
        html.verdict(judgement or judge_run(result)),
        *html.warnings(beyond_the_verdict(result, result.warnings)),
    ]
    pieces += [html.paragraph(_introduction(shown)), *first_sections]
    if result.scenario.goal:
        pieces += goal.section(result.scenario.goal, runs or {"this run": result}, folder)
    # First sections judge the commands in their own way.
    has_pulses = bool(result.scenario.outages) if first_sections else result.has_pulses
    if has_pulses:
        pieces += [html.heading("Pulses"), html.definitions(explain_protocols(result.commands))]
        if shown.close_ups and shown.close_ups[0].event:
            draw = partial(draw_pulses, shown)
            pieces.append(html.drawing(draw, folder / "pulses.png", "Power after each command."))
        header = ("Event", "At", "Pulse depth", "Rebound", "Ringing", "Echo", "Net energy")
        pieces += [html.table(header, _event_rows(shown)), html.paragraph(_SWINGS_EXPLAINED)]
    pieces += [*more_sections, html.heading("The whole run")]
    if not result.scenario.goal:  # whose own figure has this curve
        draw = partial(draw_whole_run, shown)
        pieces.append(html.drawing(draw, folder / "power.png", "The fleet's electrical power."))
    scenario = result.scenario.to_dict() | {"command": [c.to_dict() for c in result.commands[:_MOST_ROWS]]}
    pieces += [
        html.table(*_run_table(shown)),
        *_groups(result, folder),
        *(_houses(shown, folder) if shown.close_ups else ()),
        html.heading("Broadcasts"),
        html.paragraph(_frames(result)),
        "" if has_pulses else html.definitions(explain_protocols(result.commands)),
        *_commands(result),
        html.listing("The resolved scenario", json.dumps(scenario, indent=2, ensure_ascii=False)),
    ]
    (folder / "report.html").write_text(html.page("safepulse report", pieces), encoding="utf-8")


def _houses(shown: Comparison, folder: Path) -> list[str]:
    draw_houses(shown, folder / "houses.png")
    draw_distributions(shown, folder / "distributions.png")
    return [
        html.heading("Single houses"),
        html.image(folder / "houses.png", "A house that was on and one that was off, from the first group."),
        html.heading("Temperature distribution"),
        html.image(
            folder / "distributions.png",
            "Homes of the first group that are off (above the axis) and on (below). The thin line is the "
            "distribution before the command; the dotted lines are the owner's band.",
        ),
    ]


def _groups(result: Result, folder: Path) -> Iterator[str]:
    scenario, baseline_kw = result.scenario, result.metrics.baseline_kw
    if len(scenario.groups) == 1 and not scenario.notes:
        return
    yield html.heading("Groups")
    if len(scenario.groups) > 1 or scenario.groups[0].weather:
        caption = "Each group's electrical power." if len(scenario.groups) > 1 else "The weather."
        yield html.drawing(partial(draw_groups, result), folder / "groups.png", caption)
    rows = (
        (
            name,
            group.preset,
            group.house,
            f"{group.devices:,}",
            format_power(result.group_power_kw[name].mean(), baseline_kw),
            f"{seen.worst_outside_c.max():.2f} °C",
        )
        for name, group, seen in zip(scenario.group_names, scenario.groups, result.temperatures, strict=True)
    )
    yield html.table(("Group", "Preset", "Model", "Devices", "Mean power", "Furthest outside the band"), rows)
    yield from map(html.paragraph, scenario.notes)


def _introduction(shown: Comparison) -> str:
    scenario, baseline_kw = shown.result.scenario, shown.result.metrics.baseline_kw
    text = (
        f"{scenario.devices:,} thermostats with a mean baseline of {format_power(baseline_kw, baseline_kw)} "
        f"over {format_duration(scenario.duration_s)}, in steps of {format_duration(scenario.step_s)}. "
        f"Seed {scenario.seed}, safepulse {version('safepulse')}."
    )
    if not scenario.is_steady:
        text += " The baseline moves: it is the same fleet and noise with no commands."
    if scenario.outages:
        text += " The outages are part of it, but each outage is itself judged against a fleet without any."
    if shown.other:
        kind = "safe protocols" if shown.is_naive else "naive controls"
        text += f" For comparison, the same houses were run again under the {kind}"
        text += "." if shown.other_scale == 1 else f" ({shown.other.scenario.devices:,} of them, scaled up)."
    return text


def _event_rows(shown: Comparison) -> Iterator[list[str]]:
    baseline_kw, chance_percent = (
        shown.result.metrics.baseline_kw,
        shown.result.metrics.chance.ringing_percent,
    )

    def row(name: str, event: Event, scale: float, is_own: bool = False) -> list[str]:
        return [
            name,
            shown.result.scenario.spell_time(event.start_s),
            format_power(scale * event.pulse_depth_kw, baseline_kw),
            format_power(scale * event.rebound_kw, baseline_kw),
            marked(event.ringing_in_words, is_own and rings(event.ringing_percent, chance_percent)),
            event.echo_in_words,
            format_power(scale * event.net_energy_kwh, baseline_kw, "h"),
        ]

    metrics = shown.result.metrics
    for number, event in sorted(enumerate(metrics.events), key=lambda pair: pair[1].start_s)[:_MOST_ROWS]:
        yield row(event.description, event, 1, is_own=True)
        if shown.other and not event.is_outage:
            other = shown.other.metrics.events[number]
            yield row(f"\N{EM SPACE}against {other.description}", other, shown.other_scale)
    yield ["undisturbed (chance)", "", "", "", *metrics.chance.in_words, ""]


def _run_table(shown: Comparison) -> tuple[list[str], list[tuple[str, ...]]]:
    own = shown.result.metrics
    columns = {"This run": (own.net_energy_kwh, own.extra_switches_per_device, own.comfort)}
    if shown.other:
        other = shown.other.metrics
        name = "Safe protocols" if shown.is_naive else "Naive controls"
        columns[name] = (
            other.net_energy_kwh * shown.other_scale,
            other.extra_switches_per_device,
            other.comfort,
        )
    if shown.result.commands:
        columns["No commands"] = (0, 0, own.baseline_comfort)
    labels = (
        "Net energy against baseline",
        "Extra switches per device",
        "Time outside the owner's band, per home",
        "Degrees and time outside it, per home",
        "Furthest outside it, for any watched device",
    )
    cells = [
        (
            format_power(energy_kwh, own.baseline_kw, "h"),
            f"{switches:.2f}",
            f"{comfort.minutes_outside_band:.1f} min",
            f"{comfort.degree_minutes_outside_band:.1f} °C·min",
            f"{comfort.worst_outside_band_c:.2f} °C",
        )
        for energy_kwh, switches, comfort in columns.values()
    ]
    return ["", *columns], list(zip(labels, *cells, strict=True))


def _frames(result: Result) -> str:
    counts = ", ".join(f"{count:,} {reason}" for reason, count in result.frame_counts.items() if count)
    text = f"Signed frames, {result.route}: {counts or 'none'}."
    if len(result.commands) > _MOST_ROWS:
        text += f" The first {_MOST_ROWS} are listed here, and all of them in summary.json."
    return text


def _commands(result: Result) -> Iterator[str]:
    if result.commands:
        listed = html.table(("Command", "At", "Devices"), _outcome_rows(result))
        is_long = len(result.commands) > _MOST_OPEN_ROWS
        yield f"<details><summary>The commands</summary>{listed}</details>" if is_long else listed


def _outcome_rows(result: Result) -> Iterator[list[str]]:
    for command, outcome in zip(result.commands[:_MOST_ROWS], result.outcomes, strict=False):
        devices = ", ".join(f"{count:,} {name.replace('-', ' ')}" for name, count in outcome.items())
        yield [command.describe(), result.scenario.spell_time(command.at_s), devices or "none addressed"]
