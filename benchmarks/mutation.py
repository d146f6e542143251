"""Checks that the controller's example tests take every branch and notice every mutation that matters.

    python benchmarks/mutation.py [--jobs 1]

Works on a scratch copy. Exits 1 on a branch not taken, on a mutant that no test fails on and that is not
explained below, and on an explanation that no such mutant matches. Needs mutmut 3 and coverage.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MODULES = ("command", "state", "wake", "band", "luck", "scatter", "protocols", "controller")
SOURCES = [f"safepulse_device/{module}.py" for module in MODULES]
EXAMPLES = (
    *("agenda", "command", "controller", "frost", "protocols", "protocols_equipment"),
    *("ramp", "scatter", "setpoint", "wake"),
)
TESTS = [*(f"device/test_{name}.py" for name in EXAMPLES), "support/__init__.py", "support/thermostat.py"]

# A mutation is its function, its line, and the line that replaces it.
Mutation = tuple[str, str, str]

_HOMEWARD = "homeward = -1 if state[ASKED_SHIFT_UC] > 0 else 1"
_SPLIT = "split_uc = limit_uc if drift > 0 else limit_uc + 1"
_FIELD = "return HIGH_SHIFT_UC if drift > 0 else LOW_SHIFT_UC"
_OUTSIDE = (
    "reached(state, reading_uc, edge_uc(state, 1), 1) or reached(state, reading_uc, edge_uc(state, -1), -1)"
)
_MOVE = "protocols.move_without_switching"
EQUIVALENT: dict[str, list[Mutation]] = {
    "Differs only at drift 0, the off mode, in which `reached` is never called.": [
        ("wake.reached", _SPLIT, _SPLIT.replace("> 0", ">= 0")),
        ("wake.reached", "return drift > 0", "return drift >= 0"),
        ("wake.reached", "return drift < 0", "return drift <= 0"),
        ("wake.reached", "return drift < 0", "return drift < 1"),
    ],
    "Differs only at drift 0, the off mode, in which the field is only read and both shifts are 0.": [
        ("band._shift_field", _FIELD, _FIELD.replace("> 0", ">= 0")),
    ],
    "`move_leading_edge` and `reached` use only the sign of the drift.": [
        (_MOVE, _HOMEWARD, _HOMEWARD.replace("-1", "-2")),
        (_MOVE, _HOMEWARD, _HOMEWARD.replace("else 1", "else 2")),
        (_MOVE, _OUTSIDE, _OUTSIDE.replace("), 1)", "), 2)")),
        (_MOVE, _OUTSIDE, _OUTSIDE.replace("), -1)", "), -2)")),
    ],
    "A shift of 0 has already returned from the function.": [
        (_MOVE, _HOMEWARD, _HOMEWARD.replace("> 0", ">= 0")),
    ],
    "IS_LATE is only ever compared with 0.": [
        ("controller._advance", "state[IS_LATE] = 1", "state[IS_LATE] = 2"),
    ],
}

SETTINGS = f"""
[tool.pytest.ini_options]
addopts = "--import-mode=importlib --assert=plain"
pythonpath = ["tests"]

[tool.mutmut]
source_paths = ["safepulse_device"]
only_mutate = {json.dumps(SOURCES)}
pytest_add_cli_args_test_selection = ["tests/device"]
pytest_add_cli_args = ["--tb=no"]  # a traceback would parse the whole file of mutants
use_git_change_detection = false
timeout_constant = 1.0  # a mutant has (its tests' usual time + 1 s) * 15
timeout_multiplier = 15.0
"""
CONFTEST = """
from pathlib import Path

from safepulse_device import controller

# mutmut copies the tests next to the mutants, so this holds in both folders.
if Path(controller.__file__).resolve().parents[1] != Path(__file__).resolve().parents[1]:
    raise RuntimeError(f"the tests import {controller.__file__}, not the copy beside them")

advance, changes = controller._advance, 0


def advance_or_fail(*arguments):
    # An endless tick fails outright, so a timeout, which a slow machine can cause, is never a kill.
    global changes
    changed = advance(*arguments)
    changes = changes + 1 if changed else 0
    assert changes < 100, "a tick does not end"
    return changed


