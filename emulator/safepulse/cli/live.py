"""`safepulse live`."""

import math
from pathlib import Path
from typing import Annotated

import typer

import safepulse
from safepulse.cli.console import say, until_stopped, warn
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
        typer.Argument(
            metavar="[SCENARIO]",
            help="The fleet's TOML file; 10,000 thermostats of the preset `paper` by default.",
        ),
    ] = None,
    out: OutFolder = Path("out/live"),
    broker: Annotated[
        str,
        typer.Option(
            metavar="embedded|URL",
            help="The broker to hear commands from; `embedded` starts one for this run.",
        ),
    ] = "embedded",
    public_key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The public.pem whose commands the fleet obeys; a temporary key by default."
        ),
    ] = None,
    key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The operator's private.pem, so that the dashboard can send."),
    ] = None,
    fleet: Fleet = DEFAULT_FLEET,
    speed: Annotated[
        float, typer.Option(metavar="N", help="Run at N times real time: 60 is a minute each second.")
    ] = 1,
    no_dashboard: Annotated[bool, typer.Option("--no-dashboard", help="Run without the dashboard.")] = False,
    port: Annotated[
        int,
        typer.Option(
            metavar="N", min=0, max=65_535, help="The dashboard's TCP port on 127.0.0.1; 0 takes a free one."
        ),
    ] = 0,
    connections: Annotated[
        int, typer.Option(metavar="N", min=0, max=100_000, help="Give N thermostats an MQTT connection each.")
    ] = 0,
    board: Annotated[
        list[str] | None,
        typer.Option(metavar="virtual|PORT", help="Show a board beside the fleet; may be repeated."),
    ] = None,
    meter_topic: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="Publish the fleet's power on this MQTT topic, in kW.")
    ] = None,
    devices: Devices = None,
    seed: Seed = None,
    threads: Threads = None,
) -> None:
    """Run an emulated fleet that obeys broadcasts as they arrive, and watch it on a dashboard."""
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
    run_live(loaded, options, until_stopped, say, warn)


COMMANDS = (live,)
