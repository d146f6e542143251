"""Rewrites the tables of docs/safety.md: python benchmarks/safety_table.py"""

from pathlib import Path
from typing import Any

import numpy as np

import safepulse
from safepulse.results.metrics import interval_means
from safepulse.scenario.presets import MODELS, PRESETS

PAGE, MARK = Path(__file__).parents[1] / "docs" / "safety.md", "<!-- tables -->"
DEVICES = 400_000
SAFE_PERCENT = 0.7
SWING_SHARE = 0.015  # of baseline: a swing smaller than this is not counted


def commands(deadband_c: float) -> dict[str, dict[str, Any]]:
    small, large = ({"shift_c": round(share * deadband_c, 2), "hold": "24h"} for share in (0.4, 0.9))
    protocols: dict[str, dict[str, Any]] = {
        "SP-1": {"protocol": "sp1"},
        "SP-2": {"protocol": "sp2", **small},
        "SP-3": {"protocol": "sp3", "width": "3min"},
        "hybrid": {"protocol": "hybrid", "sp1_share": 0.36, **large},
    }
    both_ways = {
        f"{n} {way}": keys | {"direction": way} for n, keys in protocols.items() for way in ("down", "up")
    }
    return both_ways | {
        "naive switch down": {"protocol": "naive-switch", "width": "10min", "direction": "down"},
        "naive shift down": {"protocol": "naive-shift", "direction": "down", **small},
    }


def swings(result: safepulse.Result) -> tuple[int, int]:
    """How often the power swings to the other side of its final level, and the minute that it settles."""
    scenario = result.scenario
    shares = interval_means(
        result.power_kw / result.baseline_kw, scenario.step_s, 0, scenario.duration_s, 180
    )
    shares -= shares[-20:].mean()
    away = np.flatnonzero(np.abs(shares) > SWING_SHARE)
    return int(np.count_nonzero(np.diff(np.sign(shares[away])))), 3 * int(away.max(initial=0) + 1)


def table(preset: str, house: str) -> list[str]:
    fleet = [{"preset": preset, "house": house, "devices": DEVICES}]
    quiet = safepulse.load_scenario({"duration": "10h" if preset == "water-heater" else "4h", "fleet": fleet})
    chance = (
        safepulse.run(quiet.replace(command=[{"at": "0s", "protocol": "cancel"}])).metrics.ringing_percent
        or 0
    )
    lines = [
        f"## {preset}, {house}\n\nUndisturbed, this fleet shows {chance:.2f}%.\n",
        "| command | pulse | rebound | ringing | reversals | settles by | verdict |\n" + "|---" * 7 + "|",
    ]
    for name, keys in commands(PRESETS[preset]["deadband_c"]).items():
        result = safepulse.run(quiet.replace(command=[{"at": "0s", **keys}]))
        (event,), baseline_kw = result.metrics.events, result.metrics.baseline_kw
        reversals, settled_min = swings(result)
        # SP-1's own pulse reverses twice.
        verdict = "**rings**" if reversals > 2 else "**slow**"
        if (event.ringing_percent or 0) <= max(SAFE_PERCENT, 2 * chance):
            verdict = "safe" if reversals <= 2 else "rings briefly"
        lines.append(
            f"| {name} | {event.pulse_depth_kw / baseline_kw:.0%} | "
            f"{event.rebound_kw / baseline_kw:.0%} | "
            f"{event.ringing_percent:.2f}% | {reversals} | {settled_min} min | {verdict} |"
        )
    return [*lines, ""]


if __name__ == "__main__":
    prose = PAGE.read_text(encoding="utf-8").partition(MARK)[0]
    tables = [line for model in MODELS for line in table(*model)]
    PAGE.write_text(prose + MARK + "\n\n" + "\n".join(tables), encoding="utf-8")
