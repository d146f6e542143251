"""`safepulse rehearse --events`."""

import json

import numpy as np
import pytest

import safepulse
from safepulse.dispatch.programme import read_programme
from safepulse.scenario.files import to_toml
from support.dispatching import GROUP, event, small_samples
from support.fleets import cli_here, minute_means
from support.tools import ROOT

SAMPLE = ROOT / "tests/compatibility/v3/programme.json"
AT = "2030-07-15T11:00:00Z"


def model(duration="12h", **group):
    keys = {"start": "2030-07-15 11:00", "duration": duration, "step": "30s"}
    return safepulse.load_scenario(keys | {"fleet": [GROUP | {"devices": 300_000} | group]})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_programme_reads_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "p.json").write_text(SAMPLE.read_text(), encoding, newline="\r\n")
    first, restart = read_programme(tmp_path / "p.json")
    assert (list(first.events), restart.events, restart.restarts) == (["evening"], None, True)


@pytest.mark.parametrize(
    ("listed", "words"),
    [
        ("[{", "is not JSON"),
        ({"at": AT}, "must be a list"),
        ([{"events": []}], "moment 1: must be like"),
        ([{"at": "noon", "events": []}], "not a date and time"),
        ([{"at": AT, "events": [], "restarts": True}], "unknown key 'restarts'"),
        ([{"at": AT, "restart": "yes"}], "true or false"),
        ([{"at": AT, "events": [{}]}], 'each with an "id"'),
        ([{"at": AT, "events": [{"id": 1}, {"id": "1"}]}], "the same id"),
        ([{"at": "2031-07-15T11:00:00Z", "events": []}], "after the run ends"),
    ],
)
def test_a_bad_programme_is_named(tmp_path, listed, words):
    (tmp_path / "p.json").write_text(listed if isinstance(listed, str) else json.dumps(listed))
    with pytest.raises(safepulse.InputError, match=words):
        safepulse.rehearse_events(model(), tmp_path / "p.json")


@pytest.mark.release
def test_prices_ask_for_no_power_and_overrides_are_counted(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    listed = [event("flat", 0, 30, [0.2, 0.2], "PRICE"), event("dear", 90, 30, [0.1, 0.9, 0.1], "PRICE")]
    (tmp_path / "p.json").write_text(json.dumps([{"at": AT, "events": listed}]))
    (tmp_path / "m.toml").write_text(to_toml(model("6h", devices=2_000, overrides_per_c_h=1)))
    with small_samples():
        cli_here("rehearse", "m.toml", "--events", "p.json", "--out", "out", "--no-report")
    said = " ".join(capsys.readouterr().out.split())
    overrides = json.loads((tmp_path / "out/summary.json").read_text())["metrics"]["overrides"]
    assert overrides and f"1 asked for no change, 1 played. Owners overrode {overrides:,} times" in said
    assert "price or offset" in said


@pytest.mark.release
def test_each_event_is_met_within_three_percent_and_the_commands_replay(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    first, longer = event("<a>", 0, 120, priority=5), event("<a>", 0, 180, priority=5)
    later = [event("urgent", 90, 30, 3, priority=0), event("odd", 400, 30, 0.17, "WEATHER")]
    moments = [("11:00", [first], False), ("12:45", [longer], False), ("13:00", [longer], True)]
    moments += [("13:30", [longer, *later], False)]
    listed = [
        {"at": f"2030-07-15T{at}:00Z", "events": each, "restart": restart} for at, each, restart in moments
    ]
    (tmp_path / "p.json").write_text(json.dumps(listed))
    (tmp_path / "m.toml").write_text(to_toml(model("16h", house="two-node")))
    cli_here("rehearse", "m.toml", "--events", "p.json", "--out", "out")

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    *accepted, odd = summary["programme"]["events"]
    assert [(each["id"], each["in_force_s"]) for each in accepted] == [("<a>", 9000), ("urgent", 1800)]
    assert all(each["delivered_kw"] == pytest.approx(each["asked_kw"], rel=0.03) for each in accepted)
    assert (odd["answer"], "WEATHER" in capsys.readouterr().out) == ("declined", True)
    assert "&lt;a&gt;" in (tmp_path / "out/report.html").read_text()
    rows = np.genfromtxt(tmp_path / "out/power.csv", delimiter=",", names=True)
    result = safepulse.run(safepulse.load_scenario(summary["scenario"]))
    assert result.power_kw == pytest.approx(rows["power_kw"], abs=0.01)
    change = minute_means(result, result.power_kw / result.baseline_kw - 1)
    assert change[62:238].max() < -0.08  # no dip
    assert change[240:].max() < 0.05
    assert (
        safepulse.scenario.files.load_plan(tmp_path / "out/commands.toml").commands
        == result.scenario.commands
    )
