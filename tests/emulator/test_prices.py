"""Tables of prices, and the plan with the lowest bill."""

import numpy as np
import pandas as pd
import pytest

import safepulse
from safepulse.fleet.workers import Workers
from safepulse.planning.headroom import with_headroom
from safepulse.planning.prices import prices_for
from safepulse.results.cautions import cautions
from safepulse.results.swings import interval_means
from safepulse.scenario.files import with_plan
from safepulse.tables.source import Source
from safepulse_device.errors import InputError
from support.fleets import cli_here

HOUR_S = 3600
DAY = safepulse.load_scenario({"start": "2025-07-15 09:00", "duration": "24h", "fleet": [{"devices": 100}]})
EVENING = "time,price ($/kWh)\n00:00,0.10\n16:00,0.30\n21:00,0.10\n"
HOURLY = [0.1] * 16 + [0.3] * 5 + [0.1] * 3


def read(folder, text, scenario=DAY):
    (folder / "prices.csv").write_text(text, encoding="utf-8")
    return prices_for(scenario, Source.checked({"file": folder / "prices.csv"}, "prices"))


@pytest.mark.parametrize(
    ("text", "currency"),
    [
        (EVENING, "$"),
        ("time,price\n4pm,0.30\n9pm,0.10\n", None),
        ("time,rate per kWh\n00:00-16:00,$0.10\n16:00-21:00,$0.30\n21:00-24:00,$0.10\n", "$"),
        ("from;to;Preis (EUR/MWh)\n16:00;21:00;300,0\n21:00;16:00;100,0\n", "EUR"),
        ("hour ending,LMP ($/MWh)\n" + "".join(f"{h},{1000 * p}\n" for h, p in enumerate(HOURLY, 1)), "$"),
        (
            "time,load (MW),price (GBP/kWh)\n"
            + "".join(f"2025-07-{d} {h:02}:00,9,{p}\n" for d in (14, 15, 16) for h, p in enumerate(HOURLY)),
            "GBP",
        ),
        ("time,price\n,EUR/MWh\n00:00,100\n16:00,300\n21:00,100\n", "EUR"),
        ("time_s,price_per_kwh\n0,0.1\n25200,0.3\n43200,0.1\n86400,0.1\n", ""),
    ],
)
def test_one_tariff_in_many_forms(tmp_path, text, currency):
    prices = read(tmp_path, text)
    assert (prices.span_s, prices.currency) == ((0, 24 * HOUR_S), currency)
    assert prices.means(np.arange(25) * HOUR_S) == pytest.approx(np.roll(HOURLY, -9))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,price\n00:00,1\n16:00,\n21:00,1\n", "has no price from"),
        ("time,price\n09:00-12:00,1\n16:00-21:00,3\n", "has no price from"),
        ("time,price\n" + "".join(f"{h}:00,1\n" for h in range(24) if h != 17), "has no values for 2h"),
        ("time,price\n2025-07-01 00:00,1\n2025-07-01 16:00,3\n", "ends before the run begins"),
        ("time,price\n00:00,$1\n16:00,€3\n", "keep to one currency"),
    ],
)
def test_prices_that_cannot_be_used(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_a_long_record_keeps_its_hours_through_a_leap_day_and_daylight_saving(tmp_path):
    hours = pd.date_range("2024-02-27", "2024-03-14", freq="h", tz="America/New_York")
    rows = "".join(f"{hour:%Y-%m-%d %H:%M},{100 * hour.day + hour.hour}\n" for hour in hours)
    prices = read(tmp_path, "time,price\n" + rows, DAY.replace(start="03-12 09:00"))
    assert prices.means(np.arange(3) * HOUR_S) == pytest.approx([1209, 1210])


def test_energy_after_a_cheap_last_row_is_not_free(tmp_path):
    prices = read(tmp_path, "time,price\n2025-07-15 09:00,4\n2025-07-15 11:00,-1\n2025-07-15 12:00,-1\n")
    assert prices.span_s == (0, 4 * HOUR_S)
    assert prices.cost(np.ones(1), np.array([4, 5]) * HOUR_S) == pytest.approx(1.5)


def test_table_shows_prices_by_the_clock(tmp_path, capsys):
    (tmp_path / "p.csv").write_text(EVENING)
    cli_here("table", "prices", tmp_path / "p.csv", "--start", "09:00")
    assert capsys.readouterr().out == "time_s,price_per_kwh\n0,0.1\n25200,0.3\n43200,0.1\n54000,0.1\n"


@pytest.mark.parametrize(
    ("target", "keys", "words"),
    [
        ("cheapest", {}, "needs `prices`"),
        ("20% less for 1h", {"prices": "p.csv"}, "only for the target"),
        ("cheapest", {"prices": "p.csv", "steered": True}, "no target to steer to"),
        ("cheapest", {"prices": "p.csv", "at": "1h"}, "leave out `at`"),
    ],
)
def test_options_that_do_not_go_with_prices(target, keys, words):
    with pytest.raises(InputError, match=words):
        safepulse.plan(DAY, target, **keys)


def test_firmware_1_is_planned_with_room_for_its_overshoot():
    day = safepulse.example("hot-day").with_devices(300).replace(step="20s", duration="12h")
    old = day.model_copy(update={"groups": (day.groups[0].model_copy(update={"firmware": 1}),)})
    with Workers(1) as workers:
        assert with_headroom(day, 0, workers) == day
        shift_c = with_headroom(old, 0, workers).groups[0].comfort_c
    goal = {"time_s": [0, 60], "change_kw": [0, 0]}  # so that the homes are watched
    shifts = (
        {"at": "7h", "protocol": "sp2", "direction": "down", "shift_c": c, "hold": "5h"} for c in (shift_c, 2)
    )
    trimmed, full = (
        safepulse.run(old.replace(goal=goal, command=[each])).metrics.homes[0] for each in shifts
    )
    assert shift_c >= 1 and trimmed.clearly_past_limit_by_command <= 3 < full.clearly_past_limit_by_command


def test_a_band_that_crosses_its_set_point_is_not_said_to_be_cut():
    def is_cut(*shifts):
        keys = ("at", "direction", "shift_c", "cohort")
        commands = [dict(zip(keys, each, strict=True), protocol="sp2", hold="2h") for each in shifts]
        result = safepulse.run(DAY.replace(duration="3h", step="60s", command=commands))
        return any("cuts a shift" in line for line in cautions(result))

    size_c = DAY.groups[0].comfort_c
    stored = ("0s", "up", size_c, [0, 0.5])
    assert not is_cut(stored, ("1h", "down", 2 * size_c, [0, 0.5]))
    assert is_cut(stored, ("1h", "down", 2 * size_c, [0, 0.6]))
    assert is_cut(stored, ("150min", "down", 2 * size_c, [0, 0.5]))


@pytest.mark.release
@pytest.mark.parametrize(("devices", "seeds"), [(200_000, 1), (2000, 6)])
def test_no_new_peak_from_a_small_sample_or_in_a_small_fleet(tmp_path, monkeypatch, devices, seeds):
    monkeypatch.setattr("safepulse.planning.menu._MEASURING_DEVICE_STEPS", 1e10)
    monkeypatch.setattr("safepulse.planning.trial._CHECKING_DEVICE_STEPS", 3e8)
    (tmp_path / "prices.csv").write_text(EVENING)
    day = safepulse.example("hot-day").with_devices(devices).replace(step="60s")
    planned = safepulse.plan(day, "cheapest", prices=tmp_path / "prices.csv")
    assert planned.saving_share > 0.12
    for seed in range(11, 11 + seeds):
        result = safepulse.run(planned.scenario.replace(seed=seed))
        assert result.power_kw.max() <= result.baseline_kw.max()


@pytest.mark.release
def test_a_flat_price_needs_no_broadcasts(tmp_path):
    planned = safepulse.plan(
        DAY.replace(step="60s", duration="2h"), "cheapest", prices=([0, 3600], [0.2, 0.2])
    )
    assert not planned.commands and "never changes" in planned.summary[0]
    planned.save(tmp_path / "plan.toml")


@pytest.mark.release
def test_the_cheapest_hot_day_beats_a_level_shed_with_no_new_peak(tmp_path, monkeypatch):
    monkeypatch.setattr("safepulse.planning.menu._MEASURING_DEVICE_STEPS", 2e10)
    cli_here("example", "hot-day", "--out", tmp_path / "day.toml")
    day = safepulse.load_scenario(tmp_path / "day.toml").replace(step="20s")
    prices = read(tmp_path, EVENING, day)
    planned = safepulse.plan(day, "cheapest", prices=tmp_path / "prices.csv")
    planned.save(tmp_path / "plan.toml")
    result = safepulse.run(with_plan(day, tmp_path / "plan.toml").replace(seed=99))
    bounds_s, both_kw = np.arange(day.steps + 1) * day.step_s, (result.power_kw, result.baseline_kw)
    bill, left_alone = (prices.cost(power_kw, bounds_s) for power_kw in both_kw)
    assert 1 - bill / left_alone > 0.12
    assert planned.saving == pytest.approx(left_alone - bill, rel=0.03)
    peak_kw, old_peak_kw = (interval_means(kw, day.step_s, 0, day.duration_s, 60).max() for kw in both_kw)
    assert peak_kw <= old_peak_kw
    assert max(command.at_s + command.hold_s for command in planned.commands) < 15 * HOUR_S
    assert abs(np.subtract(*both_kw)[-360:].mean()) < 0.01 * result.baseline_kw[-360:].mean()
