"""The hardware-in-the-loop suite. `pytest tests/hardware/test_hil.py --port PORT` runs it on a real board."""

import itertools
import json
import random

import pytest

from safepulse import Board
from safepulse.boards.board import VIRTUAL
from safepulse.boards.hil.cases import CASES
from safepulse.boards.hil.suite import run_case
from safepulse_device.errors import SafepulseError
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.firmware import alter_device
from support.fleets import cli_here
from support.serial_line import Cable
from support.tools import find_tool

CANCEL = next(case for case in CASES if case.name == "cancel")


@pytest.fixture(scope="module")
def tested(request):
    port = request.config.getoption("--port")
    if port == VIRTUAL:
        find_tool("micropython")
    elif hasattr(request.config, "workerinput"):
        pytest.fail("workers cannot share one board; add -n 0")
    with Board(port) as tested:
        yield tested


@pytest.fixture
def folder(tmp_path):
    find_tool("micropython")
    (tmp_path / "flash").mkdir()
    install_firmware(tmp_path / "flash", {"equipment": "cool", "min_off_s": 0, "min_on_s": 0})
    return tmp_path / "flash"


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_case(tested, case):
    verdict = run_case(tested, case)
    if verdict.is_skipped:
        pytest.skip(verdict.name)
    assert verdict.failure is None


def test_a_board_with_firmware_1_is_held_to_its_own_rules_and_skips_the_rest(folder):
    older = {
        "firmware": ('VERSION = "', 'VERSION = "1.'),
        "state": ("LATEST_FIRMWARE = const(3)", "LATEST_FIRMWARE = const(1)"),
        "scratch": ("_UNNAMED_FIRMWARE = const(2)", "_UNNAMED_FIRMWARE = const(1)"),
    }
    alter_device(folder, **older)
    cases = [case for case in CASES if case.name in ("reboot", "scattering after a boot")]
    with VirtualBoard(folder) as board, Board(board.port) as tested:
        verdicts = [run_case(tested, case) for case in cases]
    assert [(verdict.name, verdict.failure, verdict.is_skipped) for verdict in verdicts] == [
        ("scattering after a boot", None, True),
        ("reboot", None, False),
    ]


def test_a_board_with_an_altered_controller_fails(folder, tmp_path, monkeypatch, capsys):
    alter_device(folder, controller=(">= state[EVENTS_PER_DAY]", "> state[EVENTS_PER_DAY]"))
    cases = [case for case in CASES if case.name in ("cancel", "daily cap")]
    monkeypatch.setattr("safepulse.boards.hil.cases.CASES", cases)
    with VirtualBoard(folder) as board, pytest.raises(SafepulseError, match="1 cases failed") as failure:
        cli_here("hil", "--port", board.port, "--out", tmp_path / "out")
    assert failure.type is SafepulseError  # exit status 1, not bad input's 2
    summary = json.loads((tmp_path / "out/hil.json").read_text())
    assert [case["name"] for case in summary["cases"] if case["failure"]] == ["daily cap"]
    assert capsys.readouterr().out.count("FAIL") == 1
    assert (tmp_path / "out/hil.png").read_bytes().startswith(b"\x89PNG")


def test_a_difference_too_small_to_move_the_relay_fails_too(folder):
    alter_device(folder, controller=("DAY_S = const(86_400)", "DAY_S = const(86_399)"))
    with VirtualBoard(folder) as board, Board(board.port) as tested:
        assert "state is not the host's" in run_case(tested, CANCEL).failure


def test_garbage_on_the_line_changes_nothing(folder):
    noise = random.Random(1)

    def spoiler(damaged):
        counter = itertools.count()

        def spoil(data):
            if next(counter) in damaged:  # any byte but Ctrl-C, which stops the firmware by design
                return data[:3] + noise.randbytes(300).replace(b"\x03", b"") + data[3:]
            return data

        return spoil

    with VirtualBoard(folder) as board, Cable(board.port) as cable, Board(cable.port) as tested:
        cable.to_board, cable.to_host = spoiler({5, 25}), spoiler({15, 35})
        resent = tested.link.resends
        verdict = run_case(tested, CANCEL)
    assert (verdict.failure, verdict.resets) == (None, 0)
    assert tested.link.resends > resent


def test_a_reset_restarts_the_case_and_many_end_the_run(folder):
    def cut_at(*counts):
        steps = itertools.count()

        def watch(data):
            if b"hil step" in data and next(steps) in counts:
                board.cut_power()
            return data

        return watch

    with VirtualBoard(folder) as board, Cable(board.port) as cable, Board(cable.port) as tested:
        cable.to_board = cut_at(20)
        verdict = run_case(tested, CANCEL)
        assert (verdict.failure, verdict.resets) == (None, 1)
        cable.to_board = cut_at(10, 30, 50)
        with pytest.raises(SafepulseError, match="reset 3 times"):
            run_case(tested, CANCEL)


@pytest.mark.parametrize("real_relay", [False, True])
def test_the_real_relay_stays_off_unless_asked_for(folder, real_relay):
    seen = set()

    def watch(data):
        seen.add(board.relay)
        return data

    with VirtualBoard(folder) as board, Cable(board.port) as cable, Board(cable.port) as tested:
        cable.to_board = watch
        verdict = run_case(tested, CANCEL, real_relay)
    assert 1 in verdict.trace.board_relay
    assert any(seen) == real_relay
