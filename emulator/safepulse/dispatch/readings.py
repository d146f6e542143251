"""The meter's recent past. Steering learns the baseline before a shed, so a restart must not lose that."""

import json
import math
from collections import deque
from contextlib import suppress
from pathlib import Path

from safepulse.dispatch.history import History
from safepulse.dispatch.meter import Channel
from safepulse_device.controller import DAY_S

_VERSION = 1
_APART_S = 5  # of the fleet's time
_KEPT = DAY_S // _APART_S


class Readings:
    """In a file of JSON lines. If that is damaged or the disk is full, steering only knows less."""

    def __init__(self, path: Path | None = None, channel: Channel | None = None, speed: float = 1) -> None:
        self._path, self._apart_s = path, _APART_S / speed
        source = {"topic": channel.topic, "field": channel.field, "scale": channel.scale} if channel else {}
        self._heading = json.dumps({"version": _VERSION, **source})
        self._kept: deque[tuple[float, float]] = deque(maxlen=_KEPT)
        self._lines = math.inf  # so that the first reading writes the file afresh
        with suppress(OSError, ValueError, TypeError):
            heading, *lines = (path.read_text() if path else "").split("\n")
            for line in lines if heading == self._heading else ():  # another meter's are of no use
                at_unix_s, power_kw = json.loads(line)
                self._kept.append((float(at_unix_s), float(power_kw)))
        meter = "/".join(str(part) for part in source.values() if part)
        self.history = History(path and Path(f"{path}.csv"), meter, speed)
        for reading in self._kept:  # a restart cut its last five minutes short
            with suppress(ValueError, OverflowError):
                self.history.keep(*reading)

    def between(self, from_unix_s: float, until_unix_s: float) -> list[tuple[float, float]]:
        """Any thread may ask, since copying a deque is one step."""
        return [each for each in self._kept.copy() if from_unix_s <= each[0] <= until_unix_s]

    def keep(self, at_unix_s: float, power_kw: float) -> None:
        if self._kept and 0 <= at_unix_s - self._kept[-1][0] < self._apart_s:
            return
        self._kept.append((round(at_unix_s, 3), power_kw))
        self.history.keep(at_unix_s, power_kw)
        if self._path is None:
            return
        lines, self._lines = self._lines, math.inf
        with suppress(OSError):
            if lines < 2 * _KEPT:
                with self._path.open("a") as file:
                    file.write(json.dumps(self._kept[-1]) + "\n")
                self._lines = lines + 1
            else:
                self._path.write_text("\n".join([self._heading, *map(json.dumps, self._kept), ""]))
                self._lines = len(self._kept)
