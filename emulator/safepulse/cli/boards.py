"""The command that talks to a running board over its serial port."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from safepulse.cli.console import ask_secret, note, say
from safepulse.cli.options import Port
from safepulse_device.errors import InputError

_SHOWN_FIRST = ("temperature_c", "setpoint_c", "setpoint_in_force_c", "mode", "relay", "opted_out", "problem")
_REPORT = Path("board-check.json")


class Control(StrEnum):
    STATUS = "status"
    SETPOINT = "setpoint"
    MODE = "mode"
    OPTOUT = "optout"
    SKIP = "skip"
    CHECK = "check"
    SET = "set"


def board(
    control: Annotated[
        Control,
        typer.Argument(metavar="ACTION", help="One of status, check, setpoint, mode, optout, skip and set."),
    ],
    value: Annotated[
        str | None,
        typer.Argument(
            metavar="[VALUE|KEY]",
            help="For setpoint, a temperature in °C. For mode, off, cool or heat. "
            "For optout and skip, on or off. For set, the key of a setting.",
        ),
    ] = None,
    new_value: Annotated[
        str | None,
        typer.Argument(metavar="[VALUE]", help="For set, the new value. Without it, you are asked, unseen."),
    ] = None,
    port: Port = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"For check, the report's file; {_REPORT} by default.")
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="For set, take the setting away.")] = False,
) -> None:
    """Read or check a board, or change its set point, mode, opt-out or one setting."""
    takes_value = control not in (Control.STATUS, Control.CHECK)
    if (value is not None) != takes_value or (new_value is not None and control is not Control.SET):
        raise InputError(
            "give one of: status, setpoint 21.5, mode off|cool|heat, optout on|off, skip on|off, "
            "check, set KEY [VALUE]"
        )
    if out is not None and control is not Control.CHECK:
        raise InputError("--out: it is for `board check`; leave it out")
    if remove and (control is not Control.SET or new_value is not None):
        raise InputError("--remove: it takes only a key, as in `board set ha_host --remove`")
    if control is Control.CHECK:
        _check(port, out or _REPORT)
    elif control is Control.SET and value is not None:
        _set(port, value, new_value, remove)
    else:
        _show(port, control, value)


def _check(port: str | None, out: Path) -> None:
    from safepulse.boards.check import examine
    from safepulse.boards.check_report import as_text, save_report
    from safepulse_hardware.ports import find_port

    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out: {out} cannot be written; name a file in a folder that exists")
    seen, lines = examine(port or find_port(), note)
    say(as_text(seen, lines))
    save_report(seen, lines, out)
    say(f"The report, with no secret in it, is {out}")
    if any(line.has_failed for line in lines):
        raise typer.Exit(1)


def _set(port: str | None, key: str, text: str | None, remove: bool) -> None:
    if text is not None and "password" in key.lower():
        raise InputError(
            f"{key}: others can see a command line; leave the value out, and type it when asked or pipe it in"
        )
    from safepulse.boards.changes import change_setting, check_key
    from safepulse_hardware.ports import find_port

    check_key(key)  # before anyone types a password for it
    port = port or find_port()
    if text is None and not remove:
        text = ask_secret(f"The new {key}")
        if not text:
            raise InputError(f"{key}: no value was given; give one, or use --remove to take the setting away")
    change_setting(port, key, text, say)


def _show(port: str | None, control: Control, value: str | None) -> None:
    from safepulse_hardware.link import Link, Refusal, need_firmware_3
    from safepulse_hardware.ports import find_port

    with Link(port := port or find_port()) as link:
        version = str(link.hello().get("firmware"))
        if control is Control.SKIP:
            need_firmware_3(port, version, "skip an event")
        if value is not None:
            try:
                link.ask(f"{control} {value}")
            except Refusal as refusal:
                raise InputError(str(refusal)) from None
        status = link.status()
    for key in (*_SHOWN_FIRST, *sorted(status.keys() - set(_SHOWN_FIRST))):
        say(f"{key:<23}{_spell(status.get(key))}")


def _spell(value: Any) -> str:
    return "-" if value is None else value if isinstance(value, str) else json.dumps(value)


COMMANDS = (board,)
