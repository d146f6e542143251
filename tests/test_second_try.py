"""`make test-release` gives a second try to tests that go by the wall clock, and to no other."""

import os
import subprocess
import sys

import pytest

from support.tools import ROOT

SUITE = """
import pathlib, pytest

def fail_at_first(name, times):
    with pathlib.Path(name).open("a") as tries:
        tries.write("x")
        assert tries.tell() > times

@pytest.mark.wall_clock
@pytest.mark.xdist_group("wheel")
@pytest.mark.parametrize("name", ["clock"])
def test_by_the_clock(name):
    fail_at_first(name, {clock})

def test_other():
    fail_at_first("other", {other})
"""
XDIST = ["-p", "xdist.plugin", "--numprocesses", "1", "--dist", "loadgroup"]


@pytest.mark.parametrize(
    ("clock", "other", "flags", "status", "tries"),
    [
        (1, 0, [], 0, (2, 1)),
        pytest.param(1, 0, XDIST, 0, (2, 1), marks=pytest.mark.release),
        (2, 0, [], 1, (2, 1)),
        (0, 1, [], 1, (1, 1)),
        (1, 1, [], 1, (1, 1)),
        pytest.param(1, 1, XDIST, 1, (1, 1), marks=pytest.mark.release),
        (1, 0, ["--exitfirst"], 1, (1, 0)),
        (1, 0, ["--continue-on-collection-errors", "test_it.py", "broken.py"], 1, (1, 1)),
    ],
)
def test_only_the_wall_clock_earns_a_second_try(tmp_path, clock, other, flags, status, tries):
    (tmp_path / "test_it.py").write_text(SUITE.format(clock=clock, other=other))
    (tmp_path / "broken.py").write_text("import no_such_module")
    (tmp_path / "other").touch()
    done = subprocess.run(
        [sys.executable, ROOT / "tests/second_try.py", *flags],
        cwd=tmp_path,
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert tuple((tmp_path / name).stat().st_size for name in ("clock", "other")) == tries
