"""Runs cases on a board, and gets over a reset in the middle of one."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from safepulse_device.errors import SafepulseError
from safepulse_device.state import LATEST_FIRMWARE
from safepulse_hardware.hil.bench import Bench, Failure, Signer, Trace
from safepulse_hardware.hil.script import Case
from safepulse_hardware.link import Link, NoReply, Refusal

VIRTUAL = "virtual"
_MOST_RESETS = 2
_STEPS_AFTER = 12  # so that the plot shows what came of the last action
_AFTER_A_RESET = "not in hil mode"


@dataclass(frozen=True)
class Verdict:
    name: str
    failure: str | None
    resets: int
    trace: Trace
    is_skipped: bool = False


@contextmanager
def board_under_test(port: str) -> Iterator[Link]:
    """Gives the board back to its owner on the way out."""
    with ExitStack() as stack:
        if port == VIRTUAL:
            from safepulse_hardware.virtual import VirtualBoard, install_firmware

            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            install_firmware(folder, {"equipment": "cool"})
            port = stack.enter_context(VirtualBoard(folder)).port
        link = stack.enter_context(Link(port))
        link.hello()
        answers = True
        try:
            yield link
        except NoReply:
            answers = False  # a board leaves the mode by itself
            raise
        finally:
            if answers:
                with suppress(SafepulseError):
                    link.ask("hil end")


def _firmware_of(link: Link) -> int:
    """The major number of the board's version."""
    version = str(link.hello().get("firmware"))
    known = {str(number): number for number in range(1, LATEST_FIRMWARE + 1)}
    if (firmware := known.get(version.partition(".")[0])) is None:
        raise SafepulseError(
            f"{link.port}: the board's firmware, {version[:20]!r}, is unknown; "
            "upgrade safepulse or flash it again"
        )
    return firmware


def run_case(link: Link, signer: Signer, case: Case, real_relay: bool = False) -> Verdict:
    firmware = _firmware_of(link)
    if firmware < case.firmware:
        return Verdict(case.name, None, 0, Trace(), True)
    for resets in range(_MOST_RESETS + 1):
        bench = Bench(link, signer, case.equipment, case.settings, firmware)
        try:
            bench.begin(real_relay)
            case.script(bench)
            for _ in range(_STEPS_AFTER):
                bench.step()
        except (Failure, Refusal) as error:
            cause = error.reason if isinstance(error, Refusal) else str(error)
            if cause == _AFTER_A_RESET:
                continue
            return Verdict(case.name, f"at {bench.time_s} s: {cause}", resets, bench.trace)
        return Verdict(case.name, None, resets, bench.trace)
    raise SafepulseError(
        f"{link.port}: the board reset {_MOST_RESETS + 1} times in the case {case.name!r}; "
        "check its power supply and cable"
    )
