"""What a hardware-in-the-loop run leaves: its verdicts, and a picture if Matplotlib is installed."""

import json
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from safepulse.boards.hil.suite import Verdict
from safepulse.results.folder import staged


def save_verdicts(verdicts: Sequence[Verdict], firmware: str, out: Path) -> bool:
    """Whether there is a picture."""
    verdicts = [one for one in verdicts if not one.is_skipped]
    cases = [
        {"name": one.name, "steps": len(one.trace.time_s), "resets": one.resets, "failure": one.failure}
        for one in verdicts
    ]
    passed = not any(one.failure for one in verdicts)
    summary = {"version": 1, "firmware": firmware, "passed": passed, "cases": cases}
    with staged(out, "hil") as scratch:
        (scratch / "hil.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        if can_draw := find_spec("matplotlib") is not None:
            from safepulse.boards.hil.figure import draw_verdicts

            draw_verdicts(verdicts, scratch / "hil.png")
    return can_draw
