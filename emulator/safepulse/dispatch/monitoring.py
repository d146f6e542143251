"""What an operator can see of the dispatcher: its status, and Prometheus metrics. Nothing is about a home."""

import json
import os
import socket
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from safepulse.dispatch.journal import Journal
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.records import UNSENT, Fate, Stage, spell_counts
from safepulse.dispatch.wall_clock import spell_moment
from safepulse.units import format_duration, format_power
from safepulse_device.errors import InputError, SafepulseError

View = dict[str, Any]
_VERSION = 1
_TROUBLES = ("Shortfall", "shortfall"), ("Broker", "broker_trouble"), ("OpenADR", "server_trouble")
_STALLED_S = 30
_SILENT_S = 20 * 60  # of the fleet's time: some meters are read only every quarter of an hour


class _Figures(Collector):
    def __init__(self, view: Callable[[], View]) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        view = self._view()
        meter = view.get("meter", {})
        is_server_up = not view["server_trouble"] if "server_trouble" in view else None
        for name, meaning, value, scale in (
            ("tick_timestamp_seconds", "When the loop last ran", view["looked_unix_s"], 1),
            ("next_command_timestamp_seconds", "When the next command starts", view["next_unix_s"], 1),
            ("sending_fails", "1 if the last send failed", bool(view["broker_trouble"]), 1),
            (
                "steering",
                "1 by the meter, 0 by the plan",
                view["steering"] and view["steering"] == "steering",
                1,
            ),
            ("out_of_reserve", "1 once steering has run out of reserve", view["is_out_of_reserve"], 1),
            ("falls_short", "1 while a promise is expected to be missed", bool(view["shortfall"]), 1),
            ("error_watts", "The meter's departure from the plan", view["error_kw"], 1000),
            ("meter_watts", "The newest reading", meter.get("power_kw"), 1000),
            ("meter_timestamp_seconds", "The time of the newest reading", meter.get("at_unix_s"), 1),
            ("regulation_watts", "The change that the signal asks for", view.get("wanted_kw"), 1000),
            ("openadr_up", "1 if the last poll succeeded", is_server_up, 1),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"safepulse_{name}", meaning, value * scale)
        stages = {state: state == view["state"] for state in ("idle", *map(str, Stage))}
        messages = {kind: meter[kind] for kind in ("readings", "ignored") if meter}
        for kind, name, meaning, label, values in (
            (GaugeMetricFamily, "state", "1 for the latest plan's stage", "state", stages),
            (GaugeMetricFamily, "commands", "Of the latest plan", "fate", view["commands"]),
            (CounterMetricFamily, "meter_messages", "Heard on the meter's topic", "kind", messages),
            (CounterMetricFamily, "events", "Answers to OpenADR events", "answer", view.get("events", {})),
        ):
            family = kind(f"safepulse_{name}", meaning, labels=[label])
            for key, count in values.items():
                family.add_metric([key], count)
            yield family


@contextmanager
def metrics(port: int, view: Callable[[], View]) -> Iterator[str]:
    """Serves them on loopback, and yields their address."""
    registry = CollectorRegistry()
    registry.register(_Figures(view))
    try:
        server, _ = start_http_server(port, "127.0.0.1", registry)
    except OSError as error:
        raise InputError(
            f"--metrics-port: cannot listen on {port} ({error.strerror}); give another"
        ) from None
    with server:
        try:
            yield f"http://127.0.0.1:{server.server_port}/metrics"
        finally:
            server.shutdown()


def _notice_path(journal_path: Path) -> Path:
    return journal_path.with_name(f"{journal_path.name}.status")


