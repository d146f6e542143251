"""What a board holds before a flash, and what the flash changes, in the settings file's spelling."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from safepulse_device.errors import InputError
from safepulse_device.settings import FILE, OPTIONAL_KEYS, validate
from safepulse_device.signature import key_id
from safepulse_hardware.prompt import Prompt

DURATIONS = {
    "min_off": "min_off_s",
    "min_on": "min_on_s",
    "recovery": "recovery_s",
}  # the file's, the board's
_FILE_KEYS = {on_board: key for key, on_board in DURATIONS.items()}
_NEVER_NAMED = ("position", "dither", "version", "clock_rule")


@dataclass(frozen=True, repr=False)  # no repr: it holds passwords
class Held:
    chip_id: str
    records: dict[str, bytes]  # the settings and the owner's files, by name
    settings: dict[str, Any]  # with their defaults if they are valid, and empty if missing or unreadable
    ca_der: bytes | None


def read_held(prompt: Prompt) -> Held:
    names = [path.removeprefix("./") for path in prompt.files_in(".") if path.endswith(".json")]
    records = {name: prompt.read(name) or b"" for name in names}
    settings = parse_record(records.get(FILE))
    with suppress(InputError):
        settings = validate(settings)
    ca_file = settings.get("broker_ca_file")
    ca_der = prompt.read(ca_file) if ca_file and isinstance(ca_file, str) else None
    return Held(prompt.chip_id(), records, settings, ca_der)


def parse_record(data: bytes | None) -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    try:
        return dict(json.loads(data or b"{}"))
    except (ValueError, TypeError, RecursionError):
        return {}


def describe_changes(held: Held, settings: dict[str, Any], ca_der: bytes | None) -> list[str]:
    """A line for each setting that differs. None for a blank board, which has nothing to lose."""
    if not held.settings:
        return ["Replaces the board's settings, which are damaged"] if FILE in held.records else []
    old, new = held.settings | {"broker_ca_file": held.ca_der}, settings | {"broker_ca_file": ca_der}
    known = (*settings, *OPTIONAL_KEYS)
    lines = []
    for key in dict.fromkeys([*old, *OPTIONAL_KEYS]):
        was, now, name = old.get(key), new.get(key), _FILE_KEYS.get(key, key)
        if was == now or key in _NEVER_NAMED:
            continue
        if key not in known:
            lines.append(f"Drops {key!r:.40}, which this release does not know")
        elif key.endswith("_password"):
            lines.append(f"{'Drops' if now is None else 'Sets' if was is None else 'Changes'} {name}")
        elif now is None:
            lines.append(f"Drops {name}, which was {_spell(key, was)}")
        elif was is None:
            lines.append(f"Sets {name} to {_spell(key, now)}")
        else:
            lines.append(f"Changes {name} from {_spell(key, was)} to {_spell(key, now)}")
    return sorted(lines, key=lambda line: not line.startswith("Drops"))


def _spell(key: str, value: Any) -> str:
    if isinstance(value, bytes):
        return f"the root certificate with SHA-256 {hashlib.sha256(value).hexdigest()[:8]}"
    if key == "public_key":
        try:
            return f"the operator's key {key_id(bytes.fromhex(value)).hex()}"
        except (ValueError, TypeError):
            return "a damaged key"
    if key in _FILE_KEYS and isinstance(value, int):
        value = f"{value // 60}min" if value and not value % 60 else f"{value}s"
    return json.dumps(value, ensure_ascii=False)