controller._advance = advance_or_fail
"""


def copy_controller(scratch: Path) -> None:
    no_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "device/safepulse_device", scratch / "safepulse_device", ignore=no_caches)
    for name in TESTS:
        (scratch / "tests" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / "tests" / name, scratch / "tests" / name)
    (scratch / "tests/conftest.py").write_text(CONFTEST)
    (scratch / "pyproject.toml").write_text(SETTINGS)


def run_module(scratch: Path, *arguments: str) -> None:
    result = subprocess.run(
        [sys.executable, "-m", *arguments],
        cwd=scratch,
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if result.returncode:
        sys.exit(f"{result.stdout[-3000:]}\n`{' '.join(arguments)}` failed: see its output above.")


def coverage_faults(scratch: Path) -> list[str]:
    run_module(scratch, "coverage", "run", "--branch", "-m", "pytest", "-q", "tests/device")
    run_module(scratch, "coverage", "json", f"--include={','.join(SOURCES)}")
    report = json.loads((scratch / "coverage.json").read_text())
    totals = report["totals"]
    print(
        f"{totals['covered_lines']} of {totals['num_statements']} statements, "
        f"{totals['covered_branches']} of {totals['num_branches']} branches",
        flush=True,
    )
    return [
        f"{source}: {gap.replace('_', ' ')} {report['files'][source][gap]}"
        for source in SOURCES
        for gap in ("missing_lines", "missing_branches", "excluded_lines")
        if report["files"][source][gap]
    ]


def mutation_in(name: str, diff: str) -> Mutation:
    function = name.removeprefix("safepulse_device.").replace(".x_", ".", 1).partition("__mutmut_")[0]
    lines = diff.splitlines()[2:]
    old, new = (" ".join(line[1:].strip() for line in lines if line.startswith(sign)) for sign in "-+")
    return function, old.partition("  # ")[0], new.partition("  # ")[0]


def mutation_faults(scratch: Path, jobs: int) -> list[str]:
    run_module(scratch, "mutmut", "run", "--max-children", str(jobs))
    totals: Counter[str] = Counter()
    found: Counter[tuple[str, Mutation]] = Counter()
    faults = []
    with chdir(scratch):  # mutmut reads its settings from the working directory
        from mutmut.mutation.diff_apply import get_diff_for_mutant
        from mutmut.stats import status_by_exit_code

        for source in SOURCES:
            exit_codes = json.loads(Path(f"mutants/{source}.meta").read_text())["exit_code_by_key"]
            if not exit_codes:
                faults.append(f"{source}: no mutants")
            for name, exit_code in exit_codes.items():
                status = status_by_exit_code[exit_code]
                totals[status] += 1
                if status != "killed":
                    found[status, mutation_in(name, get_diff_for_mutant(name, path=source))] += 1
    print(
        f"{totals.total()} mutants: "
        + ", ".join(f"{count} {status}" for status, count in totals.most_common())
    )
    return faults + mismatches(found)


def mismatches(found: Counter[tuple[str, Mutation]]) -> list[str]:
    """Counted, so that one explanation cannot excuse the same text on a second line."""
    explained = Counter(("survived", mutation) for group in EQUIVALENT.values() for mutation in group)
    return [
        f"{fault} ({status}) in {function}:\n  - {old}\n  + {new}"
        for fault, extra in (
            ("Unexplained mutant", found - explained),
            ("Stale explanation", explained - found),
        )
        for status, (function, old, new) in extra.elements()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", type=int, default=1, help="mutants to test at once")
    jobs = parser.parse_args().jobs
    if jobs < 1:
        parser.error("--jobs must be 1 or more")
    with tempfile.TemporaryDirectory(prefix="safepulse-mutation-") as folder:
        scratch = Path(folder)
        copy_controller(scratch)
        faults = coverage_faults(scratch) or mutation_faults(scratch, jobs)
    if faults:
        sys.exit("\n".join(faults))
    print("Every mutant is killed or explained.")


if __name__ == "__main__":
    main()
