"""The conftest.py of mutation.py's scratch copy. It tries every mutant within one pytest session.

`mutmut run` starts pytest afresh for each mutant, which takes far longer than the tests themselves.
"""

import importlib
import json
import random
import runpy
import signal
from pathlib import Path
from typing import Any

import pytest
from _pytest.runner import runtestprotocol

from safepulse_device import controller

SCRATCH = Path(__file__).resolve().parents[1]
PATIENCE_S = 120  # for one mutant

if Path(controller.__file__).resolve().parents[1] != SCRATCH:
    raise RuntimeError(f"the tests import {controller.__file__}, not the copy beside them")

advance, changes = controller._advance, 0


def advance_or_fail(*arguments: Any) -> bool:
    """An endless tick fails outright, so a timeout, which a slow machine can cause, is never a kill."""
    global changes
    changed = advance(*arguments)
    made, changes = changes, changes + 1 if changed and changes < 100 else 0
    assert made < 100, "a tick does not end"
    return changed


controller._advance = advance_or_fail


def is_killed(tests: list[pytest.Item]) -> bool:
    global changes
    changes = 0
    for place, test in enumerate(tests):
        if any(report.failed for report in runtestprotocol(test, log=False)):
            tests.insert(0, tests.pop(place))  # it is the likeliest to kill the next mutant too
            return True
    return False


def try_mutant(name: str, mutant: Any, tests: list[pytest.Item]) -> bool:
    """Swaps the code inside the function, so that modules that imported it by name run the mutant too."""
    module, _, function_name = name.partition("__mutmut_")[0].partition(".x_")
    function = getattr(importlib.import_module(module), function_name)
    function = advance if function is advance_or_fail else function
    original = function.__code__, function.__defaults__
    function.__code__, function.__defaults__ = mutant.__code__, mutant.__defaults__
    signal.signal(signal.SIGALRM, lambda *_: pytest.exit(f"{name} ran out of time", 1))
    signal.alarm(PATIENCE_S)
    try:
        return is_killed(tests)
    finally:
        signal.alarm(0)
        function.__code__, function.__defaults__ = original


def pytest_runtestloop(session: pytest.Session) -> bool | None:
    lists = sorted(SCRATCH.glob("mutants/safepulse_device/*.py.meta"))
    if not lists:
        return None  # the ordinary run, for coverage
    tests, killed = random.Random(0).sample(session.items, len(session.items)), {}
    for path in lists:
        mutants = runpy.run_path(str(path.with_suffix("")))
        for name in json.loads(path.read_text())["exit_code_by_key"]:
            killed[name] = try_mutant(name, mutants[name.rpartition(".")[2]], tests)
        if is_killed(tests):
            pytest.exit(f"{tests[0].nodeid} fails with no mutant, so its kills mean nothing", 1)
    (SCRATCH / "killed.json").write_text(json.dumps(killed))
    return True
