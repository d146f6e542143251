"""The operator's commands: broker, keys, send and listen."""

import math
import shlex
from pathlib import Path
from typing import Annotated

import typer

from safepulse.cli.console import note, say, until_stopped, warn
from safepulse.cli.options import DEFAULT_BROKER, DEFAULT_FLEET, BrokerUrl, Fleet
from safepulse_device.errors import InputError

keys_app = typer.Typer(help="Create, show and rotate the operator's key.", no_args_is_help=True)
KeyFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of private.pem and public.pem.")]
_LOOPBACK_NAMES = ["localhost", "127.0.0.1"]


def broker(
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=65_535, help="The TCP port; 1883 by default, or 8883 for Mosquitto."
        ),
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The network address to listen on.")
    ] = "127.0.0.1",
    mosquitto: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Run no broker, but write a Mosquitto configuration with TLS and passwords here.",
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST",
            help="A name by which boards will reach Mosquitto, for its certificate; may be repeated.",
        ),
    ] = None,
    fleet: Fleet = DEFAULT_FLEET,
) -> None:
    """Run an MQTT broker for trials, or configure Mosquitto for real use."""
    if mosquitto:
        from safepulse_broker.address import PASSWORD_VARIABLE
        from safepulse_broker.mosquitto import write_configuration

        names = list(dict.fromkeys([*(name or []), *([] if host == "0.0.0.0" else [host]), *_LOOPBACK_NAMES]))
        if host == "0.0.0.0" and not name:
            raise InputError(
                "--host 0.0.0.0: add --name HOST, or no other machine could check the certificate"
            )
        write_configuration(mosquitto, fleet, host, port or 8883, names)
        url = f"mqtts://operator@{names[0]}:{port or 8883}?ca={mosquitto / 'ca.pem'}"
        say(f"Wrote {mosquitto}. Start the broker, and send through it, with:")
        say("  mosquitto -c " + shlex.quote(str(mosquitto / "mosquitto.conf")))
        say(f"  export {PASSWORD_VARIABLE}=$(cat {shlex.quote(str(mosquitto / 'operator.password'))})")
        say(f"  safepulse send sp1 --direction down --fleet {fleet} --key KEYS --broker {shlex.quote(url)}")
        say("Boards log in as thermostat, with thermostat.password and ca.pem.")
        return
    from safepulse_broker.embedded import embedded_broker

    with until_stopped() as stop, embedded_broker(1883 if port is None else port, host) as url:
        if host not in _LOOPBACK_NAMES:
            warn("this broker has no TLS and no passwords; see --mosquitto")
        say(f"Listening on {url}. Ctrl-C stops it.")
        stop.wait()


@keys_app.command()
def new(folder: KeyFolder) -> None:
    """Create a key. An existing one is never overwritten."""
    from safepulse_broker.keys import create_key_folder

    key = create_key_folder(folder)
    say(f"Wrote key {key.id.hex()}: keep {folder / 'private.pem'} secret, and flash {folder / 'public.pem'}.")


@keys_app.command()
def show(
    path: Annotated[Path, typer.Argument(metavar="DIR|FILE", help="A key's folder, or either file.")],
) -> None:
    """Print a key's id, as frames and boards show it, and its fingerprint."""
    import hashlib

    from safepulse_broker import keys
    from safepulse_device.signature import key_id

    is_private = not path.is_dir() and b"PRIVATE KEY-----" in keys.read_pem(path)
    modulus = keys.load_private_key(path).modulus if is_private else keys.load_public_modulus(path)
    say(
        f"key {key_id(modulus).hex()}, RSA-2048, SHA-256 of its modulus {hashlib.sha256(modulus).hexdigest()}"
    )


@keys_app.command()
def rotate(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="The folder of the key in use.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The folder for the new key.")],
    broker: BrokerUrl = DEFAULT_BROKER,
    fleet: Fleet = DEFAULT_FLEET,
) -> None:
    """Create a new key, and hand the fleet over to it. Boards that are away follow when they return."""
    from safepulse_broker import keys, private_files, rotation

    if private_files.has_content(new / keys.PRIVATE_FILE):
        say(f"Using the key that is in {new} already.")
    key = rotation.rotate(old, new, broker, fleet)
    say(f"Fleet {fleet} is handed over to key {key.id.hex()}. From now on, send with --key {new}.")


