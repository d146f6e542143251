"""Copies of a scenario that differ in one key."""

import re
import tomllib
from typing import Any

from safepulse.scenario.command import Command, keys_taken_by
from safepulse.scenario.faults import Channel, Outage
from safepulse.scenario.group import REPLACED_BY, Group
from safepulse.scenario.model import Scenario
from safepulse.units.keys import Table, suggest
from safepulse.units.us_keys import si_key, us_keys_for
from safepulse_device.command import PROTOCOL_NAMES
from safepulse_device.errors import InputError

_TABLES: dict[str, type[Table]] = {"fleet": Group, "command": Command, "channel": Channel, "outage": Outage}


def as_toml(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text  # a word or a duration, which needs no quotes here


def vary(scenario: Scenario, spec: str) -> tuple[str, dict[str, Scenario]]:
    """`spec` is like "fleet.ambient_c=28,32,36". The key is set in every table of that kind."""
    path, _, listed = (part.strip() for part in spec.partition("="))
    values = [value.strip() for value in re.findall(r'(?:\[.*?\]|".*?"|[^,])+', listed) if value.strip()]
    known = ["devices", "step", "start"]
    for name, table in _TABLES.items():
        known += [f"{name}.{field.alias or key}" for key, field in table.model_fields.items()]
        known += [f"{name}.{key}" for key in us_keys_for(table.model_fields)]
    if path not in known:
        close = [candidate for candidate in known if candidate.endswith(f".{path}")]
        raise InputError(f"--vary: unknown key {path!r}; {suggest(close[0] if close else path, known)}")
    if not values:
        raise InputError(f"--vary: list the values, as in {path}=1,2,3")
    if any(re.fullmatch(r"0\d\d", value) for value in values):
        raise InputError(f"--vary: a comma separates two values; write thousands like {path}=1_000,10_000")
    return path, {value: _changed(scenario, path, as_toml(value)) for value in values}


def _changed(scenario: Scenario, path: str, value: Any) -> Scenario:
    name, _, key = path.partition(".")
    if name == "fleet":
        value = [_changed_group(group, key, value) for group in scenario.groups]
    elif name == "command":
        value = [_changed_command(command, key, value) for command in scenario.commands]
    elif name == "outage":
        value = [outage.to_dict() | {key: value} for outage in scenario.outages]
    elif name == "channel":
        value = scenario.channel.to_dict() | {key: value}
    if key and not value:
        raise InputError(f"--vary: the scenario has no [[{name}]] to set {key} in")
    return scenario.replace(**{name: value})


def _changed_group(group: Group, key: str, value: Any) -> dict[str, Any]:
    """What came from the preset is left out, so that another preset brings its own."""
    if group.device_data and si_key(key) in group.device_data.columns:
        raise InputError(f"--vary: the device table sets {key} for each device; remove that column")
    preset = Group.model_validate({"preset": group.preset, "devices": 1}).to_dict()
    own = {
        name: given
        for name, given in group.to_dict().items()
        if given != preset.get(name) and name not in (si_key(key), *REPLACED_BY.get(key, ()))
    }
    return own | {"preset": group.preset, "devices": group.devices, key: value}


def _changed_command(command: Command, key: str, value: Any) -> dict[str, Any]:
    """Another protocol leaves out the keys that it has no use for."""
    keys = {name: given for name, given in command.to_dict().items() if name != si_key(key)} | {key: value}
    if key != "protocol" or value not in PROTOCOL_NAMES:
        return keys
    unused = keys_taken_by(command.protocol) - keys_taken_by(value)
    return {name: given for name, given in keys.items() if name not in unused}
