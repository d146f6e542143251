"""The Python API, used as its page says."""

import pkgutil
import re
import sys
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import safepulse
from safepulse import InputError
from safepulse.api.arguments import source_of
from safepulse.planning import planner
from safepulse.planning.target import from_table
from support.fleets import command, scenario

PAGE = Path(__file__).parents[2] / "docs/study/python.md"
CLOCKED = scenario([], 100, "2h", {"start": "07-15 14:00", "step": "20s"})


def run_examples(blocks, folder, monkeypatch):
    """Returns their variables. What they print is dropped, so that any output is the library's."""
    monkeypatch.chdir(folder)
    names = {"print": lambda *_, **__: None}
    for block in blocks:
        exec(block, names)
    return names


def examples():
    return re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


def test_the_pages_examples_that_need_no_planner(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("safepulse.planning.follower._MEASURING_DEVICE_STEPS", 1e8)
    monkeypatch.setattr("safepulse.estimation.fleet_model._MEASURED_DEVICES", 3000)
    quick = [block for block in examples() if not re.search(r"\.(plan|rehearse)\(", block)]
    names = run_examples(quick, tmp_path, monkeypatch)
    assert capsys.readouterr() == ("", "")
    assert names["shed_kw"].mean() / names["usual_kw"] == pytest.approx(1, abs=0.05)
    assert names["followed"].scores.current > 0.5
    assert names["found"].duty.value == pytest.approx(0.43, abs=0.03)
    assert names["result"]._repr_png_().startswith(b"\x89PNG")
    names["found"].save("fleet.toml")
    assert safepulse.load_scenario("fleet.toml") == names["found"].scenario


def test_plan_takes_numbers_and_timedeltas_and_names_its_keywords(monkeypatch):
    monkeypatch.setattr("safepulse.api.planning.measure_baseline_by_step_kw", lambda *_: np.full(360, 1000.0))
    monkeypatch.setattr(planner, "make_plan", made := mock.Mock())
    safepulse.plan(CLOCKED, "20% less for 10min", rebound=30, at=timedelta(hours=1), home_by="18:00")
    _, target, wishes, *_ = made.call_args.args
    assert (target.active_s, target.change_kw[0]) == ((3600, 4200), -200)
    assert (wishes.rebound_limit_kw, wishes.home_by_s) == (30, 4 * 3600)
    with pytest.raises(InputError, match=r"^`prepare_ceiling`: needs `prepare`"):
        safepulse.plan(CLOCKED, "20% less for 10min", prepare_ceiling=900)


def target_of(table, **keys):
    with source_of(table, "target", keys, "change", "kW") as source:
        return from_table(source, 1000, scenario=CLOCKED)


CHANGE_KW = [0, -1.234, -1000 / 3, 0]
TIME_S = np.arange(4) * 600


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ((TIME_S, CHANGE_KW), {}),
        (CHANGE_KW, {"interval": "10min"}),
        (np.array(CHANGE_KW) / 1000, {"interval": "10min", "unit": "MW"}),
        (pd.Series(CHANGE_KW), {"interval": "10min"}),
        (pd.Series(CHANGE_KW, range(0, 2400, 600)), {}),
        (pd.Series(CHANGE_KW, pd.to_timedelta(TIME_S, "s")), {}),
        (pd.Series(CHANGE_KW, pd.date_range("2030-07-15 14:00", periods=4, freq="10min")), {}),
        (
            pd.Series(CHANGE_KW, pd.date_range("2030-07-15 14:00", periods=4, freq="10min", tz="US/Arizona")),
            {},
        ),
        (pd.Series(CHANGE_KW, ["14:00", "14:10", "14:20", "14:30"]), {}),
        (pd.DataFrame({"time_s": TIME_S, "delta_kw": CHANGE_KW}), {}),
        ({"time_s": TIME_S, "a_kw": TIME_S, "b_kw": CHANGE_KW}, {"column": "b_kw"}),
    ],
)
def test_a_table_in_memory_is_read_in_each_form(table, keys):
    assert target_of(table, **keys).means_kw(np.arange(5) * 600) == pytest.approx(CHANGE_KW)


@pytest.mark.parametrize(
    ("signal", "keys", "cause"),
    [
        ([0, 0.5, 7, 0], {}, r"^signal\[2\]: .* from -1 to 1"),
        (([0, 2, 4], [0, 1]), {}, "2 and 3 rows"),
        (np.zeros((5, 3)), {}, "is not a table"),
        ([0, np.inf, 0], {}, r"signal\[1\]: is infinite"),
        ({"a": [0, 1], "b": [1, 0]}, {}, 'table={"column": '),
        (0.5, {}, "is not a table"),
        ([], {}, "^signal: has no"),
        ([0] * 9, {"slack": 0}, "`slack`: must be"),
        ([0] * 9, {"interval": 2}, "`interval`: .* not a duration"),
    ],
)
def test_a_faulty_argument_is_named(signal, keys, cause):
    with pytest.raises(InputError, match=cause):
        safepulse.follow(CLOCKED, signal, "5%", **keys)


@pytest.fixture(scope="module")
def two_groups():
    groups = [{"devices": 2101, "name": "a"}, {"preset": "water-heater", "devices": 30, "name": "b"}]
    # Sent at one moment, and listed out of the order of their starts
    commands = [command("sp2-down", "10min", lead="8min"), command("sp3-down", "2min")]
    keys = {"fleet": groups, "channel": {"loss": 0.5, "numbered_by": "sending"}, "step": "20s"}
    return safepulse.run(scenario(commands, duration="1h", top=keys))


def test_traces_are_of_the_runs_own_homes(two_groups):
    devices = [2130, 5, 2050, 2101, 5, *range(30, 60)]
    traces, fleet = two_groups.traces(devices, every="20min"), safepulse.Fleet(two_groups.scenario)
    for temperature_c, relay in zip(traces.temperature_c, traces.relay, strict=True):
        assert np.array_equal(temperature_c, fleet.temperatures_c[devices])
        assert np.array_equal(relay, fleet.relays[devices])
        fleet.advance("20min")
    assert set((traces.high_edge_c[2] - traces.high_edge_c[0]).round(6)) == {0, 0.4}
    by_group = two_groups.traces(29, "b", every="20min").to_pandas()
    assert by_group["temperature_c", 29].tolist() == traces.temperature_c[:, 0].tolist()
    for arguments, cause in [((30, "b"), "0 to 29"), ((-1,), "0 to 2,130"), ((0, "c"), "no group 'c'")]:
        with pytest.raises(InputError, match=cause):
            two_groups.traces(*arguments)


def test_pandas_gets_the_clock_if_there_is_one_and_is_optional(two_groups, monkeypatch):
    frame = two_groups.to_pandas()
    assert list(frame.reset_index()) == ["time_s", "power_kw", "baseline_kw", "power_kw_a", "power_kw_b"]
    assert frame.loc[40, "power_kw"] == two_groups.power_kw[2]
    assert f"{safepulse.run(CLOCKED).to_pandas().index[3]:%m-%d %X}" == "07-15 14:01:00"
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(safepulse.SafepulseError, match="pip install pandas"):
        two_groups.to_pandas()


def test_no_module_hides_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(safepulse.__path__)} & {*safepulse.__all__}