def send(
    protocol: Annotated[
        str | None,
        typer.Argument(
            metavar="PROTOCOL", help="sp1, sp2, sp3, hybrid, ramp or cancel. Leave it out with --plan."
        ),
    ] = None,
    direction: Annotated[
        str | None, typer.Option(metavar="down|up", help="Whether the fleet should draw less power or more.")
    ] = None,
    width: Annotated[
        str | None, typer.Option(metavar="TIME", help="For sp3: how long the pulse lasts, such as 3min.")
    ] = None,
    shift_c: Annotated[
        float | None,
        typer.Option(
            "--shift-c",
            "--shift",
            metavar="C",
            help="For sp2, hybrid and ramp: how far the band moves, in °C.",
        ),
    ] = None,
    sp1_share: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="For hybrid: the share of homes that run SP-1, from 0 to 1."),
    ] = None,
    hold: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="For sp2, hybrid and ramp: how long the band stays moved; 4h by default."
        ),
    ] = None,
    within: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="For ramp: the time within which every band moves, such as 15min. Needs firmware 2.",
        ),
    ] = None,
    scatter: Annotated[
        bool,
        typer.Option(
            "--scatter", help="For sp3: spread the homes around their cycles afterwards. Needs firmware 2."
        ),
    ] = False,
    cohort: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH",
            help="The slice of the fleet to address, in shares from 0 to 1: 0 0.5 is half. All by default.",
        ),
    ] = None,
    lead: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Start this long after sending, such as 10min; 0s by default."),
    ] = None,
    life: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="How long after its start a board may still obey it; 2min by default."
        ),
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play a whole plan, or resume it after a crash.")
    ] = None,
    speed: Annotated[
        float,
        typer.Option(metavar="N", min=0.001, help="Play the plan at N times real time, for a live fleet."),
    ] = 1,
    broker: BrokerUrl = DEFAULT_BROKER,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The operator's private.pem, or its folder.")
    ] = None,
    fleet: Fleet = DEFAULT_FLEET,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check and print, but send nothing.")] = False,
) -> None:
    """Sign a command and broadcast it, or play a whole plan."""
    from safepulse.scenario.command import Command
    from safepulse.scenario.files import load_plan
    from safepulse.units import format_duration
    from safepulse_broker.sender import Sender

    flags = {"direction": direction, "width": width, "shift_c": shift_c, "sp1_share": sp1_share, "hold": hold}
    flags |= {"protocol": protocol, "lead": lead, "life": life, "within": within, "scatter": scatter or None}
    keys = {name: value for name, value in {**flags, "cohort": cohort}.items() if value is not None}
    if bool(plan) == bool(keys):
        raise InputError(
            "give either a protocol, as in `send sp3 --direction down --width 3min`, or --plan FILE"
        )
    if not math.isfinite(speed):
        raise InputError(f"--speed: must be a finite number, found {speed}")
    loaded = load_plan(plan) if plan else None
    commands = loaded.commands if loaded else (Command.checked({"at": "0s", **keys}, "send"),)
    if key is None and not dry_run:
        raise InputError("--key: give the operator's private.pem; `safepulse keys new DIR` makes one")
    if any(command.is_naive for command in commands):
        warn("only an emulated fleet obeys a naive control; boards refuse it")

    def words(command: Command) -> str:
        return (f"at {format_duration(command.at_s)}: " if plan else "") + command.describe()

    sender = Sender(broker, fleet, key) if key else None
    if dry_run or not (sender and key):
        say(*(f"Would send {words(command)}" for command in commands))
        return
    if plan and loaded:
        from safepulse.dispatch.service import Options, play_to_the_end

        with until_stopped() as stop:
            play_to_the_end(Options(broker, fleet, key, speed), loaded, str(plan), stop, say)
        return
    from safepulse.dispatch.singles import send_single

    (command,) = commands
    with sender:
        sequence = send_single(sender, command, key, fleet, speed, warn)
    say(f"Sent {words(command)}; the broker passed on frame {sequence}")
    if sender.warning:
        warn(sender.warning)


def listen(
    broker: BrokerUrl = DEFAULT_BROKER,
    public_key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The operator's public.pem, to say whether a board would accept each frame."
        ),
    ] = None,
    fleet: Fleet = DEFAULT_FLEET,
    count: Annotated[int | None, typer.Option(metavar="N", min=1, help="Stop after N frames.")] = None,
) -> None:
    """Print each frame that is broadcast to a fleet, in words."""
    from safepulse.live.frame_words import describe_frame
    from safepulse_broker.keys import load_public_modulus
    from safepulse_broker.listener import Listener
    from safepulse_broker.subscriber import Subscriber

    listener = Listener(fleet, load_public_modulus(public_key)) if public_key else None
    with until_stopped() as stop, Subscriber(broker, fleet, with_handovers=True) as subscriber:
        note(f"Listening to {subscriber.topic} at {subscriber.address}")
        heard, was_ready = 0, True
        while heard != count and not stop.is_set():
            if subscriber.is_ready != was_ready:
                was_ready = not was_ready
                warn("the broker is back" if was_ready else "the broker is lost; trying again")
            if (data := subscriber.receive(0.1)) is not None:
                say(f"{(listener and listener.judge(data)) or 'unchecked'}: {describe_frame(data)}")
                heard += 1


COMMANDS = (send, listen, broker)
