"""Which files an earlier command wrote. A name proves nothing: each is known by its content."""

import base64
import itertools
import json
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from safepulse.scenario.command import Command
from safepulse.scenario.files import read_toml
from safepulse_device.errors import InputError

# `demo`, `follow` and `rehearse` write a run too.
Kind = Literal["run", "live", "sweep", "hil", "delivered"]

PLAN_FIGURE_TITLE = "safepulse plan"
_RELEASE_1_PLAN_PIXELS = struct.pack(">II", 1600, 832)
_REPORT_FIGURES = ("goal", "pulses", "power", "groups", "tracking", "houses", "distributions", "scattering")


def _content(path: Path, most_bytes: int = -1) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(most_bytes)
    return b""


def _json_with(path: Path, *keys: str) -> dict[str, Any]:
    """Empty unless the file holds an object with all of these keys."""
    with suppress(ValueError, RecursionError):
        if isinstance(content := json.loads(_content(path)), dict) and content.keys() >= set(keys):
            return content
    return {}


def _command_keys(path: Path) -> Any:
    with suppress(InputError):
        return read_toml(path).get("command", []) if path.is_file() else None
    return None


def _report(out: Path) -> list[str]:
    """A report holds a copy of each of its figures."""
    page = _content(out / "report.html")
    if b"<title>safepulse " not in page:
        return []
    figures = {f"{name}.png": _content(out / f"{name}.png") for name in _REPORT_FIGURES}
    return ["report.html", *(name for name, png in figures.items() if png and base64.b64encode(png) in page)]


def earlier_results(out: Path) -> dict[Kind, list[Path]]:
    names: dict[Kind, list[str]] = {"run": _report(out)}
    summary = _json_with(out / "summary.json", "format", "version", "scenario", "metrics", "outcomes")
    recorded = ["summary.json"] * bool(summary)
    recorded += ["power.csv"] * _content(out / "power.csv", 20).startswith(b"time_s,power_kw")
    replayed = ["replay.toml", "commands.toml"]
    if summary and "events" in summary["metrics"]:
        names["run"] += recorded
        is_own = _command_keys(out / "commands.toml") == summary["scenario"].get("command", [])
        if is_own and summary.keys() & {"regulation", "programme"}:
            names["run"].append("commands.toml")
    elif all(_content(out / name, 20).startswith(b"version = ") for name in replayed):
        names["live"] = [*recorded, *replayed]  # a live fleet that was killed has no summary
    if _json_with(out / "sweep.json", "format", "key", "values"):
        names["sweep"] = ["sweep.json", "sweep.csv", "runs.csv", "sweep.png"]
    if _json_with(out / "hil.json", "version", "firmware", "cases"):
        names["hil"] = ["hil.json", "hil.png"]
    if _json_with(out / "summary.json", "version", "delivered_kw", "ten_in_ten"):
        names["delivered"] = ["summary.json", "baseline.csv", "delivered.png", "report.html"]
    return {kind: [out / name for name in each if (out / name).is_file()] for kind, each in names.items()}


def was_played(path: Path, commands: Sequence[Command]) -> bool:
    """Whether a file of commands is true of a run that sent these, as it is if it was the run's input."""
    if path.suffix != ".toml" or (own := _command_keys(path)) is None:
        return False
    sent = {json.dumps(command.to_dict()) for command in commands}
    return all(json.dumps(keys, default=str) in sent for keys in own) if own else not sent


def move_aside(paths: Iterable[Path], out: Path) -> Path | None:
    """Into a new folder inside `out`, which is returned if there was anything to move."""
    if not (paths := list(dict.fromkeys(paths))):
        return None
    folder = next(each for number in itertools.count(1) if not (each := out / f"earlier-{number}").exists())
    folder.mkdir()
    for path in paths:
        path.rename(folder / path.name)
    return folder


def is_plan_figure(path: Path) -> bool:
    """Release 1.0 gave its figure no title, so that one is known by its maker and its size."""
    head = _content(path, 300)
    is_release_1 = head[16:24] == _RELEASE_1_PLAN_PIXELS and b"Software\0Matplotlib" in head
    return is_release_1 or f"Title\0{PLAN_FIGURE_TITLE}".encode() in head
