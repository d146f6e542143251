"""`safepulse dispatch` and `safepulse status`."""

import json
import math
import time
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from safepulse.cli.console import print_data, print_table, say, until_stopped
from safepulse.cli.emulate import load
from safepulse.cli.live import check_speed
from safepulse.cli.options import DEFAULT_BROKER, DEFAULT_FLEET, BrokerUrl, Devices, Fleet, Slack, Threads
from safepulse.cli.planning import HomeBy, Prepare, PrepareCeiling, Rebound
from safepulse_device.errors import InputError

Key = Annotated[
    Path,
    typer.Option(
        metavar="KEYS", help="The operator's private.pem, or its folder. The journal is kept there."
    ),
]


def _text(metavar: str, meaning: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(metavar=metavar, help=meaning)
    return option


Levels = Annotated[
    str, _text("SHARES", "OpenADR: the sheds for simple levels 1, 2 and 3, in % of the baseline.")
]
PositiveSheds = Annotated[
    bool, typer.Option("--positive-sheds", help="OpenADR: a positive relative set point means less load.")
]


def _log(line: str) -> None:
    """Events and readings bring other people's text, which must not forge a line or steer the terminal."""
    plain = "".join(letter if letter.isprintable() else " " for letter in line)
    with suppress(OSError):  # a full disk or a closed pipe is no reason to abandon the fleet
        say(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {plain}")


def dispatch(
    key: Key,
    model: Annotated[
        Path | None,
        typer.Argument(metavar="[MODEL]", help="A scenario that describes the fleet, to plan with."),
    ] = None,
    target: Annotated[
        str | None, _text("TEXT", 'Plan and play this target, such as "20 MW less for 1h at 30min".')
    ] = None,
    plan: Annotated[Path | None, _text("FILE", "Play a plan that `safepulse plan` wrote.")] = None,
    signal_topic: Annotated[
        str | None, _text("TOPIC", "Follow the regulation signal on this MQTT topic: numbers from -1 to 1.")
    ] = None,
    openadr2: Annotated[str | None, _text("URL", "Follow the events of an OpenADR 2.0b server.")] = None,
    openadr3: Annotated[str | None, _text("URL", "Follow the events of an OpenADR 3.1 server.")] = None,
    wind_down: Annotated[
        bool, typer.Option("--wind-down", help="Gently end the plan that a dead dispatcher left.")
    ] = False,
    broker: BrokerUrl = DEFAULT_BROKER,
    fleet: Fleet = DEFAULT_FLEET,
    speed: Annotated[float, _text("N", "Run at N times real time, to match a live fleet.")] = 1,
    meter_topic: Annotated[
        str | None, _text("TOPIC", "Steer by the feeder's meter, whose readings are on this MQTT topic.")
    ] = None,
    meter_field: Annotated[
        str | None,
        _text("NAME", "If readings are JSON, the field that holds the power, such as ENERGY.Power."),
    ] = None,
    meter_unit: Annotated[str, _text("W|kW|MW|GW", "The unit of the meter's readings.")] = "kW",
    meter_delay: Annotated[str, _text("TIME", "How old a reading is when it arrives, such as 30s.")] = "0s",
    metrics_port: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=65_535, help="Serve Prometheus metrics on this TCP port of 127.0.0.1."
        ),
    ] = None,
    page_port: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=65_535, help="Serve a read-only page on this TCP port of 127.0.0.1."
        ),
    ] = None,
    rebound: Rebound = "5%",
    prepare: Prepare = "0s",
    prepare_ceiling: PrepareCeiling = None,
    home_by: HomeBy = None,
    capacity: Annotated[
        str | None,
        _text("POWER", "How much less load a signal of 1 asks for, such as 100MW or 2% of the baseline."),
    ] = None,
    signal_field: Annotated[
        str | None, _text("NAME", "If the signal is JSON, the field that holds it.")
    ] = None,
    slack: Slack = 0.08,
    levels: Levels = "5%,10%,15%",
    ven_name: Annotated[
        str, _text("NAME", "OpenADR: this client's name (2.0b), or its OAuth client id (3.1).")
    ] = "safepulse",
    program: Annotated[
        str | None, _text("NAME", "OpenADR: follow only this program or market context.")
    ] = None,
    ven_target: Annotated[
        list[str] | None,
        _text("NAME", "OpenADR: a group or resource that this fleet stands for; may be repeated."),
    ] = None,
    ven_certificate: Annotated[
        Path | None, _text("FILE", "OpenADR: a PEM file with this client's certificate and its key.")
    ] = None,
    vtn_ca: Annotated[
        Path | None, _text("FILE", "OpenADR: the authority that signed the server's certificate, in PEM.")
    ] = None,
    oauth_scope: Annotated[
        str | None, _text("TEXT", "OpenADR 3: the scope to ask for with the token, if the server needs one.")
    ] = None,
    token_url: Annotated[
        str | None, _text("URL", "OpenADR 3: where to get the token, if the server does not say.")
    ] = None,
    instruction: Annotated[
        list[str] | None,
        _text(
            "WORD=LEVEL", "OpenADR 3: the simple level that a dispatch instruction means; may be repeated."
        ),
    ] = None,
    positive_sheds: PositiveSheds = False,
    usual_price: Annotated[
        float | None, _text("N", "OpenADR: the price outside events, in their own currency and unit.")
    ] = None,
    poll: Annotated[str, _text("TIME", "OpenADR: how often to ask for events, such as 30s.")] = "5s",
    devices: Devices = None,
    threads: Threads = None,
) -> None:
    """Run the dispatcher: meet a target, play a plan, or follow a signal or OpenADR events."""
    from safepulse.dispatch import duties, events, meter, service
    from safepulse.dispatch.dispatcher import Dispatcher
    from safepulse.dispatch.forecaster import Forecaster
    from safepulse.dispatch.poller import Poller
    from safepulse.dispatch.regulating import Regulate
    from safepulse.dispatch.requests import parse_level_shares
    from safepulse.dispatch.targets import MeetTarget
    from safepulse.dispatch.wall_clock import ModelClock, check_schedules, zone_of
    from safepulse.live.dispatcher_page import dispatcher_page
    from safepulse.planning.request import WishTexts, parsed
    from safepulse.scenario.files import load_plan
    from safepulse.units import parse_duration_s
    from safepulse_broker.keys import load_private_key

    jobs = {"--target": target, "--plan": plan, "--signal-topic": signal_topic, "--openadr2": openadr2}
    jobs |= {"--openadr3": openadr3, "--wind-down": "yes" if wind_down else None}
    if len(given := [flag for flag, value in jobs.items() if value]) != 1:
        raise InputError(f"give exactly one of {', '.join(jobs)}")
    if not (model or plan or wind_down):
        raise InputError(f"{given[0]}: needs a MODEL, the scenario that describes the fleet")
    if bool(signal_topic) != bool(capacity):
        raise InputError(
            "--signal-topic and --capacity go together, as in --signal-topic grid/signal --capacity 2%"
        )
    if signal_topic and meter_topic:
        raise InputError("--meter-topic: only a plan is steered, and a signal has none; leave it out")
    if meter_topic is None and (meter_field or meter_unit != "kW" or meter_delay != "0s"):
        raise InputError("--meter-field, --meter-unit and --meter-delay need --meter-topic")
    if usual_price is not None and not 0 < usual_price < math.inf:
        raise InputError("--usual-price: must be above 0, as in --usual-price 0.12")
    check_speed(speed)
    load_private_key(key)  # before a journal is made beside a key that is not there
    scenario = load(model, devices, None) if model else None
    channel = None
    if meter_topic is not None:
        topic, delay_s = (
            meter.check_topic("--meter-topic", meter_topic),
            parsed("--meter-delay", parse_duration_s, meter_delay),
        )
        channel = meter.Channel("meter", topic, meter_field, meter.kilowatts_in(meter_unit), delay_s / speed)

    def duty_for(dispatcher: Dispatcher, stack: ExitStack) -> duties.Duty:
        if plan:
            return duties.PlayPlan(dispatcher, load_plan(plan), str(plan), wait_s=1)
        if wind_down or not scenario:
            return duties.WindDown(dispatcher)
        if speed == 1:
            check_schedules(scenario, str(model))
        clock, wishes = (
            ModelClock(scenario, speed, time.time(), zone_of(scenario)),
            WishTexts(rebound, prepare, prepare_ceiling, home_by),
        )
        forecaster = stack.enter_context(Forecaster(clock, wishes, threads, bool(channel)))
        if target:
            return MeetTarget(dispatcher, forecaster, target)
        if speed == 1 and not (scenario.is_steady or scenario.clock):
            raise InputError(
                f'{model}: its load varies, but it has no clock; add one, as in start = "07-15 00:00"'
            )
        if signal_topic and capacity:
            signal = meter.Channel(
                "signal", meter.check_topic("--signal-topic", signal_topic), signal_field, largest=1
            )
            feed = stack.enter_context(meter.Feed(broker, fleet, signal, _log))
            return Regulate(dispatcher, forecaster, feed, capacity, slack)
        from safepulse.dispatch.openadr import Account, Host, heats, open_source, parse_instructions

        shares, every_s = parse_level_shares(levels), max(parsed("--poll", parse_duration_s, poll), 1)
        account = Account(
            *(ven_name, program, tuple(ven_target or ()), ven_certificate, vtn_ca, positive_sheds),
            *(oauth_scope, token_url, parse_instructions(instruction or ()), heats(scenario), usual_price),
        )
        host = Host(dispatcher.readings_between, Path(f"{dispatcher.journal.path}.reports"), _log)
        source = open_source("2.0b" if openadr2 else "3.1", openadr2 or openadr3 or "", account, host=host)
        return events.FollowEvents(
            dispatcher, forecaster, stack.enter_context(Poller(source, every_s, _log)), shares
        )

    page = None if page_port is None else partial(dispatcher_page, page_port)
    options = service.Options(broker, fleet, key, speed, channel, metrics_port, page)
    with until_stopped() as stop:
        service.serve(options, duty_for, stop, _log)


def status(
    key: Key,
    fleet: Fleet = DEFAULT_FLEET,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Show what the dispatcher is doing, or where it left off."""
    from safepulse.dispatch.monitoring import describe_status, read_status
    from safepulse_broker.keys import journal_path, load_private_key
    from safepulse_device.frame import fleet_field

    load_private_key(key)
    fleet_field(fleet)
    found = read_status(journal_path(key, fleet), time.time())
    if as_json:
        print_data(json.dumps(found))
    else:
        print_table(("Fleet", fleet), describe_status(found, time.time()), is_text=True)


COMMANDS = (dispatch, status)
