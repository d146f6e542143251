"""Ways to compare today's product with the samples in tests/compatibility."""

import inspect
import json

import numpy as np
import pytest
import typer

import safepulse
from safepulse.cli import app
from safepulse_device import lines
from safepulse_device.scratch import Scratch
from support.tools import ROOT

V1, V2, V3 = (ROOT / "tests" / "compatibility" / release for release in ("v1", "v2", "v3"))
SENT_UNIX_S = 1_800_000_000


def key_paths(content, path=""):
    if isinstance(content, list):
        return {found for item in content for found in key_paths(item, path)}
    if not isinstance(content, dict):
        return {path}
    return {found for key, value in content.items() for found in key_paths(value, f"{path}.{key}")}


def assert_same_power(scenario, stored_csv, out):
    safepulse.save(safepulse.run(scenario), out, report=False)
    then, now = (np.genfromtxt(path, delimiter=",", names=True) for path in (stored_csv, out / "power.csv"))
    for column in then.dtype.names:
        assert now[column] == pytest.approx(then[column], rel=0.02)


def flags_of(command, name="safepulse"):
    yield from (f"{name} {flag}" for parameter in command.params for flag in parameter.opts)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from flags_of(subcommand, f"{name} {word}")


def parameters_of(function, name):
    """One that may be given by position is listed with it."""
    own = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(own, 1):
        yield f"{name}({each.name})"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name}) at {place}"


def members_of(kind, name):
    for member in [*inspect.get_annotations(kind), *vars(kind)]:
        yield f"{name}.{member}"
        if inspect.isfunction(value := vars(kind).get(member)):
            yield from parameters_of(value, f"{name}.{member}")


def interface():
    """Every line that an interface.txt could have. A release lists only those that it documents."""
    for name in safepulse.__all__:
        yield name
        public = getattr(safepulse, name)
        if inspect.isfunction(public) or public is safepulse.Fleet:
            yield from parameters_of(public, name)
        if inspect.isclass(public):
            yield from members_of(public, name)
    yield from flags_of(typer.main.get_command(app))


def assert_same_replies(stored_lines):
    """Of a scratch thermostat, to a recorded exchange. A status may have gained keys."""
    board, heard = Scratch(False), stored_lines.read_bytes().splitlines()
    for request, reply in zip(heard[::2], heard[1::2], strict=True):
        _, verb, *rest = lines.decode(lines.REQUEST, request)[1].split(" ", 2)
        now, then = board.act(verb, "".join(rest)), lines.decode(lines.REPLY, reply)[1][3:]
        if isinstance(now, dict):
            assert json.loads(json.dumps(now)).items() >= json.loads(then).items()
        else:
            assert (now or "") == then
