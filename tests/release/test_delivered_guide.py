"""docs/operate/delivered.md, followed literally."""

import json

import pytest

from support.manual import follow_page

pytestmark = pytest.mark.release


def test_the_guides_event_is_found(wheel, tmp_path):
    page = follow_page("docs/operate/delivered.md", wheel, tmp_path)
    summary = json.loads((tmp_path / "out/delivered/summary.json").read_text())
    assert 250 < summary["delivered_kw"]["low"] < 400 < summary["delivered_kw"]["high"] < 550
    assert summary["rebound_kw"]["value"] == pytest.approx(150, abs=60)
    assert "2025-07-08" not in summary["days"]
    assert "Ten-in-ten with" in page.said("safepulse delivered")
    assert "data:image/png" in (tmp_path / "out/delivered/report.html").read_text()
