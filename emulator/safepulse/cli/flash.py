"""The command that puts the firmware and its settings on boards."""

from pathlib import Path
from typing import Annotated

import typer

from safepulse.cli.console import say
from safepulse.cli.options import Port
from safepulse_device.errors import InputError


def flash(
    settings: Annotated[
        Path | None,
        typer.Argument(metavar="[SETTINGS]", help="The board's settings, a TOML file; --new writes one."),
    ] = None,
    port: Port = None,
    public_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The operator's public.pem.")
    ] = None,
    image: Annotated[
        Path | None, typer.Option(metavar="FILE", help="MicroPython's .bin, written if the board needs it.")
    ] = None,
    erase: Annotated[
        bool, typer.Option("--erase", help="Wipe the board, the owner's settings too, and write --image.")
    ] = False,
    new: Annotated[
        bool, typer.Option("--new", help="Flash nothing, but write SETTINGS as a file to edit.")
    ] = False,
    upgrade: Annotated[
        bool, typer.Option("--upgrade", help="Take no SETTINGS, but keep all that the board has.")
    ] = False,
    boards: Annotated[
        Path | None,
        typer.Option(metavar="TABLE", help="Flash a board for each row, in turn as they are plugged in."),
    ] = None,
) -> None:
    """Put the thermostat's firmware and settings on an ESP32 board."""
    from safepulse.boards import batch, changes
    from safepulse.boards.settings_file import load_installation, read_settings, write_template
    from safepulse.boards.table import read_rows
    from safepulse.tables.text import read_bytes
    from safepulse_hardware import flashing
    from safepulse_hardware.image import MAX_IMAGE_BYTES, check_image
    from safepulse_hardware.ports import find_port

    if upgrade and (settings or public_key or erase or new or boards):
        raise InputError(
            "--upgrade keeps the board's settings, so it goes with --port and --image alone; "
            "to change a setting, use `safepulse board set`"
        )
    if not upgrade and not settings:
        raise InputError("give SETTINGS, such as board.toml, or --upgrade to keep those of the board")
    if new and boards:
        raise InputError("--new flashes nothing; leave out --new or --boards")
    if new and settings:
        write_template(settings)
        say(f"Wrote {settings}. Edit it, then run: safepulse flash {settings}")
        return
    checked = check_image(read_bytes(image, MAX_IMAGE_BYTES), str(image)) if image else None
    if not settings:
        hello = changes.upgrade(port or find_port(), checked, say)
    elif boards:
        rows = read_rows(boards, read_settings(settings, public_key), settings)
        batch.flash_in_turn(rows, boards, port, checked, erase, say)
        return
    else:
        installation = load_installation(settings, public_key)
        hello = flashing.flash(port or find_port(), installation, checked, erase, say)
    key = f"the operator's key {hello['key_in_force']}" if hello["key_id"] else "no operator's key"
    if hello["key_in_force"] != hello["key_id"]:
        key += f", to which {hello['key_id']} was handed over"
    say(f"Firmware {hello['firmware']} is running, with {key}. See it with: safepulse board status")


COMMANDS = (flash,)
