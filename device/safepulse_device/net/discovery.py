"""Tells Home Assistant which entities a board has. Loaded only for the first moments of a connection."""

import json

from safepulse_device.net.packets import retained
from safepulse_device.settings import modes_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def _climate(equipment: str, range_c: tuple[int, int]) -> "dict[str, Any]":
    # One table, as a board's heap would keep each size that a growing one has had until the next collection
    return {
        "name": None,
        "modes": ("off",) + modes_of(equipment),
        "mode_command_topic": "~/mode/set",
        "temperature_command_topic": "~/setpoint/set",
        "temperature_unit": "C",
        # From °F, the dial's end can come out as 0.9999999999999984.
        "temperature_command_template": "{{ value | round(3) }}",
        "temp_step": 0,  # a step is never converted to °F; with none, the dial picks one for its units
        "precision": 0.1,  # whole °F would round the dial's ends outside the board's range
        "min_temp": range_c[0],
        "max_temp": range_c[1],
        "json_attributes_topic": "~/state",
        "current_temperature_topic": "~/state",
        "current_temperature_template": "{{ value_json.temperature_c }}",
        "temperature_state_topic": "~/state",
        "temperature_state_template": "{{ value_json.setpoint_c }}",
        "mode_state_topic": "~/state",
        "mode_state_template": "{{ value_json.mode }}",
        "action_topic": "~/state",
        "action_template": "{{ value_json.action }}",
    }


# The platform, the name, the value, and one more setting
_OTHERS = (
    ("switch", "Opt out", "'ON' if value_json.opted_out else 'OFF'", "command_topic", "~/optout/set"),
    ("binary_sensor", "Problem", "'ON' if value_json.problem else 'OFF'", "device_class", "problem"),
    (
        "sensor",
        "Next event",
        "as_datetime(value_json.next_event_unix_s) if value_json.next_event_unix_s else None",
        "device_class",
        "timestamp",
    ),
    ("switch", "Skip event", "'ON' if value_json.skipping else 'OFF'", "command_topic", "~/skip/set"),
    (
        "sensor",
        "Next change",
        "as_datetime(value_json.next_change_unix_s) if value_json.next_change_unix_s else None",
        "device_class",
        "timestamp",
    ),
)
_FIRST_OF_THEIR_PLATFORM = 4
_ENTITIES = 1 + len(_OTHERS)


def announcement(
    number: int, board_id: str, base: str, settings: "dict[str, Any]", range_c: tuple[int, int]
) -> bytes:
    """One at a time, to spare the heap. Empty after the last."""
    if number >= _ENTITIES:
        return b""
    config: dict[str, Any]
    if number:
        platform, name, value, key, setting = _OTHERS[number - 1]
        config = {
            "name": name,
            "state_topic": "~/state",
            "value_template": "{{ " + value + " }}",
            key: setting,
        }
    else:
        platform, config = "climate", _climate(settings["equipment"], range_c)
    config["~"] = base
    entity_id = board_id if number < _FIRST_OF_THEIR_PLATFORM else f"{board_id}-{number}"
    config["unique_id"] = f"{entity_id}-{platform}"
    config["availability_topic"] = "~/availability"
    config["device"] = {"identifiers": [board_id], "name": settings.get("ha_name") or "safepulse"}
    return retained(f"homeassistant/{platform}/{entity_id}/config", json.dumps(config))
