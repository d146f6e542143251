"""Rewrites reference/api.md and reference/commands.md from the code: python docs/generate.py"""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import typer

import safepulse
from safepulse.cli import app

FOLDER = Path(__file__).parent / "reference"
# A method or property is public if it has a docstring, except for these.
_INTERNAL = {
    "Fleet": ("add", "take_steps"),
    "Result": ("has_pulses",),
    "Scenario": ("group_names", "is_steady", "notes", "part", "spell_time", "with_devices"),
}
_MARK = "<!-- Made by `python docs/generate.py`. Edit the docstrings and help texts, and run it again. -->"
_API_OPENING = """# Python API

This page lists everything that `import safepulse` offers. These names, and the methods and attributes below,
keep working in every later release. Every other module and attribute, in all four packages, is internal.

[Drive a fleet from Python](../study/python.md) has examples, and shows
[the forms](../study/python.md#what-the-arguments-take) in which to give a duration, a power or a table."""
_COMMANDS_OPENING = """# Commands

This page has the text that `safepulse COMMAND --help` prints for each command.
`safepulse --version` prints the version.

- `TIME` is a number with a unit of `s`, `min`, `h` or `d`, such as `90s`, `1.5h` or `"1h 30min"`.
- `POWER` is a number with a unit, such as `500kW` or `20MW`. Where a flag's text shows a percentage, that is
  of the fleet's [baseline](../start/glossary.md#baseline).
- A count may have thousands separators, as in `--devices 10,000`.
- The exit status is 0 for success, 2 for bad input, 130 for a run that Ctrl-C cut short, and 1 for any
  other failure."""


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each function and then each class, followed by its public methods and properties."""
    for name in sorted(safepulse.__all__, key=lambda name: not name.islower()):
        yield name, (public := getattr(safepulse, name))
        for key, member in vars(public).items():
            is_code = inspect.isfunction(member) or isinstance(member, property)
            if is_code and member.__doc__ and key[0] != "_" and key not in _INTERNAL.get(name, ()):
                yield f"{name}.{key}", member


def read_docstring(public: Any) -> tuple[str, dict[str, dict[str, str]]]:
    """Its opening text, and the entries of each section such as Args, by name."""
    text, *rest = re.split(r"\n(Args|Attributes|Raises):\n", inspect.cleandoc(public.__doc__))
    entries = (re.findall(r"(?m)^    \**(\w+): (.*(?:\n {8}.*)*)", section) for section in rest[1::2])
    return text.strip(), dict(zip(rest[::2], map(dict, entries), strict=True))


def parameters(public: Any) -> list[inspect.Parameter]:
    """None for a class that only safepulse makes, such as a result."""
    if not (inspect.isfunction(public) or public in (safepulse.Fleet, safepulse.Board)):
        return []
    return [each for each in inspect.signature(public).parameters.values() if each.name != "self"]


def commands(group: Any = None, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each command by the words that follow `safepulse`, such as "keys new"."""
    for name, command in (group or typer.main.get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [
        f"| {' | '.join(' '.join(cell.split()).replace('|', r'&#124;') for cell in row)} |" for row in rows
    ]
    return "\n".join([f"| {' | '.join(header)} |", "|---" * len(header) + "|", *lines]) if lines else ""


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _call(name: str, public: Callable[..., Any]) -> str:
    bare = [each.replace(annotation=each.empty, default=each.empty) for each in parameters(public)]
    return f"```text\n{name}{inspect.Signature(bare)}\n```"


def _default(parameter: inspect.Parameter) -> str:
    if parameter.default is parameter.empty:
        return "" if parameter.kind is parameter.VAR_KEYWORD else "required"
    return "" if callable(parameter.default) else f"`{parameter.default!r}`".replace("'", '"')


def _describe_object(name: str, public: Any) -> Iterator[str]:
    text, sections = read_docstring(public)
    yield f"{'###' if '.' in name else '##'} `{name}`"
    if inspect.isfunction(public) or parameters(public):
        yield _call(name if "." in name else f"safepulse.{name}", public)
    yield text
    meanings = sections.get("Args", {})
    rows = [
        (f"`{each.name}`", _default(each), _capitalised(meanings.get(each.name, " ")))
        for each in parameters(public)
    ]
    yield _table(("parameter", "default", "meaning"), rows)
    attributes = sections.get("Attributes", {}).items()
    yield _table(("attribute", "meaning"), [(f"`{key}`", _capitalised(each)) for key, each in attributes])
    for error, cause in sections.get("Raises", {}).items():
        yield f"Raises [`{error}`](#{error.lower()}) {' '.join(cause.split())}"


def _flag_row(flag: Any) -> tuple[str, str, str]:
    words = [flag.opts[0]] * flag.opts[0].startswith("-") + [flag.metavar] * bool(flag.metavar)
    spelled = " or ".join(f"`{each}`" for each in " ".join(words).split("|"))
    default = "" if flag.default is None or flag.default is False else f"`{flag.default}`"
    return spelled, "required" if flag.required else default, flag.help or ""


def _describe_command(name: str, command: Any) -> Iterator[str]:
    arguments = [each.metavar for each in command.params if not each.opts[0].startswith("-")]
    required = [f"{each.opts[0]} {each.metavar}" for each in command.params if each.required]
    usage = " ".join(["safepulse", name, *arguments, *(each for each in required if each.startswith("-"))])
    yield from (f"## {name}", inspect.cleandoc(command.help), f"```text\n{usage}\n```")
    yield _table(("argument or flag", "default", "meaning"), map(_flag_row, command.params))


def pages() -> dict[str, str]:
    listed = [
        (f"[`{name}`](#{name.replace(' ', '-')})", each.help.split("\n")[0]) for name, each in commands()
    ]
    api = [_API_OPENING, *(part for each in public_objects() for part in _describe_object(*each))]
    flags = [_COMMANDS_OPENING, _table(("command", "what it does"), listed)]
    flags += [part for each in commands() for part in _describe_command(*each)]
    return {
        name: "\n\n".join(filter(None, [*parts, _MARK])) + "\n"
        for name, parts in (("api.md", api), ("commands.md", flags))
    }


if __name__ == "__main__":
    for file_name, content in pages().items():
        (FOLDER / file_name).write_text(content, encoding="utf-8")
