"""Scenarios from TOML files, dictionaries and the examples that ship in the package."""

import contextlib
import os
import re
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from safepulse.scenario.command import Command
from safepulse.scenario.model import Plan, Scenario
from safepulse.tables.code_pages import garbled_key, is_garbled
from safepulse.tables.dates import DAY_S
from safepulse.tables.text import decode_text, guess_encoding, read_bytes, read_text
from safepulse.units.keys import Table, suggest
from safepulse_device.errors import InputError

MAX_TOML_BYTES = 32 * 2**20
_LINE_WIDTH = 110
_SAVE_AS_UTF8 = (
    "its letters depend on the file's encoding, which is not UTF-8 and does not look Western European; "
    "save it as UTF-8"
)
_EXAMPLES = Path(__file__).parent / "examples"


def read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_TOML_BYTES)
    text, is_guess = decode_text(data), guess_encoding(data) == "cp1252"
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # In Shift JIS, the second byte of a letter may be a backslash.
        line = re.search(r"at line (\d+)", str(error))
        if is_guess and line and is_garbled(text.split("\n")[int(line[1]) - 1]):
            raise InputError(f"{path}: line {line[1]}: {_SAVE_AS_UTF8}") from None
        hint = "; use straight quotes" if any(quote in text for quote in "“”‘’") else ""  # noqa: RUF001
        if text.lstrip().startswith("```"):
            hint = "; remove the lines of ``` that were copied with it"
        if line and re.match(r"[^#]*=\s*\d{1,3},\d", text.split("\n")[int(line[1]) - 1]):
            hint = "; write a number with no comma, like 10_000 or 0.5"
        if re.search(r"hex|escape|Unescaped", str(error)):
            hint = "; put a path with backslashes in 'single quotes'"
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    if is_guess and (key := garbled_key(keys, text)):
        raise InputError(f"{path}: {key}: {_SAVE_AS_UTF8}")
    return keys


def load_scenario(source: str | os.PathLike[str] | Mapping[str, Any]) -> Scenario:
    """Read and check a scenario, and return it as a `Scenario`.

    Args:
        source: a TOML file's path, or a dictionary of the same shape. Durations are text such as "3min",
            and other keys carry their unit in their name.

    Raises:
        InputError: for the first fault in the scenario or in a file that it names.
    """
    if isinstance(source, Mapping):
        return Scenario.checked(source, "scenario")
    keys = read_toml(Path(source))
    if "command" in keys and not keys.keys() & {"duration", "fleet"}:
        raise InputError(
            f"{source}: has commands but no duration or [[fleet]]; if it is a plan, give it to --plan"
        )
    return Scenario.checked(keys, str(source), Path(source).parent)


def holds_scenario(path: Path, unless_headed: str | None = None) -> bool:
    """Valid or not: one that someone is still writing is as bad to lose."""
    text = read_text(path, MAX_TOML_BYTES) if path.is_file() else ""
    return bool(re.search(r"(?m)^\s*\[\[fleet]]", text)) and not (
        unless_headed and text.startswith(unless_headed)
    )


def load_plan(path: Path) -> Plan:
    return Plan.checked(read_toml(path), str(path))


def with_plan(scenario: Scenario, path: Path, *later: Path) -> Scenario:
    """The plans' commands take the place of the scenario's. The run is judged by the last plan's goal."""
    commands: list[Command] = []
    for each in (path, *later):
        plan = load_plan(each)
        try:
            plan = on_clock_of(scenario, plan)
            commands += plan.commands
            scenario = scenario.replace(command=commands, goal=plan.goal)
        except InputError as error:
            raise InputError(f"{each}: {str(error).removeprefix('scenario: ')}") from None
    return scenario


def on_clock_of(scenario: Scenario, plan: Plan) -> Plan:
    """The plan at its own times of day: on its date if the run has that, or else on the first that fits."""
    own, clock = plan.clock, scenario.clock
    if not (own and clock and plan.commands):
        return plan
    first_s = min(command.at_s for command in plan.commands)
    last_s = max(command.sent_s for command in plan.commands)
    same_day_s = own.time_of_day_s - clock.time_of_day_s
    moves_s = [(same_day_s + first_s) % DAY_S - first_s if same_day_s else 0]
    if own.has_date:
        with contextlib.suppress(ValueError):  # the run has no such date
            moves_s.insert(0, clock.midnight_s(own.zero.date(), own.has_year) + own.time_of_day_s)
    for by_s in (clock.elapsed_s(plan.anchor_s + move_s) - plan.anchor_s for move_s in moves_s):
        if first_s + by_s >= 0 and last_s + by_s < scenario.duration_s:
            return plan.moved(by_s)
    raise InputError(
        f"its commands are sent by the clock, from {own.spell_span(first_s, last_s)}, but the run covers "
        f"{clock.spell_span(0, scenario.duration_s)}; change the scenario's `start` or `duration`"
    )


def _compact_list(found: re.Match[str]) -> str:
    items = " ".join(found[1].split())
    if len(items) <= _LINE_WIDTH - 20:
        return f"[{items.removesuffix(',')}]"
    lines = textwrap.wrap(items, _LINE_WIDTH - 4, break_on_hyphens=False)
    return "[\n" + "".join(f"    {line}\n" for line in lines) + "]"


def to_toml(table: Table) -> str:
    """Lists of tables are written as [[sections]], as people write them."""
    keys = table.to_dict()
    last = {"model": keys.pop("model")} if "model" in keys else {}  # long, and not for reading
    lists = {name: value for name, value in keys.items() if isinstance(value, list)}
    sections = [tomli_w.dumps({name: value for name, value in keys.items() if name not in lists})]
    for name, items in lists.items():
        sections += [tomli_w.dumps({name: item}).replace(f"[{name}]", f"[[{name}]]", 1) for item in items]
    sections += [tomli_w.dumps(last)] if last else []
    return re.sub(r"\[\n((?: +\S+,\n)+) *\]", _compact_list, "\n".join(sections))


def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def example_path(name: str) -> Path:
    paths = example_paths()
    if name not in paths:
        raise InputError(f"there is no example {name!r}; {suggest(name, paths)}")
    return paths[name]


def example(name: str) -> Scenario:
    """Return a `Scenario` that ships in the package.

    Args:
        name: one of those that `safepulse example` lists, such as "sp3" or "hot-day".
    """
    return load_scenario(example_path(name))
