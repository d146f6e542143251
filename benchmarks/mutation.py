"""Checks that the controller's example tests take every branch and notice every mutation that matters.

    python benchmarks/mutation.py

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
from contextlib import chdir, redirect_stdout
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
_OUTSIDE = (
    "reached(state, reading_uc, edge_uc(state, 1), 1) or reached(state, reading_uc, edge_uc(state, -1), -1)"
)
_MOVE = "protocols.move_without_switching"
_TRIMS = "if state[RETURN_WITHIN_S] and dithered_uc * state[MODE] > 0:"
_CROSSED = "if state[LOW_SHIFT_UC] > state[HIGH_SHIFT_UC]:"
_HAS = "return 0 <= protocol < len(_TRAITS) and _TRAITS[protocol] & trait != 0"
_FROST = "return reached(state, reading_uc, state[FROST_UC] + state[RELAY] * _THAW_UC, -1)"
_IN_STEP = "if not 0 < 2 * scatter.cycle_s(state) <= 3 * state[RETURN_WITHIN_S]:"
_WAY = "phase, way = state[PHASE], 1 if change_uc > 0 else -1"
_EARLIEST = "earliest_s += luck.part_of(max(leg_s - timer_s, 0), share)"
_STAY = "forbidden_s = forbidden_s * leg_s // (leg_s + max(other_leg_s - other_timer_s, 0) // 2)"
EQUIVALENT: dict[str, list[Mutation]] = {
    "Differs only at drift 0, the off mode, in which `reached` is never called.": [
        ("wake.reached", _SPLIT, _SPLIT.replace("> 0", ">= 0")),
        ("wake.reached", "return drift > 0", "return drift >= 0"),
        ("wake.reached", "return drift < 0", "return drift <= 0"),
        ("wake.reached", "return drift < 0", "return drift < 1"),
    ],
    "`move_leading_edge` and `reached` use only the sign of the drift.": [
        (_MOVE, _HOMEWARD, _HOMEWARD.replace("-1", "-2")),
        (_MOVE, _HOMEWARD, _HOMEWARD.replace("else 1", "else 2")),
        (_MOVE, _OUTSIDE, _OUTSIDE.replace("), 1)", "), 2)")),
        (_MOVE, _OUTSIDE, _OUTSIDE.replace("), -1)", "), -2)")),
        ("controller._is_freezing", _FROST, _FROST.replace("-1", "-2")),
    ],
    "A shift of 0 has already returned from the function.": [
        (_MOVE, _HOMEWARD, _HOMEWARD.replace("> 0", ">= 0")),
    ],
    "IS_LATE is only ever compared with 0.": [
        ("controller._advance", "state[IS_LATE] = 1", "state[IS_LATE] = 2"),
    ],
    "Differs only for a shift of 0, as in the off mode, which rounds to 0 under any limit.": [
        ("band.rounded_shift_uc", _TRIMS, _TRIMS.replace("> 0", ">= 0")),
    ],
    "If the two shifts are equal, both already have the value that `take_whole_band` gives them.": [
        ("band.move_leading_edge", _CROSSED, _CROSSED.replace(">", ">=")),
    ],
    "Protocol 0, the cancel, has no traits.": [
        ("command.has", _HAS, _HAS.replace("0 <=", "1 <=")),
        ("command.has", _HAS, _HAS.replace("0 <=", "0 <")),
    ],
    "Twice a whole number is never 1.": [
        ("protocols._finish_within", _IN_STEP, _IN_STEP.replace("0 <", "1 <")),
    ],
    "`set_band` calls it only for a change that is not 0.": [
        ("protocols.follow_owner", _WAY, _WAY.replace("> 0", ">= 0")),
    ],
    "A part of 1 s, and half of it, both round down to 0.": [
        ("scatter.plan_leg", _EARLIEST, _EARLIEST.replace(", 0)", ", 1)")),
        ("scatter.plan_leg", _STAY, _STAY.replace(", 0)", ", 1)")),
    ],
}

SETTINGS = f"""
[tool.pytest.ini_options]
addopts = "--import-mode=importlib --assert=plain"
pythonpath = ["tests"]

[tool.mutmut]
source_paths = ["safepulse_device"]
only_mutate = {json.dumps(SOURCES)}
"""


def copy_controller(scratch: Path) -> None:
    no_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "device/safepulse_device", scratch / "safepulse_device", ignore=no_caches)
    for name in TESTS:
        (scratch / "tests" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / "tests" / name, scratch / "tests" / name)
    shutil.copy(ROOT / "benchmarks/mutation_conftest.py", scratch / "tests/conftest.py")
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


def mutation_faults(scratch: Path) -> list[str]:
    with chdir(scratch):  # mutmut reads its settings from the working directory
        from mutmut.__main__ import copy_src_dir, create_mutants
        from mutmut.mutation.diff_apply import get_diff_for_mutant

        copy_src_dir()
        with redirect_stdout(None):  # it lists every file
            create_mutants(1)
        run_module(scratch, "pytest", "-q", "--tb=no", "--capture=no", "tests/device")
        killed = json.loads(Path("killed.json").read_text())
        source_of = {name: name.partition(".x_")[0].replace(".", "/") + ".py" for name in killed}
        survivors = Counter(
            mutation_in(name, get_diff_for_mutant(name, path=source))
            for name, source in source_of.items()
            if not killed[name]
        )
    print(f"{len(killed)} mutants: {sum(killed.values())} killed, {survivors.total()} survived")
    faults = [f"{source}: no mutants" for source in SOURCES if source not in source_of.values()]
    return faults + mismatches(survivors)


def mismatches(survivors: Counter[Mutation]) -> list[str]:
    """Counted, so that one explanation cannot excuse the same text on a second line."""
    explained = Counter(mutation for group in EQUIVALENT.values() for mutation in group)
    return [
        f"{fault} in {function}:\n  - {old}\n  + {new}"
        for fault, extra in (
            ("Unexplained survivor", survivors - explained),
            ("Stale explanation", explained - survivors),
        )
        for function, old, new in extra.elements()
    ]


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter).parse_args()
    with tempfile.TemporaryDirectory(prefix="safepulse-mutation-") as folder:
        scratch = Path(folder)
        copy_controller(scratch)
        faults = coverage_faults(scratch) or mutation_faults(scratch)
    if faults:
        sys.exit("\n".join(faults))
    print("Every mutant is killed or explained.")


if __name__ == "__main__":
    main()
