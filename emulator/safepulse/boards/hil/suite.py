"""Runs a test on a board, and gets over a reset in the middle of it."""

from collections.abc import Callable
from dataclasses import dataclass

from safepulse.boards.board import Board, LostTest
from safepulse.boards.hil.bench import Bench, Failure, Trace
from safepulse.boards.hil.script import Case
from safepulse_device.errors import InputError, SafepulseError

_MOST_RESETS = 2
_STEPS_AFTER = 12  # so that the plot shows what came of the last action


@dataclass(frozen=True)
class Verdict:
    name: str
    failure: str | None
    resets: int
    trace: Trace
    is_skipped: bool = False


def judge(board: Board, name: str, test: Callable[[Trace], None]) -> Verdict:
    """`test` fills the trace, and raises Failure."""
    for resets in range(_MOST_RESETS + 1):
        try:
            test(trace := Trace())
        except LostTest:
            continue
        except (Failure, InputError) as error:  # the second is a request that the board turned down
            return Verdict(name, f"at {board.time_s} s: {error}", resets, trace)
        return Verdict(name, None, resets, trace)
    raise SafepulseError(
        f"{board.port}: the board reset {_MOST_RESETS + 1} times in the case {name!r}; "
        "check its power supply and cable"
    )


def run_case(board: Board, case: Case, real_relay: bool = False) -> Verdict:
    def test(trace: Trace) -> None:
        bench = Bench(board, trace, case.equipment, case.settings)
        bench.begin(real_relay)
        case.script(bench)
        for _ in range(_STEPS_AFTER):
            bench.step()

    if board.firmware < case.firmware:
        return Verdict(case.name, None, 0, Trace(), True)
    return judge(board, case.name, test)
