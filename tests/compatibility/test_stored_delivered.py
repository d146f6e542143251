"""The dispatcher's history of its meter, and the summary of `delivered`."""

import json

import pytest

import safepulse
from safepulse.dispatch.history import History
from safepulse.results.earlier import earlier_results
from support.stored import key_paths
from support.tools import ROOT

FOLDER = ROOT / "tests/compatibility/v3/delivered"
HISTORY = FOLDER / "default.journal.meter.csv"


def test_a_history_opens_and_gives_the_summary_that_it_gave(tmp_path):
    assert len(History(HISTORY, "feeder/7/1.0").rows()) == len(HISTORY.read_text().splitlines()) - 2
    safepulse.delivered(HISTORY, "2025-11-05 15:00 to 18:00").save(tmp_path, report=False)
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (FOLDER, tmp_path))
    assert key_paths(then) <= key_paths(now)
    for key in ("delivered_kw", "rebound_kw", "ten_in_ten"):
        assert now[key] == pytest.approx(then[key], abs=0.01)
    assert earlier_results(FOLDER)["delivered"] == [FOLDER / "summary.json"]
