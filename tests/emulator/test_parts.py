"""Curves, sun, backup heat and design-day sizing, against their heat balances."""

import numpy as np
import pytest

import safepulse
from safepulse.fleet import parts
from safepulse.fleet.houses import draw_houses
from safepulse.fleet.noise import Draws
from safepulse.scenario.curves import factors
from safepulse.scenario.files import to_toml
from support.fleets import command, run, scenario

ALIKE = {"spread": 0, "setpoint_spread_c": 0, "sensor_step_c": 0, "min_off": "0s", "min_on": "0s"}
ALIKE |= {"deadband_c": 0.3, "noise_c_per_sqrt_min": 0.01}


def weather(folder, ambient_c, sun_w_per_m2, hours=96):
    """Each of the two is a function of the hour."""
    stamps = np.datetime64("2021-01-01T00:00") + np.arange(hours) * np.timedelta64(1, "h")
    rows = [f"{stamp},{ambient_c(hour)},{sun_w_per_m2(hour)}\n" for hour, stamp in enumerate(stamps)]
    (folder / "weather.csv").write_text("time,outdoor temperature (C),GHI (W/m2)\n" + "".join(rows))
    return folder / "weather.csv"


def test_the_curves_give_the_published_values():
    capacity, power = factors("single-stage", "cool", np.array([25, 35, 45.0]))
    assert capacity == pytest.approx([1.09, 1, 0.90], abs=0.005)
    assert capacity / power == pytest.approx([1.354, 1, 0.715], abs=0.005)
    capacity, power = factors("single-stage", "heat", np.array([-8.33, 8.33]))
    assert capacity == pytest.approx([0.63, 1], abs=0.01)
    assert factors("two-stage", "cool", 70.0) == factors("two-stage", "cool", 51.66)


@pytest.mark.parametrize("house", ["one-node", "two-node"])
@pytest.mark.parametrize(
    ("preset", "ambient_c"), [("air-conditioner", 28), ("air-conditioner", 44), ("heat-pump", -3)]
)
def test_power_is_the_load_over_the_cop_of_the_day(preset, ambient_c, house):
    result = run([], 1000, "2h", preset=preset, house=house, ambient_c=ambient_c, curves="two-stage", **ALIKE)
    group = result.scenario.groups[0]
    capacity, power = factors("two-stage", group.mode, float(ambient_c))
    load_kw = abs((ambient_c - group.setpoint_c) / group.resistance_c_per_kw + group.gain_kw)
    assert result.power_kw.mean() / 1000 == pytest.approx(load_kw * power / capacity / group.cop, rel=0.02)


def test_a_running_compressor_follows_the_weather(tmp_path):
    file = weather(tmp_path, lambda hour: 30 + hour % 24 * 0.8, lambda hour: 0)
    keys = {"weather": file, "curves": "single-stage", "thermal_kw": 2, **ALIKE}  # too small ever to rest
    result = run([], 1, "20h", {"start": "2021-01-03 01:00"}, preset="air-conditioner", **keys)
    expected_kw = 2 / 2.7 * factors("single-stage", "cool", result.scenario.ambient_c(0, result.time_s))[1]
    assert result.power_kw == pytest.approx(expected_kw, abs=0.001)


def test_the_sun_adds_its_heat_to_the_load(tmp_path):
    file = weather(tmp_path, lambda hour: 32, lambda hour: 800 * (hour >= 54))
    keys = {"preset": "air-conditioner", "weather": file, "solar_aperture_m2": 3, **ALIKE}
    power_kw = run([], 1000, "12h", {"start": "2021-01-03 00:00", "step": "10s"}, **keys).power_kw / 1000
    assert power_kw[-1000:].mean() - power_kw[:1000].mean() == pytest.approx(3 * 0.8 / 2.7, rel=0.03)


def test_a_run_that_starts_in_the_heat_begins_as_a_longer_run_would_be(tmp_path):
    file = weather(tmp_path, lambda hour: 37 - 7 * np.cos((hour - 4) * np.pi / 12), lambda hour: 500)
    keys = {"preset": "air-conditioner", "house": "two-node", "weather": file, "curves": "single-stage"}
    late, long = (
        run([], 2000, duration, {"start": f"2021-01-03 {start}", "step": "30s"}, solar_aperture_m2=2, **keys)
        for start, duration in (("18:00", "1h"), ("00:00", "19h"))
    )
    assert late.power_kw.mean() == pytest.approx(long.power_kw[-120:].mean(), rel=0.005)


def test_backup_heat_holds_a_house_that_the_compressor_cannot():
    keys = {"preset": "heat-pump", "curves": "single-stage", "thermal_kw": 10, **ALIKE}

    def coldest_c(**more):
        result = run([], 200, "1h", ambient_c=-20, **keys, **more)
        return result.temperatures[0].worst_outside_c.max(), result.power_kw.max() / 200

    assert coldest_c()[0] > 10
    assert coldest_c(backup_kw=15)[0] < 0.1
    assert coldest_c(backup_kw=15, backup_below_c=-25) == coldest_c()
    mild = [run([], 200, "1h", ambient_c=10, backup_kw=size, **keys).power_kw for size in (0, 15)]
    assert mild[1].mean() == pytest.approx(mild[0].mean(), rel=0.01)


