"""What a plan promises, against fleets that the planner did not see."""

import numpy as np
import pytest

import safepulse

pytestmark = pytest.mark.release

HOMES = {"devices": 500, "preset": "air-conditioner", "house": "two-node", "firmware": 2, "ambient_c": 35}


def fleet(**keys):
    return safepulse.load_scenario({"duration": "3h", "step": "30s", "fleet": [HOMES | keys]})


def goals(planned, scenario):
    return [safepulse.run(planned.on(scenario).replace(seed=seed)).metrics.goal for seed in range(50, 58)]


def test_a_small_fleet_is_told_its_noise_and_keeps_its_promise(monkeypatch):
    monkeypatch.setattr("safepulse.planning.menu._MEASURING_DEVICE_STEPS", 5e9)
    monkeypatch.setattr("safepulse.planning.trial._CHECKING_DEVICE_STEPS", 1e9)
    planned = safepulse.plan(fleet(), "most for 2h at 30min")
    error_percent = np.mean([goal.error_percent for goal in goals(planned, fleet())])
    assert 100 * planned.error_share == pytest.approx(error_percent, rel=0.25)
    assert planned.is_met
    low_kw, high_kw = planned.range_kw
    assert 0.25 * high_kw < planned.safe_kw < low_kw < 0.9 * high_kw
    lighter = fleet(ambient_c=37, capacitance_kwh_per_c=0.8 * fleet().groups[0].capacitance_kwh_per_c)
    assert min(-goal.achieved_kw for goal in goals(planned, lighter)) > planned.safe_kw
    assert any("Safe to promise" in line for line in planned.summary)
