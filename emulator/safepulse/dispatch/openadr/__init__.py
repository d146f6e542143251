"""OpenADR 2.0b and 3.1. The grid operator's server is a VTN, and we are its client, a VEN."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

from safepulse.dispatch.requests import RequestSource
from safepulse.scenario.model import Scenario
from safepulse_device.errors import InputError

SECRET_VARIABLE = "SAFEPULSE_OPENADR_SECRET"
_PACKAGES = {"2.0b": ("httpx", "openleadr"), "3.1": ("httpx",)}

# Only the command line prints, and a user can do nothing about what these libraries warn of.
logging.getLogger("openleadr").addHandler(logging.NullHandler())
warnings.filterwarnings("ignore", module="signxml|openleadr")


@dataclass(frozen=True)
class Account:
    """What the VTN's operator agrees with us. The secret is not here, so that it is never printed."""

    name: str = "safepulse"  # 2.0b's VEN name, or 3.1's OAuth client id
    program: str | None = None  # 2.0b's market context, or the name or id of a 3.1 program
    targets: tuple[str, ...] = ()  # the groups or resources that this fleet stands for
    certificate: Path | None = None  # PEM, with its private key
    ca_file: Path | None = None
    positive_sheds: bool = False  # some programs count a reduction as positive
    scope: str | None = None  # OAuth's
    token_url: str | None = None  # if the VTN does not name it
    instructions: Mapping[str, int] = field(default_factory=dict)  # a program's own words, as simple levels
    heats: bool | None = None  # whether a warmer set point takes more power; None for a mixed fleet
    usual_price: float | None = None  # outside events, in the unit of their prices


@dataclass(frozen=True)
class Host:
    """What the dispatcher lends to a VEN."""

    # The meter's times and kilowatts between two Unix times. It is called from another thread.
    readings: Callable[[float, float], Sequence[tuple[float, float]]] | None = None
    memory_path: Path | None = None
    say: Callable[[str], None] = logging.getLogger(__name__).info


def heats(model: Scenario) -> bool | None:
    modes = {group.mode for group in model.groups}
    return "heat" in modes if len(modes) == 1 else None


def parse_instructions(texts: Iterable[str]) -> dict[str, int]:
    levels = {}
    for text in texts:
        word, _, level = text.rpartition("=")
        if not word or level not in ("0", "1", "2", "3"):
            raise InputError(f"--instruction {text!r}: give a word and a level from 0 to 3, as in shed=2")
        levels[word] = int(level)
    return levels


def check_installed(version: str) -> None:
    if version not in _PACKAGES:
        raise InputError(f"OpenADR {version!r} is not a version that we speak; give 2.0b or 3.1")
    for package in _PACKAGES[version]:
        if not find_spec(package):
            raise InputError(f"OpenADR {version} needs {package}; install it with: pip install '.[openadr]'")


def open_source(
    version: str,
    url: str,
    account: Account | None = None,
    clock: Callable[[], float] = time.time,
    host: Host | None = None,
) -> RequestSource:
    """`version` is "2.0b" or "3.1". Nothing is sent before the first poll, so the VTN may be away."""
    check_installed(version)
    if version == "2.0b":
        from safepulse.dispatch.openadr.client2 import Client2

        return Client2(url, account or Account(), clock, host or Host())
    from safepulse.dispatch.openadr.client3 import Client3

    return Client3(url, account or Account(), clock, host or Host())
