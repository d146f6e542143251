"""A live fleet's files, written as it runs so that little is lost however it ends."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from safepulse.results import files
from safepulse.results.earlier import earlier_results, move_aside
from safepulse.results.metrics import Floats
from safepulse.scenario.command import Command
from safepulse.scenario.files import to_toml
from safepulse.scenario.model import Plan, Scenario
from safepulse_broker import private_files
from safepulse_device.errors import InputError

_OWN_FILES = ("power.csv", "summary.json", "commands.toml", "replay.toml")


class Recorder:
    def __init__(self, out: Path, scenario: Scenario) -> None:
        self._out, self._scenario, self._steps = out, scenario, 0
        self._lock = FileLock(out / ".live.lock", timeout=0)
        self.moved_to: Path | None = None

    def __enter__(self) -> Self:
        self._out.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"{self._out}: another live fleet is writing there; give another --out"
            ) from None
        # A live run cannot be made again, so what an earlier one left is kept.
        in_the_way = [path for name in _OWN_FILES if (path := self._out / name).exists()]
        earlier = itertools.chain(in_the_way, *earlier_results(self._out).values())
        self.moved_to = move_aside(earlier, self._out)
        self._power = (self._out / "power.csv").open("ab", buffering=0)
        self.save_commands([])
        return self

    def __exit__(self, *_: object) -> None:
        self._power.close()
        self._lock.release()

    def append(self, power_w: NDArray[np.int64], baseline_kw: Floats) -> None:
        columns = files.power_columns(self._scenario, power_w.sum(axis=0) / 1000, baseline_kw, power_w / 1000)
        time_s = (self._steps + np.arange(len(baseline_kw))) * self._scenario.step_s
        text = ("" if self._steps else files.csv_header(columns)) + files.csv_rows(
            time_s, list(columns.values())
        )
        data = text.encode()  # whole rows in one unbuffered write
        if (written := self._power.write(data)) != len(data):
            self._power.truncate(self._power.tell() - written)
            raise OSError(f"{self._out / 'power.csv'}: the disk is full")
        self._steps += len(baseline_kw)

    def save_commands(self, commands: Sequence[Command]) -> None:
        plan = Plan.model_validate({"command": commands})
        private_files.replace(self._out / "commands.toml", to_toml(plan).encode())

    def so_far(self, commands: Sequence[Command]) -> Scenario:
        """The scenario that `run` takes to the same rows."""
        until_s = max(self._steps, 1) * self._scenario.step_s
        sent = [command for command in commands if command.sent_s < until_s]
        channel = self._scenario.channel
        if any(first.at_s > second.at_s for first, second in itertools.pairwise(sent)):
            channel = channel.model_copy(update={"numbered_by": "sending"})
        return self._scenario.replace(
            duration=f"{until_s}s",
            command=sent,
            channel=channel,
            outage=[outage for outage in self._scenario.outages if outage.at_s < until_s],
        )

    def save_replay(self, commands: Sequence[Command]) -> None:
        private_files.replace(self._out / "replay.toml", to_toml(self.so_far(commands)).encode())

    def save_summary(self, summary: dict[str, Any]) -> None:
        files.write_json(summary, self._out / "summary.json")
