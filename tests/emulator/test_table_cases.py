"""The files in tests/cases, and other tables of the same kinds."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from safepulse import InputError
from safepulse.planning.target import from_table
from safepulse.scenario.group import read_homes
from safepulse.tables.draws import read_draws
from safepulse.tables.series import read_power, read_signal, read_switching, read_target
from safepulse.tables.source import Source
from safepulse.tables.weather import read_weather

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def table(tmp_path):
    """A case by its name, or a table's text with "|" between its lines."""

    def source(text, **options):
        if "|" not in text:
            return Source(file=CASES / text, **options)
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return Source(file=path, **options)

    return source


def hours_and_mw(series):
    return (series.time_s / 3600).tolist(), (series.values / 1000).round(6).tolist()


def duty(time_s, is_on):
    return np.diff(time_s) @ is_on[:-1] / np.ptp(time_s)


@pytest.mark.parametrize(
    ("text", "options", "hourly_mw"),
    [
        ("blank-middle-target.csv", {}, [0, -5, 0, 0, 0, -5, 0, 0, 0]),
        ("time_h,delta_mw|0,-1|2,-2|3,|9,", {}, [-1, -1, -2, 0, 0, 0]),
        ("time_h,delta_mw|0,-1|1,unavailable|2,-2*|3,0", {}, [-1, 0, -2, 0]),
        ("zone-name-target.csv", {}, [-1, -2, -3, 0]),
        ("two-tables.tsv", {"column": "WIND", "unit": "MW"}, [10, 11, 12, 0]),
        ("two-tables.tsv", {"column": "gas"}, [7, 7, 8, 0]),
        ("Wind|time_h,a_mw|0,1|1,2||Hydro|time_h,b_mw|0,3|1,4", {"column": "b"}, [3, 4, 0]),
        ("time_h,delta (kWh)|0,-4000|2,-1000|3,0", {}, [-2, -2, -1, 0]),
        ("date,period,delta_mw|2025-07-15,16:00-17:00,-1|2025-07-15,18:00-20:00,-2", {}, [-1, 0, -2, -2, 0]),
        ("date,period,delta_mw|2025-07-15,23:00-00:00,-1|2025-07-16,00:00-01:00,-2", {}, [-1, -2, 0]),
        ("interval-range.csv", {}, [100, 101, 102, 103, 0]),
        (
            "start,end,MW|2025-07-15 16:00,2025-07-15 17:00,-1|2025-07-15 18:00,2025-07-15 21:00,-2",
            {},
            [-1, 0, -2, -2, -2, 0],
        ),
        ("date,start,end,MW|2025-07-15,16:00,16:59,-1|2025-07-15,17:00,17:59,-2", {}, [-1, -2, 0]),
    ],
)
def test_targets(table, text, options, hourly_mw):
    target = from_table(table(text, **options), 100.0)
    assert target.means_kw(3600 * np.arange(len(hourly_mw) + 1)) / 1000 == pytest.approx(hourly_mw)


@pytest.mark.parametrize(
    "spelling",
    [
        *(f"2025-07-15 {{}}:00 {zone}" for zone in ("MSK", "ET", "America/Phoenix", "Pacific Daylight Time")),
        "2025-07-15 {}:00 (CET/CEST)",
        "2025-07-15T{}:00:00-07:00[America/Phoenix]",
        "Tue Jul 15 {}:00:00 MST 2025",
        "15-Jul-25 {}:00",
        "15JUL2025:{}:00:00",
        '"July 15th, 2025 at {}:00"',
        "15. Juli 2025 {}:00",
        "15 de julio de 2025 {}:00",
        "15 juil. 2025 {}:00",
        "Jul 15 2025,{}:00",
        "07/15/2025 {}",
    ],
)
def test_dates_keep_their_times(table, spelling):
    heading = "day,at,delta_mw" if ",{" in spelling else "time,delta_mw"
    target = read_target(table(f"{heading}|{spelling.format(16)},-1|{spelling.format(19)},0"))
    plain = read_target(table("time,delta_mw|2025-07-15 16:00,-1|2025-07-15 19:00,0"))
    assert target.clock_s.tolist() == plain.clock_s.tolist()


