"""The tutorial and the page on upgrading, followed literally: the reader sees what they promise."""

import json

import numpy as np
import pytest

from support.browser import browser_tab
from support.manual import follow_page

pytestmark = pytest.mark.release


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def power_mw(folder):
    return np.genfromtxt(folder / "power.csv", delimiter=",", names=True)["power_kw"] / 1000


def send_a_pulse(page):
    with browser_tab(f"http://127.0.0.1:{page.ports[8050]}/") as tab:
        for text in ("listening", "on"):
            tab.locator("#boards").get_by_text(text, exact=True).wait_for()
        tab.get_by_role("button", name="Sign and send").click()
        tab.get_by_text("10,000 obeyed").wait_for()
        for text in ("sp3", "off"):
            tab.locator("#boards").get_by_text(text, exact=True).wait_for()
        tab.wait_for_function("() => document.getElementById('power-plot').data[1].y.includes(0)")


@pytest.mark.wall_clock
def test_the_tutorial(wheel, tmp_path):
    actions = {"sends a pulse from the dashboard": send_a_pulse}
    page = follow_page("docs/index.md", wheel, tmp_path, actions)
    out = tmp_path / "out"

    safe, naive, shave = (summary(out / name)["metrics"] for name in ("sp3", "naive", "shave"))
    assert [safe["baseline_kw"], safe["pulse_depth_kw"]] == pytest.approx([60_000, 60_000], rel=0.03)
    assert safe["ringing_percent"] < 1.5
    assert 6 < naive["ringing_percent"] < 8
    assert "undisturbed (chance)" in page.said("naive.toml")

    assert "outdoor temperature" in page.said("out/town")
    assert power_mw(out / "town").max() == pytest.approx(120, rel=0.05)

    goal = shave["goal"]
    assert goal["achieved_kw"] / goal["baseline_kw"] == pytest.approx(-0.15, abs=0.005)
    assert goal["rebound_kw"] < 0.05 * goal["baseline_kw"]
    (homes,) = shave["homes"]
    assert homes["median_change_c"][1] == pytest.approx(0.7, abs=0.2)
    assert homes["past_limit_by_command"] < 0.005 * homes["watched"]
    assert "Change achieved" in page.said("out/shave")

    assert power_mw(out / "replay").min() == 0
    for made in ("sp3", "naive", "town", "shave", "replay"):
        assert (out / made / "report.html").stat().st_size
    assert (tmp_path / "plan.png").stat().st_size


def test_a_fleet_that_is_partly_upgraded(wheel, tmp_path):
    page = follow_page("docs/start/upgrading.md", wheel, tmp_path)
    (outcome,) = summary(tmp_path / "out/mixed")["outcomes"]
    assert outcome["devices"] == {"obeyed": 4000, "refused": 2000}
    assert "33% of the addressed devices refused" in page.said()
