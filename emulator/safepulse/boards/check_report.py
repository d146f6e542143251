"""A check's lines as text for the owner, and as a file that is safe to publish."""

import json
import platform
import textwrap
from importlib.metadata import version
from pathlib import Path
from typing import Any

from safepulse.boards.check_model import Line, Seen
from safepulse.results.verdict import Judgement
from safepulse_device.errors import SafepulseError

VERSION = 1
_COLUMNS = 80
# Only what is named here is saved, so a new key is private until it is added. Events are left out, because
# the cohorts that a board obeys tell its position.
_SETTINGS = (
    *("chip", "equipment", "sensor", "relay_pin", "relay_active_low", "sensor_pin", "sda_pin", "scl_pin"),
    *("cool_pin", "valve_pin", "valve_on", "fan_pin"),
    *("led", "led_pin", "min_off_s", "min_on_s", "ntp_port", "broker_port", "broker_tls", "ha_port"),
)
_STATUS = ("uptime_s", "temperature_c", "simulated", "problem", "key_id", "frames", "network", "memory")
_FACTS = ("reset_cause", "configured", "wifi_status", "wifi_exception", "signal_dbm", "networks")


def as_text(seen: Seen, lines: list[Line]) -> str:
    rows = []
    for line in lines:
        head = f"{line.verdict:<10}{line.name:<15}"
        indent = " " * len(head)
        rows += textwrap.wrap(line.text, _COLUMNS, initial_indent=head, subsequent_indent=indent)
        rows += textwrap.wrap(
            line.mend or "", _COLUMNS, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
        )
    failures = ", ".join(line.name for line in lines if line.has_failed)
    if failures and seen.console:
        rows += ["", "The board printed:"]
        rows += [row for said in seen.console for row in textwrap.wrap(f"  {said}", _COLUMNS)]
    (verdict,) = Judgement(f"Failed: {failures}." if failures else "The board passed.", not failures).lines
    return "\n".join([*textwrap.wrap(verdict, _COLUMNS), "", *rows])


def _only(keys: tuple[str, ...], values: dict[str, Any]) -> dict[str, Any]:
    return {key: values[key] for key in keys if key in values}


def save_report(seen: Seen, lines: list[Line], path: Path) -> None:
    report = {
        "version": VERSION,
        "passed": not any(line.has_failed for line in lines),
        "safepulse": version("safepulse"),
        "python": platform.python_version(),
        "system": platform.system(),
        "firmware": seen.hello.get("firmware"),
        "micropython": ".".join(map(str, seen.facts.get("micropython", ()))) or None,
        "chip": seen.facts.get("machine") or seen.settings.get("chip"),
        "lines": [
            {"name": line.name, "verdict": line.verdict.lower(), "text": line.text, "mend": line.mend}
            for line in lines
        ],
        "settings": _only(_SETTINGS, seen.settings),
        "status": _only(_STATUS, seen.status),
        "facts": _only(_FACTS, seen.facts),
        "console": seen.console,
    }
    try:
        path.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    except OSError as error:
        raise SafepulseError(f"{path}: {error.strerror}; give another file as --out") from None
