"""`safepulse live`."""

import math
from pathlib import Path
from typing import Annotated

import typer

import safepulse
from safepulse.cli.console import until_stopped, warn
from safepulse.cli.emulate import load
from safepulse.cli.options import DEFAULT_FLEET, Devices, Fleet, OutFolder, Seed, Threads
from safepulse_device.errors import InputError

_UNTIL_STOPPED = {"duration": "365d", "fleet": [{"preset": "paper", "devices": 10_000, "firmware": 2}]}
_MOST_SPEED = 1e9


def check_speed(speed: float) -> None:
    if not (math.isfinite(speed) and 0 < speed <= _MOST_SPEED):
        raise InputError(f"--speed: must be above 0 and at most {_MOST_SPEED:g}, found {speed:g}")


def live(
    scenario: Annotated[
        Path | None,
        typer.Argument(metavar="[SCENARIO]", help="By default, 10,000 of the paper's thermostats."),
    ] = None,
    out: OutFolder = Path("out/live"),
    broker: Annotated[
        str, typer.Option(metavar="embedded|URL", help="Where to listen for commands.")
    ] = "embedded",
    public_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The key to obey; a throwaway by default.")
    ] = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A private key, so that the page can send.")
    ] = None,
    fleet: Fleet = DEFAULT_FLEET,
    speed: Annotated[float, typer.Option(metavar="N", help="Times real time.")] = 1,
    no_dashboard: Annotated[bool, typer.Option("--no-dashboard", help="Serve no page.")] = False,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65_535, help="The page's; 0 takes a free one.")
    ] = 0,
    connections: Annotated[
        int, typer.Option(metavar="N", min=0, max=100_000, help="Give N thermostats an MQTT connection each.")
    ] = 0,
    board: Annotated[
        list[str] | None,
        typer.Option(metavar="virtual|PORT", help="Show a board beside the fleet; may be repeated."),
    ] = None,
    meter_topic: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="Publish the fleet's power there, in kW.")
    ] = None,
    devices: Devices = None,
    seed: Seed = None,
    threads: Threads = None,
) -> None:
    """Run a fleet by the wall clock, with a dashboard. It obeys what a broker sends."""
    from safepulse.dispatch.meter import check_topic
    from safepulse.live.launch import Options, run_live

    check_speed(speed)
    if meter_topic is not None:
        check_topic("--meter-topic", meter_topic)
    if scenario:
        loaded = load(scenario, devices, seed)
    else:
        loaded = safepulse.load_scenario(_UNTIL_STOPPED).replace(
            devices=devices, seed=1 if seed is None else seed
        )
    if connections > loaded.devices:
        raise InputError(
            f"--connections: {connections:,} is more than the fleet's {loaded.devices:,} devices"
        )
    page_port = None if no_dashboard else port
    options = Options(
        out, broker, fleet, public_key, key, speed, page_port, connections, board or (), threads, meter_topic
    )
    run_live(loaded, options, until_stopped, lambda line: print(line, flush=True), warn)


COMMANDS = (live,)
