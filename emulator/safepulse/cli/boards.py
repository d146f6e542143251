"""The commands that talk to a board over its serial port."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from safepulse.cli.console import print_table, progress, until_stopped
from safepulse.cli.options import OutFolder
from safepulse_device.errors import InputError, SafepulseError

Port = Annotated[
    str | None,
    typer.Option(
        "--port",
        metavar="PORT",
        help="The board's serial port. It is found by itself if just one board is on USB.",
    ),
]

_SHOWN_FIRST = ("temperature_c", "setpoint_c", "setpoint_in_force_c", "mode", "relay", "opted_out", "problem")


class Control(StrEnum):
    STATUS = "status"
    SETPOINT = "setpoint"
    MODE = "mode"
    OPTOUT = "optout"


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


def hil(
    port: Annotated[
        str,
        typer.Option(
            "--port",
            metavar="virtual|PORT",
            help="A flashed board's serial port, or `virtual` to start a virtual board.",
        ),
    ],
    out: OutFolder = Path("out/hil"),
    real_relay: Annotated[
        bool,
        typer.Option("--real-relay", help="Let the test switch the relay. Disconnect the equipment first."),
    ] = False,
) -> None:
    """Test a board against an emulated house, through every protocol and fault."""
    from safepulse.boards.signer import ThrowawaySigner
    from safepulse.results.folder import check_writable
    from safepulse_hardware.hil.cases import CASES
    from safepulse_hardware.hil.suite import board_under_test, run_case

    check_writable(out)
    verdicts = []
    with board_under_test(port) as link, progress("Testing") as show:
        firmware, signer = link.hello()["firmware"], ThrowawaySigner()
        for case in CASES:
            verdicts.append(run_case(link, signer, case, real_relay))
            show(len(verdicts) / len(CASES))
    print_table(
        ("case", "steps", "resets", "result"),
        [
            (
                v.name,
                str(len(v.trace.time_s)),
                str(v.resets),
                "needs firmware 2" if v.is_skipped else "FAIL" if v.failure else "pass",
            )
            for v in verdicts
        ],
    )
    failed = [verdict for verdict in verdicts if verdict.failure]
    for verdict in failed:
        print(f"{verdict.name}, {verdict.failure}")
    hours = sum(max(verdict.trace.time_s, default=0) for verdict in verdicts) / 3600
    tried = sum(not verdict.is_skipped for verdict in verdicts)
    print(f"{tried - len(failed)} of {tried} passed: {hours:.1f} h emulated, {link.resends} lines resent")

    from safepulse.boards.hil_report import save_verdicts

    save_verdicts(verdicts, firmware, out)
    print(f"Wrote {out / 'hil.png'}")
    if failed:
        raise SafepulseError(
            f"{port}: {len(failed)} cases failed; flash this version of safepulse and try again"
        )


def virtual(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="The folder that holds the board's files. A new one is a blank board."
        ),
    ],
    temperature_c: Annotated[
        float,
        typer.Option(metavar="C", min=-55, max=125, help="The temperature that its sensor reads, in °C."),
    ] = 25,
) -> None:
    """Run a virtual board, to flash and try without hardware."""
    from safepulse_hardware.virtual import VirtualBoard
    from safepulse_hardware.virtual.time_server import time_server

    with until_stopped() as stop, VirtualBoard(folder, temperature_c) as running, time_server() as ntp_port:
        print(f"The board is on {running.port}: give that as --port to flash, board or hil. Ctrl-C stops it.")
        print(f'To hear a broker, its settings need ntp_host = "127.0.0.1" and ntp_port = {ntp_port}')
        was_on = None
        while not stop.wait(0.2):
            if (is_on := running.relay) != was_on:
                print(f"The relay is {'on' if is_on else 'off'}.", flush=True)
            was_on = is_on


COMMANDS = (flash, board, hil, virtual)
