"""Public exports that are easy to misread: a made-up file in each layout, and others of its kind."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import safepulse
from safepulse import InputError
from safepulse.planning.tidy import read_tidy
from safepulse.scenario.command import Command
from safepulse.tables.layouts import read_grid
from safepulse.tables.log import read_log
from safepulse.tables.series import read_switching
from safepulse.tables.source import Source
from safepulse.tables.weather import read_weather

CASES = Path(__file__).parents[1] / "cases"
HA = "entity_id,state,last_changed,current_temperature,hvac_action|"
AT = "2023-07-14T00:{:02}:00Z".format


@pytest.fixture
def table(tmp_path):
    """A case by its name, or a table's text with "|" between its lines."""

    def source(text, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv" if "|" in text else CASES / text
        if "|" in text:
            path.write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return Source(file=path, **options)

    return source


@pytest.fixture
def read(table):
    """The printed rows, with a space between them, and all that was said."""

    def tidy(kind, text, start=None, **options):
        found = read_tidy(
            kind, table(text, **options), start, with_sun="sun" in str(options) or "nasa" in text
        )
        rows = [",".join(f"{value:g}" for value in row) for row in np.vstack([*found.blocks]).round(3)]
        return f" {' '.join(rows)} ", " ".join([*found.notes, *(f"warning: {w}" for w in found.warnings)])

    return tidy


KNMI_FLAGS = {"column": "T", "unit": "C", "time_column": "YYYYMMDD", "interval": "1h"}
RUNS = "0,1,nan 420,1,1 600,0,1 1020,0,0 2400,1,0 2820,1,1 3000,0,1"


@pytest.mark.parametrize(
    ("kind", "text", "options", "rows", "said"),
    [
        # A column with a step of its own, and a step that changes
        ("feeder", "two-intervals.csv", {"column": "3", "unit": "kWh"}, "0,2 3600,3 7200,4", "3600 s"),
        ("feeder", "two-intervals.csv", {"column": "6"}, "2700,2 3600,3", "(column 6) in kWh"),
        (
            "feeder",
            "time_min,Unit,Use,Unit,Use|0,Wh,1,kWh,2|60,Wh,1,kWh,3",
            {"column": "5"},
            "0,2 3600,3",
            "",
        ),
        ("feeder", "time_min,kWh|0,2|30,|60,3|90,|120,4|150,", {}, "0,2 3600,3 7200,4", "3600 s"),
        ("feeder", "time_min,kWh|0,2|30,1|60,|90,1|120,4|150,2", {}, "0,4 1800,2 5400,2", "1800 s"),
        ("feeder", "time_min,kWh,Duration (min)|0,2,60|60,1,15|75,1,30", {}, "0,2 3600,4 4500,2", ""),
        ("feeder", "time_min,kWh,Duration (min)|0,2,20|60,1,15|120,1,30", {}, "0,2 3600,1", "not using"),
        (
            "feeder",
            "shelly-two-steps.csv",
            {"column": "Active energy"},
            "0,0.6 600,0.66 1200,0.72 1800,0.78 2400,0.84 3000,0.9 3600,0.6 3660,0.66 3720,0.72 3780,0.78",
            "600 s, then 60 s",
        ),
        ("feeder", "time_min,kWh|0,6|60,5|120,6|180,1|181,0.5|182,1", {}, "7200,6 10800,60 10860,30", ""),
        # A date in parts
        ("weather", "year-m-d-day-missing.csv", {}, "82800,15.75 172800,16", "warning: its times are UTC"),
        ("weather", "year-m-d.csv", {"start": "07-15 10:00"}, "0,18.5 3600,18.75", "2023-07-14"),
        ("weather", "Time,D,M,Y,temp_c|23:00,31,7,2023,1|00:00,2,8,2023,2", {}, "0,1 90000,2", "08-02"),
        ("weather", "YY,MM,DD,hh,mm,temp_c|23,7,14,23,50,1|23,7,16,0,0,2", {}, "0,1 87000,2", "2023-07-16"),
        ("weather", "Month,Day,Time,temp_c|Jul,14,11 PM,1|Jul,16,1 AM,2", {}, "0,1 93600,2", "07-16"),
        ("feeder", "date,month,day,hour,kW|2022-07-14,7,14,0,1|2023-07-14,7,14,0,2", {}, "0,1", "2023-07-14"),
        # Local times of day beside UTC
        (
            "weather",
            "clock-and-utc.csv",
            {"unit": "F", "time_column": "DateUTC", "start": "07-14 10:00"},
            "0,13.333",
            "warning: its times are UTC",
        ),
        ("weather", "clock-and-utc.csv", {"unit": "F", "start": "07-15 01:00"}, "0,23.889", "'TimeEDT'"),
        (
            "weather",
            "time,temp_c,utc|23:00,1,2023-07-14 17:30|00:00,2,2023-07-14 18:30",
            {},
            "0,1 3600,2",
            "to 2023-07-15 00:00",
        ),
        (
            "weather",
            "DATEUTC,TIME,TEMPERATUREF|2023-07-14 03:00,11 PM,50|2023-07-14 04:00,12 AM,68",
            {},
            "0,10",
            "07-13 23:00",
        ),
        # Units in a legend, and in tenths
        (
            "weather",
            "knmi-tenths.txt",
            {},
            "79200,3.3 82800,3.4",
            "01:00 to 2023-01-15 00:00 warning: its times",
        ),
        ("weather", "knmi-tenths.txt", KNMI_FLAGS, "0,1.1 3600,1.2", "from 2023-01-14 01:00"),
        (
            "weather",
            "# TA: air (in 0.1 graden Celsius)|time_h,TA|0,11|1,-9999|2,-99.5",
            {},
            "0,1.1 7200,-9.95",
            "",
        ),
        ("weather", "time_h,temp (tenths of degrees F)|0,500|1,680", {"unit": "F"}, "0,10 3600,20", ""),
        ("weather", "time_h,temp|0,1234|1,250", {"unit": "0.01 C"}, "0,12.34 3600,2.5", ""),
        ("weather", "nasa-power.csv", {}, "28800,22,250 32400,22.25,500", "'T2M' in °C"),
        ("weather", "nasa-power.csv", {}, "54000,23.75,500 57600,24,250 61200,24.25,0", "MJ/m²"),
        ("weather", "time_h,temp_c,solar|0,20,0.5|1,21,0.6", {"sun_unit": "kW/m2"}, "0,20,500", ""),
        ("weather", "time_h,temp_c,motion|0,20,1|1,21,0", {}, "0,20", "may be a room's temperature"),
        ("draws", "water-dl.csv", {}, "900,12 2700,4.5", "in dL"),
        ("draws", "time_h,water (m³)|0,0.04|1,0.01", {}, "0,40 3600,10", ""),
        ("draws", "time_min,flow|0,100|1,0", {"unit": "ml/s"}, "0,6", ""),
        # A row for each run
        ("volunteers", "cycles-list.csv", {"column": "kwH"}, RUNS, "a row for each run"),
        ("volunteers", "cycles-list.csv", {}, RUNS, "'EndTime'"),
        ("volunteers", "Stop,Start|00:10,23:50|01:00,00:40", {}, "0,1 1200,0 3000,1 4200,0", ""),
        (
            "volunteers",
            "home,start,duration (min),type|a,10:00,10,Cool|a,10:05,2,Cool|a,10:20,5,Fan|a,10:40,5,Cool",
            {},
            "0,1 600,0 2400,1 2700,0",
            "",
        ),
        (
            "volunteers",
            "start,end,state|10:00,10:14,1|10:15,10:29,1|10:30,10:44,0",
            {"column": "state"},
            "900,1",
            "",
        ),
        # A thermostat's log as one volunteer
        ("volunteers", "dyd.csv", {}, "0,1 300,0 600,0 900,0 1200,1 1500,0", "1 device, in 'compCool1'"),
        (
            "volunteers",
            "time_s,T_ctrl,auxHeat1,compCool1|0,70,60,0|300,70,0,0",
            {},
            "0,0 240,1 300,0",
            "'auxHeat1'",
        ),
        ("volunteers", "time_s,heat1,heat2|0,1,0|300,0,1", {}, "0,1,0 300,0,1", "2 devices"),
        ("volunteers", "time_s,Second floor|0,1|300,0", {}, "0,1 300,0", ""),
        (
            "volunteers",
            "time_s,cooling time A (s),cooling time B (s)|0,300,0|300,0,300",
            {},
            "0,1,0",
            "2 devices",
        ),
        ("volunteers", "start,end,state|10:00,10:15,1|10:15,10:30,0", {}, "0,1 900,0", "not taking 'end'"),
        # Home Assistant
        (
            "feeder",
            "ha-power-changes.csv",
            {"unit": "W"},
            "290,0.001 300,2 310,2.01",
            "holds until it changes",
        ),
        ("feeder", "ha-power-changes.csv", {"unit": "W"}, "340,2 350,0.001 360,0.001", ""),
        ("feeder", "ha-power-changes.csv", {"unit": "W"}, "890,0.001 900,0.002", ""),
        ("feeder", "time changed (s),kW|0,1|90,3|3000,0", {}, "0,1 60,2 120,3", ""),
        (
            "volunteers",
            HA + f"climate.a,cool,{AT(0)},21,|switch.b,on,{AT(0)}|switch.b,off,{AT(5)}|sensor.c,wet,{AT(1)}",
            {},
            "0,1 300,0",
            "warning: climate.a has no hvac_action",
        ),
        # Devices
        ("devices", "resstock.csv", {}, "24.444,7 22.222,10.5", "thermal_kw from"),
        (
            "devices",
            "in.heating_setpoint,in.cooling_setpoint|68F,77F|50F,86F",
            {"column": "cooling"},
            "25 30",
            "",
        ),
        (
            "devices",
            "devices-extra-column.csv",
            {},
            "10.551,3.447 14.067,3.751",
            "warning: not using 'AcKilowatts', 'FanKilowatts'",
        ),
    ],
)
def test_a_table_is_read_as_it_was_meant(read, kind, text, options, rows, said):
    found, notes = read(kind, text, **options)
    assert f" {rows} " in found
    assert said in notes


@pytest.mark.parametrize(
    ("kind", "text", "options", "cause"),
    [
        ("feeder", "two-intervals.csv", {}, r"'Usage' \(column 3\), 'Usage' \(column 6\); give its number"),
        (
            "feeder",
            "time_h,kWh|" + "|".join(f"{h},{h % 3}" for h in (0, 1, 2, 3, 5, 7, 9, 10, 11, 12)),
            {},
            "line 5: .*not evenly spaced",
        ),
        ("feeder", "time_s,kW|0,1|10,2|20,1|30,2|900,1", {}, "if a value holds until it changes"),
        ("weather", "time_h,temp (±0.1 °C)|0,12|1,25", {}, "multiples of °C"),
        ("feeder", "time_s,kW|0,1|10,1|20,1|30,2|900,1", {}, "keep one side of it$"),
        ("feeder", "time_h,energykWh|0,1|1,2", {}, "has no unit"),
        (
            "volunteers",
            "ha-no-action.csv",
            {},
            "climate.room has no hvac_action, so nothing says when it ran",
        ),
        ("volunteers", "ha-no-action.csv", {"unit": "W"}, "climate.room has no hvac_action"),
        (
            "volunteers",
            "time_s,compCool1,compHeat1|0,300,0|300,0,300",
            {},
            "could be 'compCool1', 'compHeat1'",
        ),
        ("devices", "cop,FanKilowatts|3,1|3,1", {}, "did you mean 'thermal_kw'"),
        ("devices", "heating_setpoint_c,cooling_setpoint_c|20,25|20,25", {}, "two columns for setpoint_c"),
        ("draws", "time_h,water (m3)|0,812.01|1,812.02|2,812.05|3,812.05", {}, "running total"),
    ],
)
def test_a_doubt_is_a_question(read, kind, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(kind, text, **options)


def test_local_times_beside_utc_get_no_warning(read):
    assert "warning" not in read("weather", "clock-and-utc.csv")[1]


def test_a_runs_energy_gives_its_power(table):
    assert read_switching(table("cycles-list.csv")).on_kw == {"1": 3, "2": 3}


def test_a_log_with_no_outdoor_temperature_takes_a_weather_file(table):
    log = table("ecobee-no-outdoor.csv")
    with pytest.raises(InputError, match=r"'Outdoor Temp \(F\)' is empty; .*`weather`"):
        read_log(log)
    weather = "time,temp|2023-07-14 00:00,50|2023-07-14 01:00,71.6"
    assert read_log(log, weather=table(weather, unit="F")).outdoor_c == pytest.approx([10, 11, 12, 13])
    assert "are UTC" in read_log(log, weather=table(weather.replace("time", "time utc"), unit="F")).note
    with pytest.raises(InputError, match="`weather_unit`"):
        read_log(log, weather=table(weather))
    with pytest.raises(InputError, match="but the weather from 2022-07-14"):
        read_log(log, weather=table(weather.replace("2023", "2022"), unit="F"))


@pytest.mark.parametrize("last", ["attic,Barn", "attic,12 May", "attic"])
def test_a_table_of_words_keeps_its_first_row(table, last):
    grid = read_grid(table(f"Our boards||name,wifi_ssid|hall,Home 2|{last}"))
    assert (grid.headings, list(grid.cells(0))) == (["name", "wifi_ssid"], ["hall", "attic"])


def epw(year, days):
    hours = [datetime(year, 1, 1) + timedelta(hours=hour) for hour in range(24 * 366)]
    rows = [f"{at:%Y,%m,%d},{at.hour + 1},60,?,{at.day}" for at in hours if at.year == year]
    return "LOCATION,Town|DATA PERIODS,1|" + "|".join(
        row for row in rows if days > 365 or ",02,29," not in row
    )


@pytest.mark.parametrize(("year", "days", "expected"), [(2020, 366, [28, 29, 1]), (2020, 365, [28, 1, 2])])
def test_an_epw_keeps_a_leap_day_if_it_has_one(table, year, days, expected):
    weather = read_weather(table(epw(year, days)))

    def days_from(start):
        return weather.temperature_c(weather.offset_s(start) + 86_400 * np.arange(3)).tolist()

    assert days_from("02-28 12:00") == expected
    assert days_from("2031-12-31 12:00") == [31, 1, 2]
    keys = {"duration": "3d", "start": "02-28 12:00", "fleet": [{"devices": 1, "weather": weather.file}]}
    assert safepulse.load_scenario(keys).clock.moment(86_400).day == expected[1]


def test_a_list_past_its_limit_is_counted():
    with pytest.raises(InputError, match=r"outages-33\.toml: has 33 outages; the limit is 32$"):
        safepulse.load_scenario(CASES / "outages-33.toml")
    command = {"at": "1min", "protocol": "sp1", "direction": "down"}
    for keys, cause in (
        ({"fleet": [{"devices": 1}] * 101}, "scenario: has 101 groups; the limit is 100$"),
        (
            {"command": [Command.checked(command, "")] * 200_001},
            "scenario: has 200,001 commands; the limit is 200,000$",
        ),
        ({"command": [command | {"cohort": [0, 0.5, 1]}]}, "cohort: has 3 values; the limit is 2$"),
        ({"fleet": [{"devices": 1, "name": "a" * 61}]}, "name: has 61 characters; the limit is 60$"),
    ):
        with pytest.raises(InputError, match=cause):
            safepulse.load_scenario({"duration": "1h", "fleet": [{"devices": 1}]} | keys)
