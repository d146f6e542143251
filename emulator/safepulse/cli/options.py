"""Arguments that several commands share, so that they are spelled and explained alike."""

from pathlib import Path
from typing import Annotated

import typer

ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="The scenario's TOML file. `safepulse example` writes one.")
]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Devices = Annotated[
    int | None, typer.Option(metavar="N", help="How many devices to run. Every group is scaled alike.")
]
Seed = Annotated[
    int | None, typer.Option(metavar="S", help="A whole number that replaces the scenario's seed.")
]
Threads = Annotated[int | None, typer.Option(metavar="N", help="How many cores to use; all by default.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip report.html and its figures.")]
ClockColumn = Annotated[
    bool, typer.Option("--clock-column", help="Add clock times to power.csv. The scenario needs a `start`.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="local|ADDRESS", help="Run on Dask: local workers, or a scheduler's tcp://HOST:8786."
    ),
]
Fleet = Annotated[str, typer.Option(metavar="NAME", help="The fleet's name, as on its boards.")]
BrokerUrl = Annotated[
    str,
    typer.Option("--broker", metavar="URL", help="The MQTT broker, such as mqtts://USER@HOST:8883?ca=FILE."),
]
Port = Annotated[
    str | None,
    typer.Option(
        "--port",
        metavar="PORT",
        help="The board's serial port. It is found by itself if just one board is on USB.",
    ),
]
Slack = Annotated[
    float,
    typer.Option(
        metavar="SHARE",
        min=0.01,
        max=1,
        help="The error to leave when following a signal, as a share of --capacity. More is less wear.",
    ),
]

DEFAULT_FLEET = "default"
DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
