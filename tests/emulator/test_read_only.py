"""A read-only install and a read-only home folder, as in many containers."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from safepulse.fleet.caches import is_private
from support.tools import ROOT, missing

PACKAGES = ("device/safepulse_device", "broker/safepulse_broker", "hardware/safepulse_hardware")
# Root ignores permissions until it gives up these capabilities.
AS_A_USER = ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--"] if os.getuid() == 0 else []
PROGRAM = "import safepulse as s, safepulse.bench.rivals; s.save(s.run(s.example('sp3')), 'c')"


@pytest.fixture
def container(tmp_path):
    """Runs Python where only `work` and `tmp` can be written to."""
    if AS_A_USER and not shutil.which("setpriv"):
        missing("root can write anywhere, and setpriv is not installed")
    for package in (*PACKAGES, "emulator/safepulse"):
        source = ROOT / package
        shutil.copytree(source, tmp_path / "site" / source.name, ignore=shutil.ignore_patterns("*.nb[ic]"))
    (tmp_path / "site/small.py").write_text(
        "from safepulse.fleet.caches import compile_cached\n"
        "@compile_cached\ndef double(x):\n    return 2 * x\n"
    )
    for name in ("home", "work", "tmp"):
        (tmp_path / name).mkdir()
    subprocess.run(["chmod", "-R", "a-w", "site", "home"], cwd=tmp_path, check=True)
    folders = {"PYTHONPATH": "site", "HOME": "home", "TMPDIR": "tmp"}
    environment = {"PATH": os.environ["PATH"], **{k: str(tmp_path / v) for k, v in folders.items()}}

    def python(*words):
        done = subprocess.run(
            [*AS_A_USER, sys.executable, *words], cwd=tmp_path / "work", env=environment, capture_output=True
        )
        said = done.stderr.decode().replace("\n  ", " ").splitlines()
        others = [line for line in said if not re.search("%$|^Compiling the|^The usual cache folders", line)]
        assert (done.returncode, others) == (0, [])
        return "\n".join([*said, done.stdout.decode()])

    yield python
    assert not [*(tmp_path / "home").iterdir(), *(tmp_path / "site").rglob("*.nbi")]
    subprocess.run(["chmod", "-R", "u+w", tmp_path], check=True)


@pytest.mark.release
def test_a_run_and_its_report_need_one_note_and_one_compilation(container, tmp_path):
    container("-m", "safepulse", "example", "sp3")
    first, second = (container("-m", "safepulse", "run", "sp3.toml", "--out", out) for out in "ab")
    assert [said.count("read-only") for said in (first, second)] == [1, 1]
    assert ("Compiling" in first, "Compiling" in second) == (True, False)
    assert (tmp_path / "work/b/report.html").stat().st_size
    assert "read-only" not in container("-c", PROGRAM)
    assert (tmp_path / "work/c/report.html").stat().st_size


@pytest.mark.release
def test_a_cache_that_others_could_have_written_is_not_loaded(container, tmp_path):
    program = f"""
import pathlib, safepulse.fleet.caches
safepulse.fleet.caches._temporary_folders = lambda: [pathlib.Path({str(tmp_path / "tmp")!r})]
safepulse.fleet.caches.place_matplotlib_cache()
import safepulse.results.style
from small import double
print(double(2), len(double.stats.cache_hits))
"""
    assert [container("-c", program) for _ in range(2)] == ["4 0\n", "4 1\n"]
    (cache,) = (tmp_path / "tmp").iterdir()
    cache.chmod(0o777)
    assert container("-c", program) == "4 0\n"
    assert list((tmp_path / "tmp").iterdir()) == [cache]


def test_only_a_folder_of_ones_own_is_private(tmp_path, monkeypatch):
    shared, own = tmp_path / "shared", tmp_path / "shared/own"
    own.mkdir(0o700, parents=True)
    shared.chmod(0o1777)
    assert is_private(own)
    (shared / "link").symlink_to(own)
    assert not is_private(shared / "link")
    for folder, wrong, right in ((own, 0o770, 0o700), (shared, 0o777, 0o1777)):
        folder.chmod(wrong)
        assert not is_private(own)
        folder.chmod(right)
    monkeypatch.setattr(os, "getuid", lambda: own.stat().st_uid + 1)
    assert not is_private(own)
