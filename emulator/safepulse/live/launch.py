"""Brings up the parts of `safepulse live`, and takes them down again."""

import re
import shlex
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safepulse.live.connections import Connections
from safepulse.live.dashboard import dashboard
from safepulse.live.inbox import Inbox
from safepulse.live.meter import Meter
from safepulse.live.recorder import Recorder
from safepulse.live.session import Say, Session
from safepulse.results.folder import check_writable
from safepulse.running.stepping import Fleet, numbered_by_sending
from safepulse.scenario.command import Command
from safepulse.scenario.model import Scenario
from safepulse_broker import keys
from safepulse_broker.embedded import embedded_broker
from safepulse_broker.listener import Listener
from safepulse_broker.relay import EMBEDDED
from safepulse_broker.rotation import check_not_retired
from safepulse_broker.sender import Sender
from safepulse_broker.subscriber import Subscriber


@dataclass(frozen=True)
class Options:
    out: Path
    broker: str
    fleet: str
    public_key: Path | None
    private_key: Path | None
    speed: float
    port: int | None  # None for no dashboard
    connections: int
    boards: Sequence[str]
    threads: int | None
    meter_topic: str | None = None


def _keys(options: Options, stack: ExitStack, warn: Say) -> tuple[bytes, Path | None]:
    """The fleet's key, and the private one that the page signs with."""
    if options.private_key:
        key = keys.load_private_key(options.private_key)
        check_not_retired(options.private_key, options.fleet, key)
        modulus = keys.load_public_modulus(options.public_key) if options.public_key else key.modulus
        if modulus != key.modulus:
            warn("--key is not the pair of --public-key, so it is obeyed only after a hand-over")
        return modulus, options.private_key
    if options.public_key:
        return keys.load_public_modulus(options.public_key), None
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="safepulse-")))
    return keys.create_key_folder(folder).modulus, folder / keys.PRIVATE_FILE


def _how_to_send(url: str, options: Options, private_key: Path | None) -> str:
    if options.public_key and not private_key:
        folder = options.public_key if options.public_key.is_dir() else options.public_key.parent
        private_key = folder / keys.PRIVATE_FILE
    key = str(private_key) if private_key and private_key.exists() else "YOUR-PRIVATE-KEY"
    without_password = re.sub(r"(://[^:/@]*):.*@", r"\1@", url)
    flags = shlex.join(["--broker", without_password, "--fleet", options.fleet, "--key", key])
    return f"safepulse send sp3 --direction down --width 3min {flags}"


def run_live(
    scenario: Scenario,
    options: Options,
    until_stopped: Callable[[], AbstractContextManager[threading.Event]],
    say: Say,
    warn: Say,
) -> None:
    check_writable(options.out)
    with ExitStack() as stack:
        modulus, private_key = _keys(options, stack, warn)
        url = stack.enter_context(embedded_broker()) if options.broker == EMBEDDED else options.broker
        subscriber = stack.enter_context(Subscriber(url, options.fleet, with_handovers=True))
        say(f"Settling {scenario.devices:,} thermostats")
        # The session sends the scenario's commands itself, to log them among those that it hears.
        fleet = Fleet(numbered_by_sending(scenario, []), options.threads, baseline=True)
        recorder = Recorder(options.out, scenario)
        meter = None
        if topic := options.meter_topic:
            meter = stack.enter_context(Meter(url, options.fleet, topic, scenario.step_s, options.speed))
        inbox = Inbox(subscriber, Listener(options.fleet, modulus), scenario)
        session = Session(fleet, scenario.commands, inbox, recorder, options.speed, say, warn, meter)

        extras: dict[str, Callable[[], Any]] = {}
        if options.connections:
            extras["connections"] = stack.enter_context(
                Connections(url, options.fleet, options.connections)
            ).status
        if options.boards:
            from safepulse.live.boards import Boards

            extras["boards"] = stack.enter_context(Boards(options.boards, url, options.fleet, modulus)).status

        def send(command: Command) -> int:
            with Sender(url, options.fleet, private_key or Path()) as sender:
                sequence = sender.send(command.encode(), command.lead_s, command.life_s)
            if sender.warning:
                warn(sender.warning)
            return sequence

        def view() -> dict[str, Any]:
            return session.view | {name: status() for name, status in extras.items()}

        page = (
            None
            if options.port is None
            else stack.enter_context(dashboard(options.port, view, send if private_key else None))
        )
        stop = stack.enter_context(until_stopped())
        stack.enter_context(recorder)  # last, so that a start that fails leaves the folder alone
        if recorder.moved_to:
            say(f"Moved earlier results to {recorder.moved_to}")
        if options.connections:
            say(f"Opening {options.connections:,} connections to {subscriber.address}")
        if meter:
            say(f"Publishing the fleet's power in kW on {meter.topic}")
        if page:
            say(f"Dashboard: {page}")
        say(f"From another terminal: {_how_to_send(url, options, private_key)}")
        say(f"Running at {options.speed:g}× real time, into {options.out / 'power.csv'}. Ctrl-C stops it.")
        session.run(stop)
    replay = shlex.quote(str(options.out / "replay.toml"))
    say(f"Stopped. For a report: safepulse run {replay} --out out/replay")
