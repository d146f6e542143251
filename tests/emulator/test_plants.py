"""Each plant against its closed-form solution, and fleets that read files."""

import csv
import json

import numpy as np
import pytest
from scipy.linalg import expm

import safepulse
from safepulse.fleet.broadcasts import NO_BROADCASTS, broadcast_table
from safepulse.fleet.shard import Shard, Span
from safepulse.scenario.presets import PRESETS
from safepulse_device import state
from support.fleets import PAPER_COMMANDS, command, minute_means, run, scenario
from support.tools import shared_file

EXACT = {"spread": 0, "setpoint_spread_c": 0, "noise_c_per_sqrt_min": 0, "sensor_step_c": 0}
EXACT |= {"min_off": "0s", "min_on": "0s"}


def shard_of(fleet):
    return Shard(fleet, Span(0, 0, fleet.devices))


@pytest.mark.parametrize("preset", PRESETS)
def test_one_node_legs_follow_the_closed_form(preset):
    result = run([], 1, "6d", preset=preset, draw_l_per_day=0, gain_kw=0.002, **EXACT)
    group = result.scenario.groups[0]
    resistance, half_c = group.resistance_c_per_kw, group.deadband_c / 2
    off_gap_c = abs(group.ambient_c + group.gain_kw * resistance - group.setpoint_c)
    on_gap_c = group.thermal_kw * resistance - off_gap_c
    time_constant_s = 3600 * resistance * group.capacitance_kwh_per_c
    expected_s = [time_constant_s * np.log((gap + half_c) / (gap - half_c)) for gap in (off_gap_c, on_gap_c)]

    switches = np.flatnonzero(np.diff(result.power_kw)) + 1
    legs_s, is_on = 2 * np.diff(switches), result.power_kw[switches[:-1]] > 0
    assert [legs_s[~is_on].mean(), legs_s[is_on].mean()] == pytest.approx(expected_s, rel=0.005)
    assert result.power_kw.max() == pytest.approx(group.thermal_kw / group.cop, abs=0.001)


