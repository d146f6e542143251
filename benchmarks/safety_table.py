"""Rewrites the table of docs/explanation/safety.md: python benchmarks/safety_table.py"""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import safepulse
from safepulse.scenario.presets import MODELS, PRESETS

PAGE, MARK = Path(__file__).parents[1] / "docs/explanation/safety.md", "<!-- table -->"
FIRST_DEVICES, MOST_DEVICES = 100_000, 400_000
SAFE_ECHO_PERCENT, MILD_ECHO_PERCENT, SAFE_RINGING_PERCENT = 3, 10, 0.7
WAYS = ("down", "up")
PULSES, SHIFTS = ("SP-3", "scattered SP-3", "SP-1", "naive switch"), ("SP-2", "ramp", "hybrid", "naive shift")
OUTAGE, SCHEDULE = "outage on firmware", "schedule with recovery"
VERDICTS = ("safe", "slow", "mild echo", "**echoes**")  # from best to worst

Case = tuple[str, str]  # a command and its direction, OUTAGE and the firmware, or SCHEDULE and its recovery


@dataclass(frozen=True, order=True)
class Finding:
    rank: int  # in VERDICTS
    echo_percent: float


def cases(deadband_c: float) -> dict[Case, dict[str, Any]]:
    small, large = ({"shift_c": round(share * deadband_c, 2), "hold": "24h"} for share in (0.4, 0.9))
    protocols: dict[str, dict[str, Any]] = {
        "SP-1": {"protocol": "sp1"},
        "SP-2": {"protocol": "sp2", **small},
        "ramp": {"protocol": "ramp", "within": "15min", **small},
        "SP-3": {"protocol": "sp3", "width": "3min"},
        "scattered SP-3": {"protocol": "sp3", "width": "3min", "scatter": True},
        "hybrid": {"protocol": "hybrid", "sp1_share": 0.36, **large},
        "naive switch": {"protocol": "naive-switch", "width": "10min"},
        "naive shift": {"protocol": "naive-shift", **small},
    }
    commands = {
        (name, way): {"command": [{"at": "0s", "direction": way, **keys}]}
        for name, keys in protocols.items()
        for way in (WAYS[:1] if name.startswith("naive") else WAYS)
    }
    outage = {"duration": "190min", "outage": [{"at": "0s", "duration": "10min"}]}
    return commands | {(OUTAGE, firmware): outage for firmware in "12"}


def judge(preset: str, house: str, case: Case, keys: dict[str, Any]) -> Finding:
    firmware = int(case[1]) if case[0] == OUTAGE else 2
    for devices in (FIRST_DEVICES, MOST_DEVICES):
        fleet = [{"preset": preset, "house": house, "devices": devices, "firmware": firmware}]
        scenario = safepulse.load_scenario({"duration": "3h", "step": "4s", "fleet": fleet} | keys)
        metrics = safepulse.run(scenario).metrics
        (event,), chance = metrics.events, metrics.chance
        echo, ringing = event.echo_percent or 0, event.ringing_percent or 0
        is_clearly_safe = echo <= SAFE_ECHO_PERCENT and ringing <= SAFE_RINGING_PERCENT
        if is_clearly_safe or echo > MILD_ECHO_PERCENT + (chance.echo_percent or 0):
            break
    return ranked(echo, ringing, chance.echo_percent or 0, chance.ringing_percent or 0)


def ranked(echo: float, ringing: float, chance_echo: float, chance_ringing: float) -> Finding:
    if echo > max(SAFE_ECHO_PERCENT, 2 * chance_echo):
        return Finding(3 if echo > MILD_ECHO_PERCENT else 2, echo)
    return Finding(int(ringing > max(SAFE_RINGING_PERCENT, 2 * chance_ringing)), echo)


def judge_schedules(preset: str, house: str) -> dict[Case, Finding]:
    """The three hours after a setback's end, which is no command, so the run measures nothing itself."""

    def minutes_kw(**keys: Any) -> Any:
        fleet = [{"preset": preset, "house": house, "devices": MOST_DEVICES, **keys}]
        scenario = safepulse.load_scenario({"start": "06:00", "duration": "3h", "step": "4s", "fleet": fleet})
        return safepulse.run(scenario).power_kw.reshape(180, -1).mean(axis=1)

    def swings(power_kw: Any) -> tuple[float, float]:
        percent = 100 * (power_kw / calm_kw.mean() - 1)
        falling = percent[percent[:90].argmax() :]
        return (falling - np.minimum.accumulate(falling)).max(), np.sqrt(np.mean(percent[90:] ** 2))

    calm_kw, night = minutes_kw(), "06:00=0, 22:00=3"
    return {
        (SCHEDULE, recovery): ranked(*swings(minutes_kw(schedule=night, recovery=recovery)), *swings(calm_kw))
        for recovery in ("3h", "0s")
    }


def instead(case: Case, found: dict[Case, Finding]) -> str:
    """The best command that was measured for the same job: a sharp pulse, or a shift."""
    name, way = case
    if not found[case].rank:
        return ""
    if name == SCHEDULE:
        return "recovery 3h" if way == "0s" else "nothing better"
    if name == OUTAGE:
        is_better = found[OUTAGE, "2"].echo_percent < found[case].echo_percent / 2
        return "firmware 2" if is_better else "nothing better"
    rivals = [other for other in (PULSES if name in PULSES else SHIFTS) if not other.startswith("naive")]
    best = min(
        rivals, key=lambda other: (found[other, way].rank, found[other, way].rank > 1 and found[other, way])
    )
    return best if best != name and found[best, way] < found[case] else "nothing better"


def in_words(together: list[Case]) -> str:
    """A command with no direction stands for both."""
    ways = defaultdict(list)
    for name, way in together:
        ways[name].append(way)
    return ", ".join(
        name if tuple(each) == WAYS else f"{name} {' or '.join(each)}" for name, each in ways.items()
    )


def rows(model: str, found: dict[Case, Finding]) -> list[str]:
    merged = defaultdict(list)
    for case, finding in found.items():
        merged[finding.rank, instead(case, found)].append(case)
    lines: list[str] = []
    for (rank, advice), together in sorted(merged.items()):
        echoes = sorted({round(found[case].echo_percent) for case in together})
        span = f"{echoes[0]}" + f" to {echoes[-1]}" * (len(echoes) > 1)
        verdict = VERDICTS[rank] + f", {span}%" * (rank > 1)
        lines.append(f"| {'' if lines else model} | {in_words(together)} | {verdict} | {advice} |")
    return lines


if __name__ == "__main__":
    table = ["| house | command | verdict | use instead |", "|---|---|---|---|"]
    for preset, house in MODELS:
        each_case = cases(PRESETS[preset]["deadband_c"]).items()
        found = {case: judge(preset, house, case, keys) for case, keys in each_case}
        table += rows(f"`{preset}`, {house}", found | judge_schedules(preset, house))
    prose = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    PAGE.write_text(prose + MARK + "\n\n" + "\n".join(table) + "\n", encoding="utf-8")
