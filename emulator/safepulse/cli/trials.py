"""The commands that try a board out: on the desk, in the loop, or with no hardware at all."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safepulse.cli.console import (
    print_table,
    print_verdict,
    print_written,
    progress,
    say,
    until_stopped,
    warn,
)
from safepulse.cli.options import OutFolder
from safepulse.results.verdict import Judgement, marked
from safepulse_device.errors import InputError, SafepulseError

if TYPE_CHECKING:
    from safepulse.boards.hil.suite import Verdict

_LOOK_EVERY_S = 0.2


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
    scenario: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Make the board one home of this scenario, in place of the suite."),
    ] = None,
    home: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="The number of the scenario's home, from 1. By default, one that gets the most commands.",
        ),
    ] = None,
) -> None:
    """Test a board against an emulated house, through every protocol and fault, or through a scenario."""
    from safepulse.boards.board import Board
    from safepulse.boards.hil.cases import CASES
    from safepulse.boards.hil.report import save_verdicts
    from safepulse.boards.hil.suite import run_case
    from safepulse.results.folder import check_writable

    check_writable(out)
    if scenario:
        from safepulse.boards.hil.scenario import choose_home, run_scenario
        from safepulse.scenario.files import load_scenario

        loaded = load_scenario(scenario)
        number = choose_home(loaded, str(scenario), home)
    elif home:
        raise InputError("--home: is a home of a scenario; add --scenario FILE")
    with Board(port) as board, progress("Testing") as show:
        verdicts = [run_scenario(board, loaded, scenario.name, number, real_relay, show)] if scenario else []
        for case in () if scenario else CASES:
            verdicts.append(run_case(board, case, real_relay))
            show(len(verdicts) / len(CASES))
    _print_verdicts(verdicts, board.link.resends)
    if save_verdicts(verdicts, board.version, out):
        print_written(out / "hil.png")
    else:
        print_written(out / "hil.json")
        say("For a picture too, run: pip install matplotlib")
    if failed := sum(verdict.failure is not None for verdict in verdicts):
        raise SafepulseError(f"{port}: {failed} cases failed; flash this version of safepulse and try again")


def _print_verdicts(verdicts: "list[Verdict]", resends: int) -> None:
    def result(verdict: "Verdict") -> str:
        return "needs newer firmware" if verdict.is_skipped else marked("FAIL") if verdict.failure else "pass"

    failures = tuple(f"{verdict.name}, {verdict.failure}" for verdict in verdicts if verdict.failure)
    hours = sum(max(verdict.trace.time_s, default=0) for verdict in verdicts) / 3600
    tried = sum(not verdict.is_skipped for verdict in verdicts)
    counts = f"{tried - len(failures)} of {tried} passed: {hours:.1f} h emulated, {resends} lines resent."
    if skipped := len(verdicts) - tried:
        counts += f" Another {skipped} need newer firmware."
    print_verdict(Judgement(counts, bool(tried) and not failures, failures))
    rows = [(each.name, str(len(each.trace.time_s)), str(each.resets), result(each)) for each in verdicts]
    print_table(("case", "steps", "resets", "result"), rows)


def desk(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for a trial key. It may be new.")],
    port: Annotated[
        str | None,
        typer.Option(
            "--port",
            metavar="virtual|PORT",
            help="The board's serial port, or `virtual`. It is found by itself if just one board is on USB.",
        ),
    ] = None,
    wifi: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The Wi-Fi network that this computer is on. It asks for the password."
        ),
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="This computer's address on that network, to listen on.")
    ] = "127.0.0.1",
    broker_port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65_535, help="The broker's port.")
    ] = 1883,
    image: Annotated[
        Path | None, typer.Option(metavar="FILE", help="MicroPython's .bin, written if the board needs it.")
    ] = None,
    led_pin: Annotated[
        int | None,
        typer.Option(metavar="N", help="The LED's GPIO number, if it is not the chip's usual one."),
    ] = None,
    led: Annotated[
        str | None,
        typer.Option(
            metavar="high|low|rgb", help="The level that lights the LED, or rgb for an addressable one."
        ),
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Flash even a board that is set up for a real room.")
    ] = False,
) -> None:
    """Flash a bare board with a simulated room, and run a broker for it."""
    from safepulse.boards.desk import Desk, DeskOptions
    from safepulse.cli.console import ask_secret

    password = ask_secret(f"The password of {wifi}") if wifi and port != "virtual" else None
    options = DeskOptions(port, wifi, password, host, broker_port, image, led_pin, led, replace)
    with Desk(folder, options, say=say) as running, until_stopped() as stop:
        if not host.startswith("127."):
            warn("this broker has no TLS and no passwords, so use it only on your own network")
        words = ["--key", str(folder), "--broker", running.url]
        say("The board is listening. Ctrl-C stops the broker. In another terminal, try:")
        say(f"  safepulse send sp3 --direction down --width 20s {shlex.join(words)}")
        while not stop.wait(_LOOK_EVERY_S):
            if news := running.news():
                say(news)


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
    wifi_name: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one Wi-Fi network in range. By default, any is.")
    ] = None,
    wifi_password: Annotated[
        str | None, typer.Option(metavar="TEXT", help="A made-up password that its Wi-Fi insists on.")
    ] = None,
    no_sensor: Annotated[bool, typer.Option("--no-sensor", help="Leave its sensor unplugged.")] = False,
    heap_bytes: Annotated[
        int, typer.Option(metavar="N", min=40_000, max=100_000_000, help="How many bytes Python's heap has.")
    ] = 2_000_000,
    system_free_bytes: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="How many bytes it reports as free in the system's heap."),
    ] = None,
) -> None:
    """Run a virtual board, to flash and try without hardware."""
    from safepulse_hardware.virtual import VirtualBoard
    from safepulse_hardware.virtual.time_server import time_server

    board = VirtualBoard(
        folder,
        temperature_c,
        heap_bytes=heap_bytes,
        sensor="pulled" if no_sensor else "ok",
        wifi_name=wifi_name,
        wifi_password=wifi_password,
        system_free_bytes=system_free_bytes,
    )
    with until_stopped() as stop, board as running, time_server() as ntp_port:
        say(f"The board is on {running.port}: give that as --port to flash, board or hil. Ctrl-C stops it.")
        say(f'To hear a broker, its settings need ntp_host = "127.0.0.1" and ntp_port = {ntp_port}')
        said = None
        while not stop.wait(_LOOK_EVERY_S):
            part, is_on = ("relay", running.relay) if running.led is None else ("LED", running.led)
            if (news := f"The {part} is {'on' if is_on else 'off'}.") != said:
                say(said := news)


COMMANDS = (desk, hil, virtual)
