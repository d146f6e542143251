"""docs/build/install.md, followed literally in a copy of the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from support import small_install
from support.manual import follow_page
from support.tools import ROOT, find_tool
from support.user import User

pytestmark = pytest.mark.release


@pytest.mark.wall_clock
def test_the_install_for_boards_is_small_and_enough(tmp_path):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "out", "__pycache__", "tests"))
    environment = {
        key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "VIRTUAL_ENV")
    }
    environment["PATH"] = os.pathsep.join([str(Path(find_tool("make")).parent), os.defpath])
    environment["PYTHON"] = sys.executable

    page = follow_page(
        "docs/build/install.md", SimpleNamespace(folder=tmp_path, environment=environment), clone
    )
    small_install.check_hil_without_a_picture(clone, page.said("safepulse hil"))
    python = clone / ".venv-boards/bin/python"
    assert "error: this command needs num" in page.said("safepulse run")
    assert re.search(rf"{re.escape(str(python))}[\d.]* -m pip install \.$", page.said("safepulse run"))

    user = User(python, tmp_path, environment)
    assert "flash" in user.run("--help")
    small_install.broadcast(user)
    small_install.flash(user)
    small_install.run_own_tests(user)

    size_kib = int(subprocess.check_output(["du", "-sk", clone / ".venv-boards"]).split()[0])
    print(f"{size_kib * 1024 / 1e6:.0f} MB")
    assert size_kib * 1024 < 200e6
