"""The results, estimates, status and serial lines that are new in release 2.0."""

import csv
import json
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from filelock import FileLock
from prometheus_client import generate_latest

import safepulse
from safepulse.dispatch import monitoring
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import Duty
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.meter import Channel
from safepulse.dispatch.service import Service
from safepulse.estimation.files import check_file
from safepulse.report.sweep_files import save_sweep
from safepulse.results.earlier import earlier_results
from safepulse.running.sweep import METRICS, Case
from support.stored import SENT_UNIX_S, V2, assert_same_power, assert_same_replies, key_paths


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_houses_with_curves_sun_backup_heat_and_sizing_give_the_results_that_they_gave(tmp_path, monkeypatch):
    houses = V2 / "houses"
    scenario = safepulse.load_scenario(houses / "scenario.toml")
    assert_same_power(scenario, houses / "power.csv", tmp_path)
    stored, fresh = (json.loads((folder / "summary.json").read_text()) for folder in (houses, tmp_path))
    assert {".metrics.chance.echo_percent", ".metrics.goal.error_percent"} <= key_paths(stored)
    assert key_paths(stored) <= key_paths(fresh)
    monkeypatch.chdir(houses)
    assert (
        safepulse.load_scenario(stored["scenario"]).to_dict()
        == safepulse.load_scenario("scenario.toml").to_dict()
    )


@pytest.mark.release
def test_a_rehearsal_keeps_its_columns_and_its_fields(tmp_path, monkeypatch):
    monkeypatch.setattr("safepulse.planning.menu._MEASURING_DEVICE_STEPS", 3e8)  # only the format counts
    monkeypatch.setattr("safepulse.planning.trial._CHECKING_DEVICE_STEPS", 1e8)
    stored = json.loads((V2 / "rehearsal" / "summary.json").read_text())
    fleet = safepulse.load_scenario(stored["scenario"]).replace(command=[], goal=None)
    safepulse.rehearse(fleet, stored["scenario"]["goal"]["text"], fleet).save(tmp_path, report=False)
    assert key_paths(stored) <= key_paths(json.loads((tmp_path / "summary.json").read_text()))
    assert rows_of(tmp_path / "power.csv")[0].keys() == rows_of(V2 / "rehearsal" / "power.csv")[0].keys()


def test_what_was_estimated_from_a_log_opens_as_a_scenario_and_as_a_device_table():
    (group,) = safepulse.load_scenario(V2 / "estimate.toml").groups
    (row,) = rows_of(V2 / "estimate.csv")
    fleet = [{"preset": group.preset, "house": group.house, "device_table": V2 / "estimate.csv"}]
    table = safepulse.load_scenario({"duration": "1h", "fleet": fleet}).groups[0].device_data
    assert group.resistance_c_per_kw == pytest.approx(4, rel=0.05)
    for key in row.keys() - {"log"}:
        assert table.columns[key][0] == getattr(group, key) == float(row[key])
    for name in ("estimate.toml", "estimate.csv"):
        check_file(V2 / name, are_logs=True)  # it raises for a file that a new estimate may not replace


def test_an_interrupted_sweep_is_written_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr("safepulse.report.sweep_files.draw_sweep", lambda *_: None)
    stored = V2 / "interrupted-sweep"
    about, runs = json.loads((stored / "sweep.json").read_text()), rows_of(stored / "runs.csv")
    cases = []
    for value in about["values"]:
        own = [run for run in runs if run["value"] == value]
        metrics = np.array([[float(run.get(name) or "nan") for name in METRICS] for run in own])
        cases.append(Case(value, [run["seed"] for run in own], metrics, np.ones(1), np.ones((len(own), 1))))
    save_sweep(about["key"], cases, tmp_path, about["unfinished_runs"])
    assert json.loads((tmp_path / "sweep.json").read_text()).items() >= about.items()
    for name in ("runs.csv", "sweep.csv"):
        for then, now in zip(rows_of(stored / name), rows_of(tmp_path / name), strict=True):
            for column, text in then.items():
                assert now[column] == text or float(now[column]) == pytest.approx(float(text), rel=1e-3)
    assert len(earlier_results(stored)["sweep"]) == 3


def todays_view(journal):
    meter = SimpleNamespace(
        channel=Channel("meter", "feeder"), newest=(SENT_UNIX_S, 1800.0), readings=12, ignored=1
    )
    service = Service(Dispatcher(journal, print, lambda: SENT_UNIX_S), Duty(), meter)
    service.look()
    return service.view


def test_a_dispatchers_status_and_the_names_of_its_metrics(tmp_path):
    path = tmp_path / "default.journal"
    for name in (path.name, f"{path.name}.status"):
        shutil.copy(V2 / name, tmp_path)
    with Journal(path) as journal:
        view = todays_view(journal)
    with FileLock(f"{path}.lock"):  # as a running dispatcher holds it
        status = monitoring.read_status(path, SENT_UNIX_S)
    assert key_paths(json.loads((V2 / f"{path.name}.status").read_text())) - key_paths(view) == {".version"}
    assert status.items() >= json.loads((V2 / "status.json").read_text()).items()
    assert dict(monitoring.describe_status(status, SENT_UNIX_S))["Meter"].startswith("1,800.00 kW, 0s ago")
    served = generate_latest(monitoring._Figures(lambda: view)).decode(), (V2 / "metrics.txt").read_text()
    now, then = (set(re.findall(r"(?m)^safepulse\S+", text)) for text in served)
    assert then and then <= now


def test_the_serial_lines_of_firmware_2_get_the_replies_that_they_got():
    assert_same_replies(V2 / "serial.txt")
