"""docs/study/prices.md, followed in steps of 20 s, which take a tenth of the time."""

import re

import numpy as np
import pytest

from support.manual import follow_page
from support.tools import ROOT

pytestmark = pytest.mark.release


def test_other_homes_save_what_was_predicted_with_no_new_peak(wheel, tmp_path):
    text, example = (ROOT / "docs/study/prices.md").read_text(), "safepulse example hot-day\n"
    coarser = """echo 'step = "20s"' | cat - hot-day.toml > coarse && mv coarse hot-day.toml\n"""
    (tmp_path / "page.md").write_text(text.replace(example, example + coarser))
    page = follow_page(tmp_path / "page.md", wheel, tmp_path)
    assert "25200,0.3 43200,0.1" in page.said("table prices")
    assert "cuts a shift" not in page.said("safepulse run")
    rows = np.genfromtxt(tmp_path / "out/prices/power.csv", delimiter=",", names=True)
    price = np.where((rows["time_s"] >= 25_200) & (rows["time_s"] < 43_200), 3, 1)
    saved = 1 - price @ rows["power_kw"] / (price @ rows["baseline_kw"])
    predicted = float(re.search(r"Predicted saving.*?([\d.]+)%", page.said("safepulse plan"))[1]) / 100
    assert saved > 0.12 and saved == pytest.approx(predicted, abs=0.003)
    minute = (rows["time_s"] // 60).astype(int)
    assert np.bincount(minute, rows["power_kw"]).max() <= np.bincount(minute, rows["baseline_kw"]).max()
