"""The command that talks to a running board over its serial port."""

import json
from enum import StrEnum
from typing import Annotated, Any

import typer

from safepulse.cli.options import Port
from safepulse_device.errors import InputError

_SHOWN_FIRST = ("temperature_c", "setpoint_c", "setpoint_in_force_c", "mode", "relay", "opted_out", "problem")


class Control(StrEnum):
    STATUS = "status"
    SETPOINT = "setpoint"
    MODE = "mode"
    OPTOUT = "optout"


def board(
    control: Annotated[
        Control, typer.Argument(metavar="status|setpoint|mode|optout", help="What to read or set.")
    ],
    value: Annotated[
        str | None,
        typer.Argument(
            metavar="[VALUE]",
            help="For setpoint, a temperature in °C. For mode, off, cool or heat. For optout, on or off.",
        ),
    ] = None,
    port: Port = None,
) -> None:
    """Read a board's status, or set its set point, mode or opt-out."""
    from safepulse_hardware.link import Link, Refusal
    from safepulse_hardware.ports import find_port

    if (value is None) != (control is Control.STATUS):
        raise InputError("give one of: status, setpoint 21.5, mode off|cool|heat, optout on|off")
    with Link(port or find_port()) as link:
        link.hello()
        if value is not None:
            try:
                link.ask(f"{control} {value}")
            except Refusal as refusal:
                raise InputError(str(refusal)) from None
        status = link.status()
    for key in (*_SHOWN_FIRST, *sorted(status.keys() - set(_SHOWN_FIRST))):
        print(f"{key:<21}{_spell(status.get(key))}")


def _spell(value: Any) -> str:
    return "-" if value is None else value if isinstance(value, str) else json.dumps(value)


COMMANDS = (board,)
