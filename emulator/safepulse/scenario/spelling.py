"""One option has two spellings in a message: `home_by` for Python, and --home-by for the command line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from safepulse_device.errors import InputError

PLANNING = ("rebound", "prepare", "prepare_ceiling", "home_by", "at", "out", "prices", "steered")
FOLLOWING = ("capacity", "slack", "interval", "devices")
REHEARSING = (*PLANNING, "truth", "events", "other_load", "meter_interval", "meter_delay", "meter_noise")
ESTIMATING = (
    *("probe", "share", "mode", "like", "device_kw", "out"),
    *("meter", "meter_column", "meter_unit", "indoor_column", "outdoor_column", "weather", "weather_unit"),
)


def with_flags(text: str, keys: Iterable[str]) -> str:
    for key in keys:
        text = text.replace(f"`{key}`", f"--{key.replace('_', '-')}")
    return text


def with_keywords(text: str, keys: Sequence[str]) -> str:
    flags = "|".join(key.replace("_", "-") for key in keys)
    return re.sub(rf"(?<!\S)--({flags})(?![\w-])", lambda flag: f"`{flag[1].replace('-', '_')}`", text)


def all_with_keywords(lines: Iterable[str], keys: Sequence[str]) -> tuple[str, ...]:
    return tuple(with_keywords(line, keys) for line in lines)


@contextmanager
def errors_with_keywords(keys: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (with_keywords(str(error), keys),)
        raise
