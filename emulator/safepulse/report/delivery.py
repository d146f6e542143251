"""What `delivered` says and writes."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime, time
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from safepulse.estimation.delivery import HOUR_S, Delivery, Range
from safepulse.estimation.similar_days import LEVEL
from safepulse.report import html
from safepulse.results.files import write_json
from safepulse.results.folder import staged
from safepulse.results.verdict import Judgement
from safepulse.scenario.clock import Clock
from safepulse.tables.dates import DAY_S, as_date, spell
from safepulse.units import format_duration, format_power, power_unit

_VERSION = 1
FILES = ("summary.json", "baseline.csv", "delivered.png", "report.html")


def _energy_kwh(found: Delivery) -> Range:
    hours = (found.until_s - found.from_s) / HOUR_S
    return Range(**{key: hours * power_kw for key, power_kw in asdict(found.delivered_kw).items()})


def summarise(found: Delivery, notes: Sequence[str]) -> dict[str, Any]:
    rule_kw = found.ten_in_ten_kw
    return {
        "format": "safepulse delivered",
        "version": _VERSION,
        "event": {
            "from": spell(found.from_s),
            "until": spell(found.until_s),
            "known_share": found.known_share,
        },
        "range_level": LEVEL,
        "delivered_kw": asdict(found.delivered_kw),
        "delivered_kwh": asdict(_energy_kwh(found)),
        "rebound_kw": found.rebound_kw and asdict(found.rebound_kw),
        "rebound_until": spell(found.edges_s[-1]),
        "ten_in_ten": None if rule_kw is None else {"delivered_kw": rule_kw},
        "days": [day.isoformat() for day in found.days],
        "notes": list(notes),
    }


def _power(found: Delivery, value_kw: float) -> str:
    return format_power(value_kw, max(abs(found.delivered_kw.low), abs(found.delivered_kw.high)))


def _ranged(found: Delivery, each: Range) -> str:
    return f"{_power(found, each.value)} (90% range: {_power(found, each.low)} to {_power(found, each.high)})"


def judge_delivery(found: Delivery) -> Judgement:
    reduction, span = found.delivered_kw, f"from {spell(found.from_s)} to {spell(found.until_s)}"
    sentence = f"Delivered {_ranged(found, reduction)}, as a mean {span}."
    if reduction.low <= 0 <= reduction.high:
        sentence += " The range includes zero, so this meter cannot tell the event from an ordinary day."
    elif reduction.high < 0:
        sentence += " That is negative: the load was higher than it would have been."
    return Judgement(sentence, reduction.low > 0)


def describe(found: Delivery) -> list[str]:
    rebound, rule_kw = found.rebound_kw, found.ten_in_ten_kw
    after = format_duration(round(found.edges_s[-1] - found.until_s))
    return [
        f"Rebound: {_ranged(found, rebound)} more load, as a mean over the next {after}."
        if rebound
        else f"Rebound: unknown, since the next {after} lack readings or weather, or hold another event.",
        "Ten-in-ten: none. It needs 5 earlier weekdays (4 days for a weekend), and the hours before."
        if rule_kw is None
        else f"Ten-in-ten with a same-day adjustment gives {_power(found, rule_kw)}.",
        f"The baseline is made from {len(found.days)} days, from {found.days[0]} to {found.days[-1]}.",
    ]


def _write_slots(found: Delivery, path: Path) -> None:
    lines = ["time,metered_kw,baseline_kw,ten_in_ten_kw"]
    columns = (found.edges_s[:-1], found.metered_kw, found.baseline_kw, found.ten_in_ten_baseline_kw)
    for from_s, *powers_kw in zip(*columns, strict=True):
        lines.append(",".join([spell(from_s), *("" if np.isnan(kw) else f"{kw:.3f}" for kw in powers_kw)]))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _draw(found: Delivery, path: Path | BinaryIO) -> None:
    from safepulse.results import style  # brings in Matplotlib

    midnight_s = found.edges_s[0] // DAY_S * DAY_S
    edges_h = (found.edges_s - midnight_s) / HOUR_S
    event_h = [(each_s - midnight_s) / HOUR_S for each_s in (found.from_s, found.until_s)]
    unit, size_kw = power_unit(float(np.nanmax(np.abs(found.metered_kw))))
    with style.figure(path, 6, "safepulse delivered") as canvas:
        load, change = canvas.subplots(2, sharex=True, height_ratios=(3, 2))
        for axes in (load, change):
            axes.axvspan(event_h[0], event_h[1], color=style.SHADE, linewidth=0)
        for label, values_kw, colour, line in (
            ("Metered", found.metered_kw, style.INK, "-"),
            ("Baseline", found.baseline_kw, style.SAFE, "-"),
            ("Ten-in-ten", found.ten_in_ten_baseline_kw, style.NAIVE, "--"),
        ):
            if np.isfinite(values_kw).any():
                load.stairs(values_kw / size_kw, edges_h, baseline=None, label=label, color=colour, ls=line)
        load.set(
            ylabel=f"Load ({unit})", title=style.title("The meter, and the load that there would have been")
        )
        load.legend()
        change.axhline(0, color=style.GREY, linewidth=0.8)
        change.stairs(
            (found.baseline_kw - found.metered_kw) / size_kw, edges_h, baseline=None, color=style.INK
        )
        means = [(event_h, found.delivered_kw, 1), ([event_h[1], edges_h[-1]], found.rebound_kw, -1)]
        for span_h, mean, sign in means:
            if mean:
                low, value, high = (sign * kw / size_kw for kw in (mean.low, mean.value, mean.high))
                change.fill_between(span_h, low, high, color=style.SAFE, alpha=0.25, linewidth=0)
                change.plot(span_h, [value, value], color=style.SAFE)
        change.set(
            ylabel=f"Reduction ({unit})",
            title=style.title("The reduction, and its means with their 90% ranges"),
        )
        style.time_axis(change, Clock(datetime.combine(as_date(midnight_s), time()), True, True))


def save_delivery(found: Delivery, notes: Sequence[str], out: Path, report: bool) -> None:
    summary, slots, figure, page = FILES
    with staged(out, "delivered") as folder:
        write_json(summarise(found, notes), folder / summary)
        _write_slots(found, folder / slots)
        if report:
            pieces = [
                html.verdict(judge_delivery(found)),
                *map(html.paragraph, describe(found)),
                html.drawing(
                    partial(_draw, found),
                    folder / figure,
                    "The meter beside both baselines. The event is shaded.",
                ),
                html.heading("What it is made from"),
                *map(html.paragraph, notes),
                html.listing("The baseline's days", "\n".join(f"{day:%a %Y-%m-%d}" for day in found.days)),
            ]
            (folder / page).write_text(html.page("What the event delivered", pieces), encoding="utf-8")