@pytest.mark.parametrize(
    ("text", "options", "hours", "mw"),
    [
        ("interval-range.csv", {}, [0, 1, 2, 3], [100, 101, 102, 103]),
        ("date-and-bare-hour.csv", {}, [0, 1, 2, 3], [11, 12, 13, 14]),
        ("time,MW|0:00,1|1:00,2|2:00,3|MW: load, 2|(c) nobody, 2001-2025", {}, [0, 1, 2], [1, 2, 3]),
        ("Site,Roof|latitude,33|longitude,-111|height,3||time_h,MW|0,1|1,2", {}, [0, 1], [1, 2]),
        ("Hour Ending,MW|1,5|2,6", {}, [0, 1], [5, 6]),
        ("time_min,Usage (kWh)|0,500|30,1000|60,250", {}, [0, 0.5, 1], [1, 2, 0.5]),
        ("time_h,load (Btu/h)|0,3412141.633|1,0", {}, [0, 1], [1, 0]),
        ("time_h,MW|0,1|1,Unavailable|2,3|3,4 E|4,5", {}, [0, 2, 4], [1, 3, 5]),
        ("time_h,area,MW|0,A,1|0,B,2|1,A,3|1,B,4", {"column": "sum"}, [0, 1], [3, 7]),
        ("time_h,feeder,MW,peak MW|0,7,1,9|1,7,3,9|0,8,2,9|1,8,4,9", {"column": "8: MW"}, [0, 1], [2, 4]),
        ("year,month,day,hour,MW|2025,Jul,31,23,1|2025,August,1,0,2", {}, [0, 1], [1, 2]),
        ("time_h,MW|0,1|1,2|2,3||Printed by,the meter,2025", {}, [0, 1, 2], [1, 2, 3]),
        ("time_h,MW|0,1|1,2|2,3||meter changed|3,4|4,5", {}, [0, 1, 2, 3, 4], [1, 2, 3, 4, 5]),
        (
            "Time (CET),Forecast [MW],Actual Total Load [MW]|31.03.2019 00:00 - 31.03.2019 01:00,9,1"
            "|31.03.2019 01:00 - 31.03.2019 02:00,9,2|31.03.2019 02:00 - 31.03.2019 03:00,,"
            "|31.03.2019 03:00 - 31.03.2019 04:00,9,3|31.03.2019 04:00 - 31.03.2019 05:00,9,4",
            {},
            [0, 1, 2, 3],
            [1, 2, 3, 4],
        ),
    ],
)
def test_feeder_records(table, text, options, hours, mw):
    assert hours_and_mw(read_power(table(text, **options))) == (hours, mw)


@pytest.mark.parametrize("reader", [read_power, read_target])
@pytest.mark.parametrize("between", [",", " "])
@pytest.mark.parametrize(
    ("day", "following", "hours"),
    [
        ("11/03/2024", "11/04/2024", [1, 2, *range(2, 25)]),
        ("11/03/2024", "11/04/2024", [1, 2, "2*", *range(3, 25)]),
        ("11/03/2024", "11/04/2024", range(1, 26)),
        ("11/03/2024", "11/04/2024", [1, 2, 25, *range(3, 25)]),
        ("03/10/2024", "03/11/2024", [1, 2, *range(4, 25)]),
        ("03/10/2024", "03/11/2024", [1, *range(3, 25)]),
        ("03/10/2024", "03/11/2024", range(1, 24)),
    ],
)
def test_hours_ending_when_the_clocks_change(table, reader, between, day, following, hours):
    stamps = [f"{day}{between}{hour}" for hour in hours] + [f"{following}{between}{hour}" for hour in (1, 2)]
    rows = "|".join(f"{stamp},{mw}" for mw, stamp in enumerate(stamps))
    counted = list(range(len(stamps)))
    assert hours_and_mw(reader(table(f"Date{between}Hour Ending,MW|{rows}"))) == (counted, counted)


@pytest.mark.parametrize("reader", [read_power, read_target])
@pytest.mark.parametrize(("day", "hours"), [("31.03.2019", [0, 1, 3, 4]), ("27.10.2019", [1, 2, 2, 3])])
def test_ranges_when_the_clocks_change(table, reader, day, hours):
    rows = "|".join(f"{day} 0{hour}:00 - {day} 0{hour + 1}:00,{mw}" for mw, hour in enumerate(hours, 1))
    found_hours, found_mw = hours_and_mw(reader(table(f"Time (CET),Load [MW]|{rows}")))
    assert (found_hours[:4], found_mw[:4]) == ([0, 1, 2, 3], [1, 2, 3, 4])


def test_a_series_or_the_sum_of_a_long_table(table):
    for column, mw in (("sum", 9), ("north", 3)):
        target = read_target(table("zones-long.csv", unit="MW", column=column))
        assert (target.time_s.tolist(), target.values.tolist()) == ([0, 300, 600], [1000 * mw] * 3)


