"""What a check has seen of a board, and the lines that it makes of that."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from safepulse_device.memory import SHORTAGE

SEND_REPORT = "Send the report with a bug report."
_FIRST_WITH_FACTS = (3, 0)


class Verdict(StrEnum):
    OK = "ok"
    FAILED = "FAILED"
    UNUSED = "not set"
    UNTRIED = "not tried"


@dataclass(frozen=True)
class Line:
    name: str
    verdict: Verdict
    text: str
    mend: str | None = None
    is_settled: bool = True  # False while waiting may still change it

    @property
    def has_failed(self) -> bool:
        return self.verdict is Verdict.FAILED


def passed(name: str, text: str) -> Line:
    return Line(name, Verdict.OK, text)


def failed(name: str, text: str, mend: str, is_settled: bool = True) -> Line:
    return Line(name, Verdict.FAILED, text, mend, is_settled)


def unused(name: str, key: str) -> Line:
    return Line(name, Verdict.UNUSED, f"The settings have no {key}.")


def untried(name: str, needed: str) -> Line:
    return Line(name, Verdict.UNTRIED, f"It needs {needed}.")


@dataclass
class Seen:
    """The latest reply to each request, or nothing. `hello` holds private numbers."""

    hello: dict[str, Any] = field(default_factory=dict)
    status: dict[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    console: list[str] = field(default_factory=list)  # only lines that cannot hold a secret
    was_at_prompt: bool = False
    has_restarted: bool = False  # by itself, after it had answered
    trouble: str | None = None  # why the conversation ended early

    @property
    def settings(self) -> dict[str, Any]:
        return self.hello.get("settings") or {}

    @property
    def network(self) -> dict[str, Any]:
        return self.status.get("network") or {}

    @property
    def errors(self) -> dict[str, str]:
        return self.network.get("errors") or {}

    @property
    def uptime_s(self) -> int:
        return int(self.status.get("uptime_s", 0))

    @property
    def is_old(self) -> bool:
        numbers = str(self.hello.get("firmware")).split(".")[:2]
        return all(map(str.isdigit, numbers)) and tuple(map(int, numbers)) < _FIRST_WITH_FACTS

    @property
    def has_memory_error(self) -> bool:
        is_printed = any(line.startswith(("MemoryError", SHORTAGE)) for line in self.console)
        return is_printed or self.network.get("last_exception") == "MemoryError"

    def has_printed(self, *starts: str) -> bool:
        return any(line.startswith(starts) for line in self.console)
