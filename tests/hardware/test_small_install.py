"""The install for boards, imitated by hiding the libraries that it leaves out."""

import os
import re
import sys
import tomllib

import pytest

import safepulse
from safepulse.api.libraries import LEFT_OUT
from safepulse.scenario.files import example_path
from support import small_install
from support.tools import ROOT, find_tool
from support.user import User

HIDE = f"""
import sys
from importlib.machinery import PathFinder

class Hiding(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in {set(LEFT_OUT)} else super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(PathFinder)] = Hiding
"""
PACKAGES = {"emulator": "safepulse/boards", "broker": "safepulse_broker", "hardware": "safepulse_hardware"}
MEND = r"needs (numpy|numba|matplotlib|scipy|highspy|prometheus-client), .*\n.* -m pip install \.\n"


@pytest.fixture
def user(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(HIDE)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    environment["PYTEST_PLUGINS"] = "safepulse.boards.pytest_plugin"
    return User(sys.executable, tmp_path, environment)


def test_the_requirements_are_the_projects_less_those_left_out():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "requirements-boards.txt").read_text().splitlines()
    small = {line for line in lines if line and not line.startswith("#")}
    assert small <= {*project["dependencies"], *project["optional-dependencies"]["dev"]}
    rest = {re.match(r"[\w-]+", line)[0] for line in set(project["dependencies"]) - small}
    assert rest == set(LEFT_OUT.values())


@pytest.mark.parametrize(
    "use",
    [
        small_install.light_the_led,
        pytest.param(small_install.broadcast, marks=[pytest.mark.release, pytest.mark.wall_clock]),
        pytest.param(small_install.flash, marks=[pytest.mark.release, pytest.mark.wall_clock]),
        pytest.param(small_install.run_own_tests, marks=pytest.mark.release),
    ],
)
def test_the_commands_for_boards_work(user, use):
    find_tool("micropython")
    use(user)


def test_hil_works_and_says_how_to_get_its_picture(user):
    find_tool("micropython")
    one_case = "from safepulse.boards.hil import cases; cases.CASES = cases.CASES[:1]"
    said = user.run_python("-c", f"{one_case}; import safepulse.__main__", "hil", "--port", "virtual")
    small_install.check_hil_without_a_picture(user.folder, said)


def test_every_module_for_boards_imports(user):
    """For the flags that the tests above do not give."""
    paths = [
        path.relative_to(ROOT / top).with_suffix("")
        for top, package in PACKAGES.items()
        for path in (ROOT / top / package).rglob("[!_]*.py")
        if "on-board" not in path.parts
    ]
    heavy = {"safepulse.boards.hil.figure", "safepulse.boards.hil.scenario"}
    user.run_python("-c", "import " + ", ".join(sorted({".".join(path.parts) for path in paths} - heavy)))


def test_a_table_of_boards_is_read(user):
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["name", "equipment"], ["hall", "cool"], ["attic", "heat"]):
        book.active.append(row)
    book.save(user.folder / "boards.xlsx")
    (user.folder / "boards.csv").write_text("name,equipment\nhall,cool\nattic,heat\n")
    code = "import sys, pathlib; from safepulse.boards.table import read_rows; "
    code += "print([row.name for row in read_rows(pathlib.Path(sys.argv[1]), {}, 'settings')])"
    for name in ("boards.csv", "boards.xlsx"):
        assert "'hall', 'attic'" in user.run_python("-c", code, name)


@pytest.mark.parametrize(
    "words",
    [
        ["run", example_path("sp3"), "--out", "run"],
        ["plan", example_path("sp3"), "10% less for 20min", "--out", "plan.toml"],
        ["hil", "--port", "virtual", "--scenario", example_path("sp3")],
    ],
)
def test_another_command_says_what_to_install(user, words):
    done = user.try_python("-m", "safepulse", *words)
    assert done.returncode == 1
    assert re.fullmatch(f"error: this command {MEND}", done.stderr)


def test_every_other_name_of_the_api_says_what_to_install(user):
    code = """
import safepulse
for name in safepulse.__all__:
    try:
        getattr(safepulse, name)
    except safepulse.SafepulseError as error:
        print(error)
"""
    refused = re.findall(rf"safepulse\.(\w+) {MEND}", user.run_python("-c", code))
    assert set(safepulse.__all__) - {name for name, _ in refused} == {"Board", "InputError", "SafepulseError"}


@pytest.mark.parametrize("module", ["safepulse.misspelled", "numpy.misspelled", "numpy", "pandas"])
def test_a_real_fault_in_an_import_is_not_disguised(user, module):
    code = f"""
import safepulse.cli
def app(**_):
    raise ModuleNotFoundError("a real fault", name={module!r})
safepulse.cli.app = app
safepulse.cli.main()
"""
    del user.environment["PYTHONPATH"]  # so NumPy is there, and broken
    assert user.try_python("-c", code).stderr.endswith("ModuleNotFoundError: a real fault\n")