def test_a_column_a_day(table):
    day = read_signal(table("regd-by-date.csv", column="2019-07-02"))
    assert day.time_s.tolist() == list(range(0, 20, 2))
    assert day.values == pytest.approx(-0.02 * np.arange(10))
    month = read_signal(table("regd-by-date.csv"))
    assert month.values.tolist() == [*-day.values, *day.values, *[0.5] * 10]
    assert "joined end to end" in month.note
    whole = read_signal(table(",7/2/2019,7/1/2019|0:00,0.3,0.1|12:00,0.4,0.2|0:00,0.5,0.3"))
    assert (whole.time_s.tolist(), whole.values.tolist()) == (
        [0, 43_200, 86_400, 129_600],
        [0.1, 0.2, 0.3, 0.4],
    )


def test_weather(table):
    assert read_weather(table("pvgis-legend.csv", unit="C")).samples.values.tolist() == [*np.arange(20.5, 26)]
    flagged = read_weather(table("lcd-suspect-flag.csv", unit="F"))
    assert flagged.samples.values * 1.8 + 32 == pytest.approx([71, 69, 68])
    assert "warning: flagged cells are passed over: 1, beginning with '70s' on line 3" in flagged.note


def test_draws_with_no_times(table):
    draws = read_draws(table("bare-flows.txt", unit="L/h", interval="15min"))
    assert (draws.time_s.tolist(), draws.litres.tolist(), draws.period_s) == (
        [25_200, 26_100],
        [30, 60],
        86_400,
    )
    year = read_draws(table("|".join((["0"] * 7 + ["50"] + ["0"] * 16) * 365)))
    assert (year.time_s[1], year.litres.sum()) == (31 * 3600, 50 * 365)


def test_devices_in_us_units(table):
    columns = read_homes(table("tons-ignored.csv")).columns
    assert {key: values.round(2).tolist() for key, values in columns.items()} == {
        "thermal_kw": [10.55, 14.07],
        "setpoint_c": [24.44, 25.56],
        "cop": [3.45, 3.75],
    }
    for source in table("capacity-no-unit.csv", unit="tons"), table("Cooling capacity (Btu/h)|36000|48000"):
        assert read_homes(source).columns["thermal_kw"] == pytest.approx(columns["thermal_kw"])


def test_volunteers(table):
    history = read_switching(table("ha-history.csv")).devices
    assert len(history) == 5
    for time_s, is_on in history.values():
        whole_cycles = slice(np.flatnonzero(is_on)[-1] + 1)
        assert duty(time_s[whole_cycles], is_on[whole_cycles]) == pytest.approx(1 / 3, abs=0.02)
        assert np.diff(time_s[is_on]).mean() == pytest.approx(3600, abs=60)
    for options in {"column": "Cool Stage 1"}, {}:
        (record,) = read_switching(table("ecobee.csv", **options)).devices.values()
        assert duty(*record) == pytest.approx(15 / 36)
    (record,) = read_switching(table("time_min,run (s)|0,60|5,300|10,120|15,0")).devices.values()
    assert (duty(*record), np.count_nonzero(np.diff(record[1]))) == (0.4, 2)
    by_room = read_switching(table("time_s,where,state|0,hall,on|5,den,off|9,hall,unavailable|12,hall,off"))
    assert {name: on.tolist() for name, (_, on) in by_room.devices.items()} == {"den": [0], "hall": [1, 0]}
    assert list(read_switching(table("time_s,a (W),b (kW)|0,3000,2|60,0,0")).on_kw.values()) == [3, 2]


@pytest.mark.parametrize(
    ("reader", "text", "options", "message"),
    [
        (
            read_target,
            "zones-long.csv",
            {"unit": "MW"},
            "3 series.*'EAST', 'NORTH', 'WEST'.*`column` \"sum\"",
        ),
        (read_target, "time_h,MW|0,1|0,2|0,3|1,0", {}, "comes 3 times"),
        (read_target, "HE,MW|1,1|2,2|2,3|3,0", {}, "give dates if the clocks change"),
        (read_target, "time_h,a_mw|0,1|1,2||time_h,b_mw|0,3|1,4", {}, "has 2 tables.*`column`"),
        (read_homes, "capacity-no-unit.csv", {}, "'Capacity' has no unit.*`unit`"),
        (
            read_weather,
            "no-outdoor-column.csv",
            {"time_column": "1"},
            "Indoor Temperature.*Inlet Temperature",
        ),
        (read_weather, "time_h,Kiln temp (C),rpm|0,20,1|1,21,1", {}, "plainly the outdoor.*`column`"),
        (read_draws, "bare-flows.txt", {"unit": "L/h"}, "`interval`"),
        (read_signal, "stray-cell.xlsx", {}, "reaches as far as CA1048576"),
        (read_power, "time_h,kWh|" + "|".join(f"{h},{900 + h}" for h in range(30)), {}, "running total"),
        (read_power, "time_h,kWh|0,1|1,1|2,1|3,1|3.2,1|5,1|5.5,1", {}, "line 5: .*not evenly spaced"),
    ],
)
def test_a_doubt_is_a_question(table, reader, text, options, message):
    with pytest.raises(InputError, match=message):
        reader(table(text, **options))