@pytest.mark.parametrize("step_s", [2, 60])
@pytest.mark.parametrize(("mode", "ambient_c"), [("cool", 32), ("heat", 5)])
def test_two_node_house_follows_the_matrix_exponential(step_s, mode, ambient_c):
    keys = {"house": "two-node", "mode": mode, "ambient_c": ambient_c, "gain_kw": 0.7, **EXACT}
    shard = shard_of(scenario([], 1, "3h", {"step": f"{step_s}s"}, **keys))
    air, mass, outward, coupling = 0.6, 2.4, 0.5, 4.8  # kWh/°C and kW/°C
    rates = np.array([[-(outward + coupling) / air, coupling / air], [coupling / mass, -coupling / mass]])
    transition = expm(rates * step_s / 3600)
    temps_c, switches = np.array([shard.temperature_c()[0], shard.column("mass_c")[0] + 20]), 0
    for _ in range(3 * 3600 // step_s):
        power_w, switched = shard.advance(1, NO_BROADCASTS)
        goal_c = ambient_c + (0.7 + (1 if mode == "heat" else -1) * power_w[0] / 1000) / outward
        temps_c, switches = goal_c + transition @ (temps_c - goal_c), switches + switched[0]
        assert shard.temperature_c()[0] == pytest.approx(temps_c[0], abs=2e-4)
    assert switches > 15


def test_a_draw_mixes_mains_water_into_the_tank(tmp_path):
    rows = "".join(f"2018-01-01 {m // 60:02}:{m % 60:02},{40 * (m == 30)}\n" for m in range(1440))
    (tmp_path / "draws.csv").write_text("time,flow (L/min)\n" + rows)
    shard = shard_of(scenario([], 1, preset="water-heater", draws=tmp_path / "draws.csv", **EXACT))
    group = shard.group
    shard.advance_to(900, NO_BROADCASTS)
    before_c = shard.temperature_c()[0]
    shard.advance(1, NO_BROADCASTS)
    tank_l = group.capacitance_kwh_per_c * 3600 / 4.186
    expected_c = group.mains_c + (before_c - group.mains_c) * np.exp(-40 / tank_l)
    assert shard.temperature_c()[0] == pytest.approx(expected_c, abs=0.02)
    assert shard.state(state.RELAY)[0] == 1


def test_water_heaters_draw_what_their_heat_balance_predicts():
    keys = {"preset": "water-heater", "draws_per_day": 200, "deadband_c": 1, **EXACT}
    result = run([], 5000, "12h", **keys)
    group = result.scenario.groups[0]
    water_kw = group.draw_l_per_day / 86_400 * 4.186 * (group.setpoint_c - group.mains_c)
    standby_kw = (group.setpoint_c - group.ambient_c) / group.resistance_c_per_kw
    assert result.power_kw.mean() / 5000 == pytest.approx(water_kw + standby_kw, rel=0.02)


@pytest.mark.release
def test_a_draw_schedule_can_be_shared_or_spread():
    keys = {"preset": "water-heater", "draws": shared_file("hot-water/uef-medium.csv")}
    together, apart = (run([], 2000, "2d", {"step": "10s"}, draw_spread=s, **keys) for s in ("0s", "2d"))
    assert together.power_kw.max() > 0.95 * 4.5 * 2000 > 5 * apart.power_kw.max()
    assert together.power_kw.mean() == pytest.approx(apart.power_kw.mean(), rel=0.02)


@pytest.mark.release
def test_phoenix_day_matches_its_heat_balance():
    path = shared_file("weather/phoenix.epw")
    rows = [line.split(",") for line in path.read_text().splitlines()[8:]]
    ambient_c = np.mean([float(row[6]) for row in rows if row[1:3] == ["7", "15"]])
    result = run([], 20_000, "24h", {"start": "07-15 00:00"}, weather=path)
    conductance_kw_per_c = (1 + 0.07**2) / 2  # the mean of 1/R for a lognormal R
    assert result.power_kw.mean() / 20_000 == pytest.approx((ambient_c - 20) * conductance_kw_per_c, rel=0.02)


def write_weather(path, hourly_c):
    rows = "".join(f"2024-07-{1 + h // 24:02} {h % 24:02}:00,{c}\n" for h, c in enumerate(hourly_c))
    path.write_text("time,temperature (°C)\n" + rows)
    return path


def test_a_moving_baseline_is_the_same_fleet_with_no_commands(tmp_path):
    top = {"start": "07-01 06:00", "step": "6s"}
    weather = write_weather(tmp_path / "w.csv", np.linspace(26, 44, 24))
    result = run([command("sp3-down", at="30min")], 200_000, "4h", top, weather=weather)
    assert np.array_equal(result.baseline_kw, run([], 200_000, "4h", top, weather=weather).power_kw)
    assert minute_means(result)[120:210].std() > 0.02 * result.metrics.baseline_kw
    assert result.metrics.ringing_percent < 0.6
    assert result.metrics.pulse_depth_kw == pytest.approx(result.baseline_kw[300:330].max(), rel=0.01)


@pytest.mark.parametrize("name", [name for name in PAPER_COMMANDS if not name.startswith("naive")])
@pytest.mark.parametrize(("ambient_c", "relay"), [(15, 0), (20, 0), (55, 1)])
def test_devices_that_never_cycle_come_to_rest_under_every_protocol(name, ambient_c, relay):
    fleet = scenario([command(name)], 50, "24h", {"step": "10s"}, ambient_c=ambient_c, **EXACT)
    shard = shard_of(fleet)
    before_c = shard.temperature_c()
    _, switches = shard.advance(fleet.steps, broadcast_table(fleet.commands))
    assert switches.sum() <= 2 * 50
    assert set(shard.state(state.RELAY)) == {relay}
    for field in (state.PHASE, state.LOW_SHIFT_UC, state.HIGH_SHIFT_UC):
        assert not shard.state(field).any()
    assert shard.temperature_c() == pytest.approx(before_c, abs=0.05)


def test_set_points_and_bands_vary_as_asked():
    shard = shard_of(scenario([], 16_000, setpoint_spread_c=1.5, deadband_spread=0.2))
    setpoints_c, bands_c = shard.state(state.SETPOINT_UC) / 1e6, shard.state(state.HALF_BAND_UC) / 5e5
    assert (setpoints_c.mean(), setpoints_c.std()) == pytest.approx((20, 1.5), abs=0.04)
    assert (bands_c.mean(), bands_c.std()) == pytest.approx((1, 0.2), abs=0.01)
    assert np.mean(np.abs(shard.temperature_c() - setpoints_c) < bands_c / 2) > 0.9


def test_a_device_table_replaces_the_random_draw(tmp_path):
    (tmp_path / "homes.csv").write_text("thermal_kw,cop,setpoint_c\n10,2,21\n12,3,22\n18,3,23\n")
    (tmp_path / "s.toml").write_text('duration = "1h"\n[[fleet]]\ndevice_table = "homes.csv"\n')
    fleet = safepulse.load_scenario(tmp_path / "s.toml")
    for copies in (1, 4):
        shard = shard_of(fleet.replace(devices=3 * copies))
        homes = sorted(zip(shard.state(state.SETPOINT_UC) / 1e6, shard.column("power_w"), strict=True))
        assert homes == sorted([(21, 5000), (22, 4000), (23, 6000)] * copies)
    assert fleet.devices == 3


def test_engines_agree_on_every_plant(tmp_path):
    groups = [
        {"preset": "heat-pump", "house": "two-node", "devices": 150},
        {"preset": "water-heater", "devices": 150, "sensor_noise_c": 0.05},
        {"devices": 150, "weather": write_weather(tmp_path / "w.csv", [30, 35, 33])},
    ]
    commands = [command("hybrid-down", at="2min")]
    fleet = safepulse.load_scenario({"duration": "1h", "step": "20s", "fleet": groups, "command": commands})
    assert np.array_equal(safepulse.run(fleet).power_kw, safepulse.run(fleet, engine="python").power_kw)


def test_power_is_reported_by_group_and_names_stay_text(tmp_path):
    name = '=1+1,"<b>$x$'
    groups = [{"devices": 50, "name": name}, {"devices": 70, "preset": "refrigerator"}]
    safepulse.save(safepulse.run(safepulse.load_scenario({"duration": "10min", "fleet": groups})), tmp_path)
    header, *rows = csv.reader((tmp_path / "power.csv").read_text().splitlines())
    assert header == ["time_s", "power_kw", f"power_kw_{name}", "power_kw_refrigerator"]
    values = np.array(rows, float)
    assert values[:, 1] == pytest.approx(values[:, 2] + values[:, 3])
    assert json.loads((tmp_path / "summary.json").read_text())["groups"][0]["name"] == name
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;$x$" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weather": "w.csv", "ambient_c": 30}, "weather takes the place of ambient_c"),
        ({"weather": 5}, "expected a file's name"),
        ({"weather": "absent.epw"}, "absent.epw: cannot be read"),
        ({"draw_l_per_day": 100}, "draws need a one-node heater"),
        ({"top": {"start": "07-45 12:00"}}, "is not a date"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, message):
    with pytest.raises(safepulse.InputError, match=message):
        scenario(**keys)
