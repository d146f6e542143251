"""The reference of the API and of the commands, which docs/generate.py makes from the code."""

import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import get_type_hints

import safepulse

generate = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "docs/generate.py")))

DURATION = r"\d ?(s|min|h|d)\b|\bin seconds\b"
POWER = r"(\b|\d)[kMG]W\b"
# A number with no dimension must say what it counts, or what it is a share of.
COUNT = r"\bN \w+s\b|(?i:how many|\bnumbers?\b|\bshare\b|\bport\b|from -?[\d.]+ to \d)"
NUMBER = f"{DURATION}|{POWER}|°C|currency|{COUNT}"


def unit_of_type(annotation):
    """A pattern for the units that a value of this type may have, or None if it is no quantity."""
    if "timedelta" in str(annotation):
        return DURATION
    return NUMBER if re.search(r"\b(int|float)(32|64)?\b", str(annotation)) else None


def described_values():
    """Each public parameter, attribute and property: its name, its type and its description."""
    for name, public in generate.public_objects():
        text, sections = generate.read_docstring(public)
        for each in generate.parameters(public):
            yield f"{name}({each.name})", each.annotation, sections.get("Args", {}).get(each.name)
        for key, meaning in sections.get("Attributes", {}).items():
            yield f"{name}.{key}", inspect.get_annotations(public).get(key), meaning
        if isinstance(public, property):
            yield name, inspect.signature(public.fget).return_annotation, text


def flags():
    """Each command's arguments and flags: a name, the flag, and the pattern of its unit if it has one."""
    for name, command in generate.commands():
        types = get_type_hints(command.callback)
        for flag in command.params:
            unit = {"TIME": DURATION, "POWER": POWER}.get(flag.metavar) or unit_of_type(types[flag.name])
            yield f"{name} {flag.opts[0]}", flag, unit


def test_the_committed_pages_are_those_of_todays_code():
    for name, content in generate.pages().items():
        assert (generate.FOLDER / name).read_text(encoding="utf-8") == content, "run python docs/generate.py"


def test_every_public_name_parameter_and_flag_is_described():
    assert {*safepulse.__all__} <= dict(generate.public_objects()).keys()
    assert [name for name, _, meaning in described_values() if not meaning] == []
    assert [name for name, flag, _ in flags() if not flag.help] == []


def test_the_pages_name_every_flag_and_member_and_describe_a_shared_one_once():
    api, commands = generate.pages().values()
    sections = {part.partition("\n")[0]: part for part in commands.split("\n## ")}
    for name, flag, _ in flags():
        spelled = flag.opts[0] if flag.opts[0].startswith("-") else flag.metavar
        assert spelled in sections[name.rpartition(" ")[0]] and " ".join(flag.help.split())[1:] in commands
    assert all(" ".join(meaning.split())[1:] in api for _, _, meaning in described_values())
    assert commands.count("How many cores to use") == api.count("How many threads to use. ") == 1


def test_every_quantity_in_the_api_states_its_unit():
    quantities = {
        name: (unit, text) for name, kind, text in described_values() if (unit := unit_of_type(kind))
    }
    assert {"plan(prepare)", "follow(slack)", "Result.power_kw", "Fleet.time_s"} <= quantities.keys()
    assert [name for name, (unit, text) in quantities.items() if not re.search(unit, text or "")] == []


def test_every_flag_that_takes_a_quantity_states_its_unit():
    """`--help` prints a flag's default beside its text, so a default such as 4s counts."""
    quantities = {name: (unit, f"{flag.help} {flag.default}") for name, flag, unit in flags() if unit}
    assert {"plan --prepare", "follow --capacity", "follow --slack", "send --cohort"} <= quantities.keys()
    assert [name for name, (unit, text) in quantities.items() if not re.search(unit, text)] == []
