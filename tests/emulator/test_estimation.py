"""Estimates of a fleet whose parameters the estimator is not told."""

import functools

import numpy as np
import pytest

import safepulse
from safepulse.estimation.feeder import estimate_from_feeder
from safepulse.estimation.fleet_model import measure_cycle
from safepulse.fleet.workers import Workers
from support.fleets import cli, scenario
from support.records import PROBE, shed_error, volunteer_states, with_other_loads

pytestmark = pytest.mark.usefixtures("small_samples")

HIDDEN = {
    "resistance_c_per_kw": 2.6,
    "capacitance_kwh_per_c": 1.9,
    "thermal_kw": 12,
    "spread": 0.1,
    "ambient_c": 30,
}
TOP = {"step": "6s"}
FLEET = scenario([], 200_000, "5h", TOP | {"seed": 41}, **HIDDEN)
TEMPLATE = scenario(top=TOP)
# Planning a shed from the estimate takes longer than making it.
WITH_A_SHED = pytest.mark.parametrize("with_a_shed", [False, pytest.param(True, marks=pytest.mark.release)])


@functools.cache
def truth():
    with Workers() as workers:
        return (FLEET.devices, *measure_cycle(FLEET, workers))


@WITH_A_SHED
@pytest.mark.release
def test_from_a_feeder(with_a_shed):
    result = safepulse.run(FLEET.replace(command=PROBE))
    with Workers() as workers:
        record = (1.0 * result.time_s, with_other_loads(result))
        found = estimate_from_feeder(*record, result.scenario.commands, None, TEMPLATE, workers)
    for figure, true in zip((found.devices, found.duty, found.cycle_s), truth(), strict=True):
        assert figure.value == pytest.approx(true, rel=0.1)
        assert abs(figure.value - true) < 4 * figure.deviation < 0.3 * true
    if with_a_shed:
        assert shed_error(found.scenario, FLEET) <= 0.1


@WITH_A_SHED
def test_from_volunteers_on_the_command_line(tmp_path, with_a_shed):
    time_s, states = volunteer_states(FLEET, 1000, 60)
    header = ",".join(["time_s", *(f"home {number}" for number in range(1000))])
    np.savetxt(tmp_path / "r.csv", np.column_stack([time_s, states]), "%d", ",", header=header, comments="")
    done = cli("estimate", "r.csv", "--share", "0.5%", "--device-kw", 12, "--out", "fleet.toml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "devices  200,000 ± 12,617" in done.stdout
    estimated = safepulse.load_scenario(tmp_path / "fleet.toml").replace(**TOP)
    with Workers() as workers:
        assert (estimated.devices, *measure_cycle(estimated, workers)) == pytest.approx(truth(), rel=0.05)
    assert estimated.groups[0].spread == pytest.approx(0.1, abs=0.025)
    if with_a_shed:
        assert shed_error(estimated, FLEET) <= 0.1


@pytest.mark.parametrize(
    ("hours", "probe", "message"),
    [(5, [], "needs the commands"), (1.1, PROBE, "must run from 3300 s, .* to 10800 s")],
)
def test_a_record_that_cannot_answer_is_refused(hours, probe, message):
    time_s = np.arange(0, hours * 3600, 6)
    commands = scenario(probe).commands
    with pytest.raises(safepulse.InputError, match=message), Workers() as workers:
        estimate_from_feeder(time_s, np.ones(len(time_s)), commands, None, TEMPLATE, workers)
