"""The keys for homes with people in them, which are new in release 3.0."""

import safepulse
from support.stored import assert_same_power
from support.tools import ROOT


def test_schedules_overrides_and_varied_houses_give_the_power_that_they_gave(tmp_path):
    stored = ROOT / "tests/compatibility/v3/households"
    assert_same_power(safepulse.load_scenario(stored / "scenario.toml"), stored / "power.csv", tmp_path)
