"""Follows the guides in docs/study, from the wheel."""

import csv
import json
import re
import subprocess
import tomllib

import pytest

from support.manual import follow_page
from support.tools import ROOT

pytestmark = pytest.mark.release

PYTHON_CHECKS = """
from pathlib import Path
from safepulse.scenario.files import with_plan

assert abs(shed_kw.mean() / usual_kw - 1) < 0.05
assert shed.is_met and tried.metrics.goal.error_percent < 10
longer = scenario.replace(duration="24h")
assert shed.on(longer) == with_plan(longer, Path("out/shed.toml"))
assert followed.scores.current > 0.5
assert abs(found.duty.value - 0.43) < 0.03
assert rehearsal.steered.commands != rehearsal.unsteered.commands
assert all(each._repr_png_()[1:4] == b"PNG" for each in (result, shed, followed))
"""


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def group(path):
    return tomllib.loads(path.read_text())["fleet"][0]


def test_describe_a_real_fleet_sweep_it_and_use_a_cluster(wheel, tmp_path):
    page = follow_page("docs/study/fleets.md", wheel, tmp_path)
    assert "in °F" in page.said("--sun")
    assert "54000,40,740" in page.said("--sun")  # 104 °F at 15:00
    assert re.search(r"23\.3\d*,.*12\.3", page.said("table devices"))
    by_time = {row["time"][-8:]: row for row in rows(tmp_path / "out/town/power.csv")}
    assert float(by_time["15:00:00"]["power_kw_others"]) > float(by_time["19:59:00"]["power_kw_others"])
    assert float(by_time["16:04:00"]["power_kw"]) < 0.2 * float(by_time["16:04:00"]["baseline_kw"])
    assert "surveyed" in (tmp_path / "out/town/report.html").read_text()

    assert len(rows(tmp_path / "out/sweep/runs.csv")) == 12
    mild, warm, hot = (float(row["pulse_depth_kw"]) for row in rows(tmp_path / "out/sweep/sweep.csv"))
    assert mild < warm < hot
    assert page.said("cmp").endswith("identical")


def test_plan_a_peak_shave(wheel, tmp_path):
    page = follow_page("docs/study/planning.md", wheel, tmp_path)
    goal = summary(tmp_path / "out/shed")["metrics"]["goal"]
    assert goal["achieved_kw"] / goal["baseline_kw"] == pytest.approx(-0.2, abs=0.01)
    assert goal["error_percent"] < 5
    assert (tmp_path / "plan.png").exists()
    assert "21600,-20000 25200,-40000 32400,0" in page.said("table target")


def test_follow_a_regulation_signal(wheel, tmp_path):
    page = follow_page("docs/study/regulation.md", wheel, tmp_path)
    assert float(re.search(r"current form ([\d.]+)", page.said("safepulse follow"))[1]) > 0.85
    assert {"baseline_kw", "target_kw"} <= rows(tmp_path / "out/signal/power.csv")[0].keys()
    assert tomllib.loads((tmp_path / "out/signal/commands.toml").read_text())["command"]


def test_estimate_a_fleet_or_a_house(wheel, tmp_path):
    page = follow_page("docs/study/estimation.md", wheel, tmp_path)
    for record, written, devices in (("--probe", "fleet.toml", 1e5), ("--share", "volunteers.toml", 1e4)):
        assert group(tmp_path / written)["devices"] == pytest.approx(devices, rel=0.1)
        assert float(re.search(r"duty ([\d.]+)%", page.said(record))[1]) == pytest.approx(43, abs=3)
    true = {"resistance_c_per_kw": 3.3, "capacitance_kwh_per_c": 2.8, "gain_kw": 1.6}
    for house in (group(tmp_path / "home.toml"), *rows(tmp_path / "homes.csv")):
        assert {key: float(house[key]) for key in true} == pytest.approx(true, rel=0.1)


def test_drive_a_fleet_from_python(wheel, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/study/python.md").read_text(), re.DOTALL)
    (tmp_path / "session.py").write_text("\n".join([*blocks, PYTHON_CHECKS]))
    done = subprocess.run(
        [wheel.python, "session.py"], cwd=tmp_path, env=wheel.environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