@pytest.mark.parametrize(
    ("reader", "text", "unused"),
    [
        (read_homes, "id,cop,HSPF|1,3,9|2,3,9", "'HSPF'"),
        (read_target, "time_h,delta_mw,Duration|0,1,30|1,2,30", "'Duration'"),
        (read_power, "time_h,load_kw,solar_kw|0,1,3|1,2,3", "'solar_kw'"),
    ],
)
def test_a_column_that_may_matter_gets_a_warning(table, reader, text, unused):
    assert reader(table(text)).note.endswith(f"; warning: not using {unused}, which may matter")


@pytest.mark.parametrize(
    ("rows", "hours", "mw"),
    [
        ("time,delta_mw|4-7pm,-5", [16, 19], [-5, 0]),
        ("time,delta_mw|11-2 PM,-5|4:30 to 7 p.m.,-3", [11, 14, 16.5, 19], [-5, 0, -3, 0]),
        ("time,delta_mw|10–12pm,-5|12-3pm,-3", [10, 12, 15], [-5, -3, 0]),
        ("time,delta_mw|4:00 - 7:00 PM,-5", [16, 19], [-5, 0]),
        ("time,delta_mw|10-2am,-5", [22, 26], [-5, 0]),
        ("date,time,delta_mw|2024-07-15,4-7pm,-5", [16, 19], [-5, 0]),
        ("time,delta_mw|2024-07-15 19:00,0|2024-07-15 16:00,-5", [16, 19], [-5, 0]),
        ("time,date,delta_mw|19:00,2024-07-15,0|16:00,2024-07-15,-5", [16, 19], [-5, 0]),
        ("time,delta_mw|01-01 07:00,0|12-31 18:00,-5", [18, 31], [-5, 0]),
        ("time,delta_mw|12-31 18:00,-5|01-01 07:00,0", [18, 31], [-5, 0]),
        ("time,delta_mw|2024-07-15 5-6pm,-2|2024-07-15 4-5pm,-5", [16, 17, 18], [-5, -2, 0]),
        ("date,start,end,mw|2024-07-15,17:00,18:00,-2|2024-07-15,16:00,17:00,-5", [16, 17, 18], [-5, -2, 0]),
    ],
)
def test_a_targets_short_ranges_and_rows_that_come_newest_first(table, rows, hours, mw):
    target = read_target(table(rows))
    midnight_s = target.clock_s[0] // 86_400 * 86_400
    assert (((target.clock_s - midnight_s) / 3600).tolist(), (target.values / 1000).tolist()) == (hours, mw)
    assert "warning" not in target.note


def test_two_rows_that_could_be_overnight_or_newest_first_get_a_warning(table):
    assert "read as running overnight" in read_target(table("time,delta_mw|19:00,0|16:00,-5")).note
    assert "newest first" in read_target(table("date,time,delta_mw|2024-07-15,22:00,-5|,02:00,0")).note
    assert "warning" not in read_target(table("time,delta_mw|22:00,-5|02:00,0")).note


@pytest.mark.parametrize(
    ("heading", "kw"),
    [
        ("Power (K W)", 1),
        ("power_k_w", 1),
        ("Power KiloWatts", 1),
        ("Power (M W)", 1000),
        ("Energy (K W H)", 1),
        ("Feeder K (W)", 0.001),
        ("feeder_g_w", 0.001),
    ],
)
def test_a_prefix_may_stand_apart_from_its_unit(table, heading, kw):
    assert read_target(table(f"time_h,{heading}|0,1|1,1")).values == pytest.approx([kw, kw])


def test_any_table_may_be_packed(table, tmp_path, monkeypatch):
    def packed(data):
        (tmp_path / "t.gz").write_bytes(data)
        return Source(file=tmp_path / "t.gz")

    plain = table("dated-target.csv")
    data = gzip.compress(plain.file.read_bytes())
    assert hours_and_mw(read_target(packed(data))) == hours_and_mw(read_target(plain))
    with pytest.raises(InputError, match=r"t\.gz: cannot be unpacked"):
        read_target(packed(data[:-12]))
    monkeypatch.setattr("safepulse.tables.packing.MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
        read_signal(packed(gzip.compress(b"0\n" * 2**19 + b"1")))