def test_backup_heat_draws_its_whole_size():
    keys = {"preset": "heat-pump", "ambient_c": -10, "backup_kw": 5, "backup_below_c": 0, **ALIKE}
    assert set(run([], 1, "3h", **keys).power_kw) == {0, 14.1 / 2.5 + 5}


@pytest.mark.parametrize(("preset", "design_c"), [("air-conditioner", 43), ("heat-pump", -12)])
def test_a_sized_house_runs_for_the_same_share_of_its_design_day(preset, design_c):
    keys = {"preset": preset, "curves": "single-stage", "sizing": "design-day", "design_c": design_c}
    result = run([], 1000, "2h", ambient_c=design_c, oversize=1.6, **keys, **ALIKE)
    group = result.scenario.groups[0]
    running_kw = group.thermal_kw / group.cop * factors("single-stage", group.mode, float(design_c))[1]
    assert result.power_kw.mean() / 1000 / running_kw == pytest.approx(1 / 1.6, rel=0.02)


def test_a_leaky_house_gets_larger_equipment():
    group = scenario([], 2000, preset="heat-pump", sizing="design-day", design_f=14).groups[0]
    houses = draw_houses(group, Draws(1, 0, 0, 2000))
    ratios = houses.thermal_kw * houses.resistance_c_per_kw / (houses.setpoint_c + 10)
    assert ratios.mean() == pytest.approx(1.25, rel=0.02)
    assert np.corrcoef(houses.thermal_kw, houses.resistance_c_per_kw)[0, 1] < -0.6


def test_the_design_day_is_the_years_rarest_hundredth_and_survives_saving(tmp_path):
    file = weather(tmp_path, lambda hour: round(hour * 37 % 1000 / 25, 2), lambda hour: 0, hours=8760)
    for preset, design_c in (("air-conditioner", 39.6), ("heat-pump", 0.4)):
        sized = scenario([], 10, preset=preset, weather=file, sizing="design-day")
        assert sized.groups[0].design_day.ambient_c == pytest.approx(design_c, abs=0.1)
    (tmp_path / "saved.toml").write_text(to_toml(sized))
    assert safepulse.load_scenario(tmp_path / "saved.toml") == sized
    assert "is sized for 0.4 °C" in sized.notes[-1]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sizing": "design-day"}, "give its outdoor temperature as design_c"),
        ({"sizing": "design-day", "design_c": 40, "thermal_tons": 3}, "takes the place of thermal_tons"),
        ({"oversize": 1.2}, 'oversize needs sizing = "design-day"'),
        ({"backup_kw": 5}, "backup_kw is for heaters"),
        ({"solar_aperture_m2": 2}, "name one with `weather`"),
        ({"curves": "single"}, "did you mean 'single-stage'"),
    ],
)
def test_keys_that_cannot_work_name_the_mend(keys, cause):
    with pytest.raises(safepulse.InputError, match=cause):
        scenario([], 10, preset="air-conditioner", **keys)


def test_a_device_table_gives_each_house_its_parts(tmp_path):
    (tmp_path / "homes.csv").write_text("aux heat (kW),solar_aperture_m2\n4,1\n9,2\n")
    file = weather(tmp_path, lambda hour: 0, lambda hour: 100)
    group = scenario([], 2, preset="heat-pump", weather=file, device_table=tmp_path / "homes.csv").groups[0]
    flows = parts.flows_of(group, draw_houses(group, Draws(1, 0, 0, 2)))
    assert [flow.heat_kw.tolist() for flow in flows] == [[1, 2], [4, 9]]


def test_the_engines_and_any_number_of_threads_agree(tmp_path):
    file = weather(tmp_path, lambda hour: -2 * (hour % 3), lambda hour: 50 * (hour % 12))
    keys = {
        "curves": "single-stage",
        "backup_kw": 10,
        "backup_below_c": -3,
        "solar_aperture_m2": 3,
        "house": "two-node",
    }
    top = {"start": "2021-01-03 01:20", "step": "20s"}
    pulse = [command("sp3-down", "10min")]
    few, many = (
        scenario(pulse, n, "30min", top, preset="heat-pump", weather=file, thermal_kw=25, **keys)
        for n in (20, 4200)
    )
    assert np.array_equal(safepulse.run(few).power_kw, safepulse.run(few, engine="python").power_kw)
    assert np.array_equal(safepulse.run(many, threads=1).power_kw, safepulse.run(many, threads=3).power_kw)


def test_a_new_part_is_one_function(monkeypatch):
    def fan(group, houses):
        size_kw = houses.extras["backup_kw"]
        return parts.Flow(heat_kw=0 * size_kw, is_switched=True, power_kw=size_kw / 10)

    monkeypatch.setitem(parts.PARTS, "backup_kw", fan)
    assert set(run([], 1, "3h", preset="heat-pump", backup_kw=3, **ALIKE).power_kw) == {0, 5.94}
