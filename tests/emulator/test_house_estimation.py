"""Houses fitted to logs: emulated ones whose parameters the fit is not told, and one that was measured."""

import functools
import gzip
import itertools
import re
import tomllib
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

import safepulse
from safepulse.estimation.house import estimate_from_log
from safepulse.estimation.ranges import find_ranges
from safepulse.fleet.broadcasts import NO_BROADCASTS
from safepulse.fleet.shard import Shard, Span
from safepulse.tables.dates import day_s
from safepulse.tables.log import Log, read_log
from safepulse.tables.source import Source
from support.fleets import cli_here, scenario
from support.measured import home_errors, read_home, temperatures_alone
from support.tools import shared_file

DAYS, ROW_S = 6, 300
HOUSE = {"resistance_c_per_kw": 4, "capacitance_kwh_per_c": 3.5, "gain_kw": 0.8, "thermal_kw": 9}
HOUSE |= {"deadband_c": 1.4, "setpoint_c": 22}
MASS = {"house": "two-node", "air_share": 0.3, "mass_coupling_kw_per_c": 2.5}
PRESETS = {"cool": ("air-conditioner", 30), "heat": ("heat-pump", 4)}


@pytest.fixture(scope="module")
def emulate(tmp_path_factory):
    @functools.cache
    def logged(mode, is_two_node, seed, **keys):
        preset, mean_c = PRESETS[mode]
        hours, random = np.arange(24 * DAYS + 25), np.random.default_rng(seed)
        outdoor_c = mean_c + 4 * np.sin(hours * np.pi / 12) + 4 * np.sin(hours / 25 + random.uniform(0, 6))
        path = tmp_path_factory.mktemp("weather") / "weather.csv"
        np.savetxt(path, np.c_[hours, outdoor_c], "%g", ",", header="time_h,outdoor (C)", comments="")
        keys = HOUSE | (MASS if is_two_node else {}) | {"noise_c_per_sqrt_min": 0.01} | keys
        keys |= {
            "preset": preset,
            "weather": path,
            "curves": "single-stage",
            "spread": 0,
            "setpoint_spread_c": 0,
        }
        fleet = scenario([], 1, f"{DAYS}d", {"step": "20s", "seed": seed}, **keys)
        shard, rows = Shard(fleet, Span(0, 0, 1)), []
        for _ in range(DAYS * 86_400 // ROW_S):
            indoor_c, power_w = shard.temperature_c()[0], shard.advance(ROW_S // 20, NO_BROADCASTS)[0]
            rows.append((round(indoor_c * 18) / 18, np.mean(power_w > 0), power_w.mean() / 1000))  # to 0.1 °F
        (indoor_c, running, power_kw), time_s = np.array(rows).T, ROW_S * np.arange(len(rows), dtype=float)
        outdoor_c = np.interp(time_s, 3600 * hours, outdoor_c)
        return Log("home", time_s, ROW_S, indoor_c, outdoor_c, {mode: running}, power_kw)

    return lambda mode, is_two_node=False, seed=1, **keys: logged(mode, is_two_node, seed, **keys)


def assert_is_the_house(keys, is_two_node=False):
    assert keys["resistance_c_per_kw"] == pytest.approx(4, rel=0.05)
    assert keys["thermal_kw"] == pytest.approx(9, rel=0.03)
    assert keys["gain_kw"] == pytest.approx(0.8, abs=0.2)
    assert keys["setpoint_c"] == pytest.approx(22, abs=0.25)
    assert keys["deadband_c"] == pytest.approx(1.4, rel=0.1)
    if is_two_node:
        assert keys["capacitance_kwh_per_c"] * keys["air_share"] == pytest.approx(3.5 * 0.3, rel=0.05)
        assert keys["mass_coupling_kw_per_c"] == pytest.approx(2.5, rel=0.1)
    # Under a steady set point the mass hardly moves, and so shows less of its size than the air does.
    assert keys["capacitance_kwh_per_c"] == pytest.approx(3.5, rel=0.25 if is_two_node else 0.05)


QUICK = [("cool", False, 1), ("cool", True, 1), ("heat", False, 1), ("heat", True, 2), ("cool", True, 3)]


@pytest.mark.parametrize(
    ("mode", "is_two_node", "seed"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.release)
        for case in itertools.product(PRESETS, (False, True), range(1, 9))
    ],
)
def test_an_emulated_house_is_recovered(emulate, mode, is_two_node, seed):
    log = emulate(mode, is_two_node, seed)
    fit = estimate_from_log(log)
    assert (fit.group.mode, fit.group.is_two_node) == (mode, is_two_node)
    assert_is_the_house(fit.keys, is_two_node)
    power_kw, running = fit.predict(temperatures_alone(log))
    assert power_kw.mean() == pytest.approx(log.power_kw.mean(), rel=0.02)
    assert running.mean() == pytest.approx(log.running[mode].mean(), rel=0.02)


def test_a_state_alone_leaves_the_size_assumed_and_power_alone_does_not(emulate):
    log = emulate("cool")
    assert_is_the_house(estimate_from_log(replace(log, running={})).keys)
    assert_is_the_house(estimate_from_log(replace(log, power_kw=None), device_kw=9 / 2.7).keys)
    assert "assumed to draw 4 kW" in estimate_from_log(replace(log, power_kw=None)).assumptions[0]


@pytest.mark.parametrize("is_two_node", [False, pytest.param(True, marks=pytest.mark.release)])
def test_a_clean_log_pins_the_house_down(emulate, is_two_node):
    log = emulate("cool", is_two_node, 1)
    ranges = find_ranges(estimate_from_log(log), log, None, None)
    true = {key: value for key, value in (HOUSE | (MASS if is_two_node else {})).items() if key != "house"}
    assert ranges.keys() == true.keys()
    for key, value in true.items():
        assert ranges[key].least <= value <= ranges[key].most, key
        assert not ranges[key].is_loose, key


@pytest.mark.release
def test_a_log_whose_parts_disagree_gets_a_warning(emulate, tmp_path):
    light, heavy = emulate("cool"), emulate("cool", capacitance_kwh_per_c=20)
    is_early = light.clock_s < 86_400

    def joined(early, late):
        return np.where(is_early, early, late)

    running = {"cool": joined(light.running["cool"], heavy.running["cool"])}
    log = replace(light, indoor_c=joined(light.indoor_c, heavy.indoor_c), running=running)
    path = written(tmp_path / "log.csv", ecobee(log))
    found = safepulse.estimate(path, device_kw=9 / 2.7)
    least, most = found.ranges[0]["capacitance_kwh_per_c"]
    assert least <= found.houses[0]["capacitance_kwh_per_c"] <= most
    assert most > 2 * least
    assert "thermal_kw" not in found.ranges[0]
    assert re.match("log.csv cannot pin down .*capacitance_kwh_per_c", found.warnings[0])


def test_backup_heat_is_recovered(emulate):
    log = emulate("heat", backup_kw=5, backup_below_c=1)
    backup = log.running["heat"] * (log.outdoor_c < 1)
    fit = estimate_from_log(replace(log, running=log.running | {"backup": backup}))
    assert_is_the_house(fit.keys)
    assert (fit.group.backup_kw, fit.group.backup_below_c) == pytest.approx((5, 1), abs=0.25)
    assert fit.predict(temperatures_alone(log))[0].mean() == pytest.approx(log.power_kw.mean(), rel=0.03)


def test_a_slow_mass_shows_when_the_set_point_moves():
    """The hourly heat that holds a house on a slab to a set point which changes every other day."""
    hours, random = np.arange(24 * 40), np.random.default_rng(0)
    indoor_c = np.interp(hours, hours[::48], random.uniform(19, 23, 20))
    outdoor_c = np.interp(hours, hours[::24], random.uniform(-15, 0, 40))
    slab_c = np.full(len(hours), indoor_c.mean())
    for hour in hours[1:]:
        slab_c[hour] = slab_c[hour - 1] + (indoor_c[hour - 1] - slab_c[hour - 1]) / 96
    heat_kw = (indoor_c - outdoor_c) / 4 - 0.8 + 0.7 * (indoor_c - slab_c) + 2 * np.gradient(indoor_c)
    log = Log(
        "slab", 3600.0 * hours, 3600, indoor_c, outdoor_c, {}, heat_kw + random.normal(0, 0.3, len(hours))
    )
    fit = estimate_from_log(log, like=scenario(preset="heat-pump", cop=1).groups[0])
    assert (fit.group.resistance_c_per_kw, fit.group.mass_coupling_kw_per_c) == pytest.approx(
        (4, 0.7), rel=0.1
    )
    assert fit.group.capacitance_kwh_per_c * (1 - fit.group.air_share) == pytest.approx(0.7 * 96, rel=0.2)


@pytest.mark.parametrize("steps", [-1, 2])
def test_a_reading_that_leads_or_lags_the_state_gives_the_same_house(emulate, steps):
    log = emulate("cool")
    assert_is_the_house(estimate_from_log(replace(log, indoor_c=np.roll(log.indoor_c, steps))).keys)


def entries(log):
    """Each row's time, temperatures in °F, running share and power. Half a day is missing."""
    (running,) = log.running.values()
    columns = zip(log.clock_s, log.indoor_c, log.outdoor_c, running, log.power_kw, strict=True)
    for time_s, indoor_c, outdoor_c, share, power_kw in columns:
        if not 4 < time_s / 86_400 < 4.5:
            time = datetime(2025, 7, 1) + timedelta(seconds=time_s)
            yield time, f"{indoor_c * 1.8 + 32:.1f}", f"{outdoor_c * 1.8 + 32:.1f}", share, power_kw


def ecobee(log):
    yield "#,Thermostat,name,Hall\n"
    yield (
        "Date,Time,System Setting,System Mode,Cool Set Temp (F),Current Temp (F),Outdoor Temp (F),"
        "Cool Stage 1 (sec),Heat Stage 1 (sec),Aux Heat 1 (sec),Fan (sec),Thermostat Temperature (F)"
    )
    for time, indoor, outdoor, share, _ in entries(log):
        yield f"{time:%F,%T},cool,compressorCoolOff,72,{indoor},{outdoor},{300 * share:.0f},0,0,300,70,"


def worded(log):
    yield "timestamp,hvac_mode,operation,T_in,rh_in,T_out"
    for time, indoor, outdoor, share, _ in entries(log):
        yield f"{time},cool,{'cool1' if share > 0.5 else 'idle'},{indoor},0.4,{outdoor}"


def home_assistant(log):
    yield "entity_id,state,last_changed,current_temperature,hvac_action,temperature"
    last = None
    for time, indoor, _, share, _ in entries(log):
        if last != (last := (indoor, "cooling" if share > 0.5 else "idle")):
            yield f"climate.hall,cool,{time:%FT%T}.000Z,{indoor},{last[1]},72"
        if time == datetime(2025, 7, 5):
            yield f"climate.hall,unavailable,{time:%FT%T}.500Z,,,"
    for time, _, outdoor, _, _ in list(entries(log))[::4]:
        yield f"sensor.outdoor_temperature,{outdoor},{time + timedelta(seconds=7):%FT%T}.000Z,,,"


def meter(log):
    yield "time,hvac,net"
    for time, *_, power_kw in list(entries(log))[100:]:
        yield f"{time},{1000 * power_kw + 40:.0f},9000"


def written(path, lines):
    data = "\n".join(lines).encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


@pytest.mark.parametrize("layout", [ecobee, worded, home_assistant])
def test_exports_give_the_house(emulate, tmp_path, layout):
    log = read_log(Source(file=written(tmp_path / "log.csv", layout(emulate("cool")))))
    assert np.isnan(log.running["cool"]).sum() == pytest.approx(144, abs=2)
    keys = estimate_from_log(log, device_kw=9 / 2.7).keys
    assert keys["resistance_c_per_kw"] == pytest.approx(4, rel=0.05)
    assert keys["capacitance_kwh_per_c"] == pytest.approx(3.5, rel=0.15)


def test_the_command_writes_a_scenario_that_runs_or_a_device_table(emulate, tmp_path, capsys):
    logs = [written(tmp_path / f"={n}.csv.gz", ecobee(emulate("cool", bool(n)))) for n in (0, 1)]
    meters = [f"--meter={written(tmp_path / f'm{n}.csv', meter(emulate('cool', bool(n))))}" for n in (0, 1)]
    with pytest.raises(safepulse.InputError, match="'hvac', 'net'; name one with --meter-column"):
        cli_here("estimate", logs[0], meters[0], "--out", tmp_path / "home.toml")
    flags = "--meter-column", "hvac", "--meter-unit", "W", "--out"
    cli_here("estimate", logs[0], meters[0], *flags, tmp_path / "home.toml")
    assert "The 40 W that the meter shows at rest" in capsys.readouterr().out
    home = safepulse.load_scenario(tmp_path / "home.toml")
    assert_is_the_house(home.groups[0].to_dict())
    duty = ((home.groups[0].ambient_c - 22) / 4 + 0.8) / 9
    assert safepulse.run(home).power_kw.mean() == pytest.approx(duty * 9 / 2.7, rel=0.2)

    cli_here("estimate", *logs, *meters, *flags, tmp_path / "homes.csv")
    keys = tomllib.loads(capsys.readouterr().out.partition("these keys:")[2].partition("Wrote")[0])["fleet"][
        0
    ]
    group = scenario(devices=2, **keys | {"device_table": tmp_path / "homes.csv"}).groups[0]
    assert group.is_two_node
    for row in (0, 1):
        assert_is_the_house({key: values[row] for key, values in group.device_data.columns.items()}, row)
    assert "\n'=0.csv.gz," in (tmp_path / "homes.csv").read_text()
    with pytest.raises(safepulse.InputError, match="no earlier estimate"):
        cli_here("estimate", logs[0], "--out", tmp_path / "m1.csv")


def test_a_log_of_both_seasons_asks_which_to_fit(emulate):
    cool, heat = emulate("cool"), emulate("heat")
    names, rest = ("indoor_c", "outdoor_c", "power_kw"), np.zeros(len(cool.clock_s))
    both = replace(
        cool,
        running={
            "cool": np.append(cool.running["cool"], rest),
            "heat": np.append(rest, heat.running["heat"]),
        },
        **{name: np.append(getattr(cool, name), getattr(heat, name)) for name in names},
    )
    with pytest.raises(safepulse.InputError, match=r"h of cooling and \d+ h of heating.*`mode`"):
        estimate_from_log(both)
    for mode in PRESETS:
        assert_is_the_house(estimate_from_log(both, mode).keys)


@pytest.mark.parametrize(
    ("headings", "cells", "running", "power_kw"),
    [
        ("heating_time,cooling_time,fan_time (s)", "0,{s},300", {"heat": 0, "cool": 0.5}, None),
        ("compHeat1 (sec),compHeat2 (sec),auxHeat1 (min)", "{s},0,1", {"heat": 0.5, "backup": 0.2}, None),
        ("Status,Power (K W)", "heat1_aux1,1.5", {"cool": 0, "heat": 1, "backup": 1}, 1.5),
        ("relay,Energy (Wh)", "on,{s}", {"on": 1}, 1.8),
    ],
)
def test_states_and_powers_are_read(tmp_path, headings, cells, running, power_kw):
    rows = [f"{300 * n},21,5,{cells.format(s=300 * (n % 2))}" for n in range(10)]
    log = read_log(Source(file=written(tmp_path / "log.csv", [f"time_s,indoor,outdoor,{headings}", *rows])))
    assert {name: share.mean() for name, share in log.running.items()} == pytest.approx(running)
    assert (power_kw and log.power_kw.mean()) == pytest.approx(power_kw)


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("indoor,state", "21,idle", "no outdoor temperature.*--outdoor-column.*--probe"),
        ("hall temp,den temp,outdoor,state", "21,21,5,on", "indoor temperature could be.*--indoor-column"),
        ("indoor,outdoor,hvac mode", "21,5,heat", "no running state or power.*--column.*--meter"),
        ("indoor,outdoor,power", "21,5,900", "'power' has no unit.*--unit"),
        ("indoor (C),outdoor,state", "70,5,on", "line 2: '70'.*no indoor temperature is that in °C"),
        ("indoor,outdoor,heat (min)", "21,5,300", "not the running time in a row of 300 s"),
        ("indoor,outdoor,state", "21,5,heat", "a fit needs 24 h"),
    ],
)
def test_what_a_log_leaves_open_is_asked(tmp_path, headings, cells, message):
    path = written(tmp_path / "log.csv", [f"time_s,{headings}", *(f"{300 * n},{cells}" for n in range(9))])
    with pytest.raises(safepulse.InputError, match=message):
        cli_here("estimate", path, "--out", tmp_path / "home.toml")


@pytest.mark.release
@pytest.mark.parametrize("parity", [0, 1])
def test_the_measured_homes_summer_energy_is_predicted_on_unseen_weeks(parity):
    days, errors = home_errors(read_home(shared_file("measured/heat-pump-home")), "May to July", parity)
    scatter, bias = errors["energy: house"]
    assert days >= 28
    assert scatter <= 0.15
    assert abs(bias) <= 0.07


@pytest.mark.release
def test_the_measured_homes_months_disagree_on_its_capacitance_and_each_says_so():
    log, found = read_home(shared_file("measured/heat-pump-home")), []
    for month, mode in ((1, "heat"), (3, "heat"), (5, "cool")):
        own = log.only((log.clock_s >= day_s(2016, month, 1)) & (log.clock_s < day_s(2016, month + 1, 1)))
        found.append(find_ranges(estimate_from_log(own, mode), own, None, None))
    assert all(each["capacitance_kwh_per_c"].is_loose and not each["thermal_kw"].is_loose for each in found)
    capacitances = [each["capacitance_kwh_per_c"] for each in found]
    assert max(each.least for each in capacitances) < min(each.most for each in capacitances)
