"""Rewrites reference/api.md and reference/commands.md from the code: python docs/generate.py"""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import typer

import safepulse
from safepulse.cli import app

FOLDER = Path(__file__).parent / "reference"
_Entry = tuple[str, str]  # a name, and what it means
# A method or property is public if it has a docstring, except for these.
_INTERNAL = {
    "Fleet": ("add", "take_steps"),
    "Result": ("has_pulses",),
    "Scenario": (
        "group_names",
        "is_steady",
        "model_post_init",
        "notes",
        "part",
        "spell_time",
        "time_zone",
        "unix_s",
        "with_devices",
    ),
}
_MARK = "<!-- Made by `python docs/generate.py`. Edit the docstrings and help texts, and run it again. -->"
_API_OPENING = """# Python API

This page lists everything that `import safepulse` offers. These names, and the methods and attributes below,
keep working in every later release. Every other module and attribute, in all four packages, is internal.

[Drive a fleet from Python](../study/python.md) has examples, and shows
[the forms](../study/python.md#what-the-arguments-take) in which to give a duration, a power or a table.

## Shared parameters

These mean the same in every function that does not describe them itself."""
_COMMANDS_OPENING = """# Commands

This is what `safepulse COMMAND --help` prints. `safepulse --version` prints the version.

- `TIME` is a number with a unit of `s`, `min`, `h` or `d`, such as `90s`, `1.5h` or `"1h 30min"`.
- `POWER` is a number with a unit, such as `500kW` or `20MW`. Where a flag's text shows a percentage, that is
  of the fleet's [baseline](../start/glossary.md#baseline).
- A count may have thousands separators, as in `--devices 10,000`.
- The exit status is 0 for success, 2 for bad input, 130 for a run that Ctrl-C cut short, and 1 for any
  other failure.

## Shared flags

Each command's usage line names those that it takes, in brackets if they are optional."""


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


def _bullets(entries: Iterable[_Entry]) -> str:
    lines = (f"{name}: {meaning[0].upper()}{meaning[1:]}" for name, meaning in entries)
    return "\n".join(f"- {' '.join(line.split())}" for line in lines)


def _shared(entries: Iterable[_Entry]) -> list[_Entry]:
    """Those that come more than once. A name with several meanings keeps its commonest."""
    repeated = [entry for entry, count in Counter(entries).most_common() if count > 1]
    return sorted(dict(reversed(repeated)).items())


def _call(name: str, public: Callable[..., Any]) -> str:
    bare = [
        each.replace(annotation=each.empty, default=... if inspect.isfunction(each.default) else each.default)
        for each in parameters(public)
    ]
    return f"`{name}{inspect.Signature(bare)}`".replace("'", '"').replace("Ellipsis", "...")


def _arguments(public: Any) -> list[_Entry]:
    meanings = read_docstring(public)[1].get("Args", {})
    return [(f"`{each.name}`", " ".join(meanings[each.name].split())) for each in parameters(public)]


def _describe_object(name: str, public: Any, shared: list[_Entry]) -> Iterator[str]:
    """A class comes with its attributes and properties, and its methods follow it."""
    if isinstance(public, property):
        return
    text, sections = read_docstring(public)
    for error, cause in sections.get("Raises", {}).items():
        text += f" Raises `{error}` {' '.join(cause.split())}"
    if "." in name:
        yield f"**{_call(name, public)}** {text}"
    else:
        yield f"## `{name}`"
        yield _call(f"safepulse.{name}", public) if parameters(public) else ""
        yield text
    yield _bullets(entry for entry in _arguments(public) if entry not in shared)
    attributes = sections.get("Attributes", {}) | {
        key.partition(".")[2]: member.__doc__
        for key, member in public_objects()
        if key.startswith(f"{name}.") and isinstance(member, property)
    }
    if attributes:
        yield "Attributes:"
        yield _bullets((f"`{key}`", meaning) for key, meaning in attributes.items())


def _flag(flag: Any) -> _Entry:
    words = [flag.opts[0]] * flag.opts[0].startswith("-") + [flag.metavar] * bool(flag.metavar)
    default = "" if flag.default is None or flag.default is False else f" Default: `{flag.default}`."
    return f"`{' '.join(words)}`", f"{flag.help}{default}"


def _describe_command(name: str, command: Any, shared: list[_Entry]) -> Iterator[str]:
    """Its usage names what is required, and every shared flag that it takes."""
    arguments = [each.metavar for each in command.params if not each.opts[0].startswith("-")]
    flags = [each for each in command.params if each.opts[0].startswith("-")]
    required = [f"{each.opts[0]} {each.metavar}" for each in flags if each.required]
    optional = [f"[{each.opts[0]}]" for each in flags if _flag(each) in shared and not each.required]
    yield f"## {name}"
    yield f"`{' '.join(['safepulse', name, *arguments, *required, *optional])}`"
    yield inspect.cleandoc(command.help)
    yield _bullets(entry for entry in map(_flag, command.params) if entry not in shared)


def pages() -> dict[str, str]:
    arguments = _shared(entry for _, public in public_objects() for entry in _arguments(public))
    api = [_API_OPENING, _bullets(arguments)]
    api += [part for each in public_objects() for part in _describe_object(*each, arguments)]
    shared = _shared(_flag(flag) for _, command in commands() for flag in command.params)
    flags = [_COMMANDS_OPENING, _bullets(shared)]
    flags += [part for each in commands() for part in _describe_command(*each, shared)]
    return {
        name: "\n\n".join(filter(None, [*parts, _MARK])) + "\n"
        for name, parts in (("api.md", api), ("commands.md", flags))
    }


if __name__ == "__main__":
    for file_name, content in pages().items():
        (FOLDER / file_name).write_text(content, encoding="utf-8")