def _tell_systemd(message: bytes) -> None:
    """Its watchdog restarts a service whose loop has stalled."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.sendto(message, socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


@contextmanager
def noticeboard(journal_path: Path) -> Iterator[Callable[[View], None]]:
    """For what `status` cannot learn from the journal, such as the meter. It lasts as long as the service."""
    path = _notice_path(journal_path)
    draft = path.with_suffix(".draft")

    def post(view: View) -> None:
        with suppress(OSError):  # no reason to stop dispatching
            draft.write_text(json.dumps({"version": _VERSION, **view}))
            draft.replace(path)
        _tell_systemd(b"READY=1\nWATCHDOG=1")

    try:
        yield post
    finally:
        path.unlink(missing_ok=True)


def read_status(journal_path: Path, now_unix_s: float) -> View:
    """From a copy of the journal, which a running player keeps locked."""
    status: View = {"is_running": False, "state": "idle"}
    if not journal_path.exists():
        return status
    try:
        with FileLock(f"{journal_path}.lock", timeout=0):
            _notice_path(journal_path).unlink(missing_ok=True)  # a killed service's
    except Timeout:
        status["is_running"] = True
        with suppress(OSError, ValueError):
            status |= json.loads(_notice_path(journal_path).read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        copy_path = Path(folder) / journal_path.name
        try:
            with (
                closing(sqlite3.connect(journal_path)) as source,
                closing(sqlite3.connect(copy_path)) as copy,
            ):
                source.backup(copy)
        except sqlite3.Error as error:
            raise SafepulseError(f"{journal_path}: cannot be read as a journal ({error})") from None
        with Journal(copy_path) as journal:
            if play := journal.last_play:
                status |= {
                    "state": str(play.stage),
                    "name": play.name,
                    "zero_unix_s": play.zero_unix_s,
                    "commands": journal.counts(play),
                    "next_unix_s": min(
                        (each.start_unix_s for each in journal.entries(*UNSENT)), default=None
                    ),
                    "rested_unix_s": Ledger.read(journal, now_unix_s).out.rested_unix_s,
                }
    return status


def describe_status(status: View, now_unix_s: float) -> Iterator[tuple[str, str]]:
    def ago(unix_s: float) -> str:
        return f"{format_duration(max(round(now_unix_s - unix_s), 0))} ago"

    if not status["is_running"]:
        yield (
            "Dispatcher",
            "not running" + "; start it again to resume the plan" * bool(status.get("next_unix_s")),
        )
    elif now_unix_s - status.get("looked_unix_s", now_unix_s) > _STALLED_S:
        yield "Dispatcher", f"stalled; its loop last ran {ago(status['looked_unix_s'])}"
    else:
        yield "Dispatcher", ", ".join(filter(None, ("running", status.get("doing"))))
    if status["state"] == "idle":
        yield "Plan", "none has been played"
    else:
        if "wanted_kw" not in status:  # a signal has no plan
            yield "Plan", f"{status['name'] or 'unnamed'}: {status['state']}"
        yield "Commands", spell_counts(status["commands"])
    for label, key in (("Next command", "next_unix_s"), ("Cohorts rested by", "rested_unix_s")):
        if status.get(key):
            yield label, spell_moment(status[key])
    if meter := status.get("meter"):
        power_kw = meter["power_kw"]
        newest = (
            "no reading yet"
            if power_kw is None
            else f"{format_power(power_kw, power_kw)}, {ago(meter['at_unix_s'])}"
        )
        yield "Meter", newest + f"; {meter['ignored']:,} messages ignored" * bool(meter["ignored"])
    for label, key in (("Error", "error_kw"), ("Signal asks for", "wanted_kw")):
        if status.get(key) is not None:
            yield label, format_power(status[key], abs(status[key]))
    if status.get("is_out_of_reserve"):
        yield "Reserve", "spent; the fleet gives as much as it can"
    for label, key in (("Steering", "steering"), *_TROUBLES):
        if status.get(key):
            yield label, "by the meter" if status[key] == "steering" else status[key]


def troubles(status: View, now_unix_s: float, speed: float) -> Iterator[tuple[str, str]]:
    """Those lines of a running service's status that need the operator."""
    meter = status.get("meter")
    is_wrong = {
        "Dispatcher": now_unix_s - status["looked_unix_s"] > _STALLED_S,
        "Commands": status["commands"][Fate.SKIPPED] or status["commands"][Fate.UNCONFIRMED],
        "Meter": meter and now_unix_s - (meter["at_unix_s"] or 0) > max(_SILENT_S / speed, _STALLED_S),
        "Steering": status["steering"] != "steering",
        "Reserve": True,
    } | {label: True for label, _ in _TROUBLES}
    return (row for row in describe_status(status, now_unix_s) if is_wrong.get(row[0]))
