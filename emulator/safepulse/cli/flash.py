"""The command that puts the firmware and its settings on boards."""

from pathlib import Path
from typing import Annotated

import typer

from safepulse.cli.options import Port


def flash(
    settings: Annotated[
        Path, typer.Argument(metavar="SETTINGS", help="The board's settings, a TOML file; --new writes one.")
    ],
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
) -> None:
    """Put the thermostat's firmware and settings on an ESP32 board."""
    from safepulse.boards.settings_file import load_installation, write_template
    from safepulse.tables.text import read_bytes
    from safepulse_hardware import flashing
    from safepulse_hardware.image import MAX_IMAGE_BYTES, check_image
    from safepulse_hardware.ports import find_port

    if new:
        write_template(settings)
        print(f"Wrote {settings}. Edit it, then run: safepulse flash {settings}")
        return
    installation = load_installation(settings, public_key)
    checked = check_image(read_bytes(image, MAX_IMAGE_BYTES), str(image)) if image else None
    hello = flashing.flash(port or find_port(), installation, checked, erase, say=print)
    key = f"the operator's key {hello['key_in_force']}" if hello["key_id"] else "no operator's key"
    if hello["key_in_force"] != hello["key_id"]:
        key += f", to which {hello['key_id']} was handed over"
    print(f"Firmware {hello['firmware']} is running, with {key}. See it with: safepulse board status")


COMMANDS = (flash,)
