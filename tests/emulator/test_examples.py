"""The scripts in examples/, run in this process to save their start-up."""

import ast
import runpy

import numpy as np
import pytest

import safepulse
from support.tools import ROOT

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_uses_only_the_public_api(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "safepulse":
            assert node.attr in safepulse.__all__
        if isinstance(node, ast.Import | ast.ImportFrom) and "safepulse" in ast.unparse(node):
            assert ast.unparse(node) == "import safepulse"


def run_example(name):
    """Returns its variables."""
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_feedback_controller_holds_its_target():
    found = run_example("feedback_controller.py")
    assert found["minutes_kw"].mean() / found["untouched_kw"] == pytest.approx(0.85, abs=0.015)
    assert found["error_kw"] < 0.01 * found["usual_kw"]
    assert 0.05 < found["warming_c"] < 0.2


def test_the_environment_passes_gymnasiums_checker_and_rewards_feedback():
    """The script calls the checker, whose warnings are errors here."""
    found = run_example("gymnasium_environment.py")
    assert found["idle_reward"] < -1 < -0.25 < found["feedback_reward"] < 0


def test_a_shed_lifts_the_feeders_lowest_voltage():
    found = run_example("helics_feeder.py")
    assert found["before_pu"] == pytest.approx(0.913, abs=0.005)  # that of the feeder's own loads
    assert found["during_pu"] > found["before_pu"] + 0.02
    shed = {"at": "3min", "protocol": "sp3", "direction": "down", "width": "5min", "cohort": [0, 0.6]}
    alone = safepulse.run(found["scenario"].replace(command=[shed]))
    # The grid saw every minute, and none of them late.
    assert found["fleets_kw"] == pytest.approx(alone.power_kw.reshape(12, -1).mean(axis=1))
    assert np.corrcoef(found["fleets_kw"], found["lowest_pu"])[0, 1] < -0.99
