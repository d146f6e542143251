"""Tables as real exports and people's own typing have them. All the values are made up."""

import numpy as np
import pytest

from safepulse import InputError
from safepulse.planning.tidy import read_tidy
from safepulse.tables.source import Source

HOURS_ENDING = "Date," + ",".join(f"HE{hour}" for hour in range(1, 26))
OPEN_METEO = "latitude,utc_offset_seconds,timezone,timezone_abbreviation|52.5,0,GMT,GMT||"
NSRDB = "Source,Time Zone,Local Time Zone,Temperature Units,GHI Units|NSRDB,0,-9,c,w/m2|Year,Month,Day,Hour,"
PVGIS = "time,Gb(i),Gd(i),Gr(i),H_sun,T2m|20160701:1010,500,100,0,55,20|20160701:1110,600,150,0,60,21"


@pytest.fixture
def read(tmp_path):
    """A table's text has "|" between its lines."""

    def tidy(kind, text, start=None, with_sun=False, saved_as="utf-8", **options):
        path = tmp_path / "table.csv"
        path.write_text(text.replace("|", "\n") + "\n", encoding=saved_as)
        return read_tidy(kind, Source(file=path, **options), start, with_sun)

    return tidy


def by_hour(tidy):
    return [(time_s / 3600, *np.round(values, 6).tolist()) for time_s, *values in np.vstack([*tidy.blocks])]


@pytest.mark.parametrize(
    ("kind", "text", "rows"),
    [
        # Times of day that are more than half a day apart
        ("draws", "time,litres|06:00,40|07:00,12|20:00,60", [(0, 40), (1, 12), (14, 60)]),
        ("draws", "time,litres|20:00,60|07:00,12|06:00,40", [(0, 40), (1, 12), (14, 60)]),
        ("weather", "time,temp_c|05:00,20|18:00,32|23:00,25", [(0, 20), (13, 32), (18, 25)]),
        ("feeder", "time,kW|23:00,1|00:00,2|01:00,3", [(0, 1), (1, 2), (2, 3)]),
        ("feeder", "time,kW|01:00,3|00:00,2|23:00,1|22:00,0", [(0, 0), (1, 1), (2, 2), (3, 3)]),
        (
            "volunteers",
            "time,device,state|06:00,a,1|20:00,a,0|06:00,b,0|21:00,b,1",
            [(0, 1, 0), (14, 0, 0), (15, 0, 1)],
        ),
        # Dates with no year
        ("weather", "time,temp_c|12-31 23:00,1|01-01 00:00,2|01-01 01:00,3", [(0, 1), (1, 2), (2, 3)]),
        ("weather", "time,temp_c|02-28 00:00,1|02-29 00:00,2|03-01 00:00,3", [(0, 1), (24, 2), (48, 3)]),
        ("weather", "month,day,hour,temp_c|2,28,23,1|2,29,0,2", [(0, 1), (1, 2)]),
        # Times in several columns
        ("feeder", "Date,Time,kW|2025-07-15,23:00,1|,23:30,2|2025-07-16,00:00,3", [(0, 1), (0.5, 2), (1, 3)]),
        ("feeder", "Date,Hour,Minute,kW|2024-07-15,1,0,3|2024-07-15,1,30,4", [(0, 3), (0.5, 4)]),
        # Columns of other things
        ("feeder", "time,Active power (kW),Reactive power (kvar)|10:00,3,1|11:00,4,1", [(0, 3), (1, 4)]),
        ("volunteers", "time,a (W),outdoor (°F)|10:00,3000,90|11:00,0,91", [(0, 1), (1, 0)]),
        # Units and numbers
        ("feeder", "time,Load (kWh/h)|10:00,3|10:15,4", [(0, 3), (0.25, 4)]),
        ("feeder", "time,energy|10:00,9 kWh|10:30,11 kWh", [(0, 18), (0.5, 22)]),
        ("feeder", "time,USAGE,UNITS,COST|10:00,1,kWh,0.1|10:30,2,kWh,0.2", [(0, 2), (0.5, 4)]),
        ("feeder", "time,kW|10:00,3|11:00,-9999|12:00,4", [(0, 3), (2, 4)]),
        ("feeder", "time,kW|10:00,-998|11:00,-999", [(0, -998), (1, -999)]),
        ("feeder", "time,kW|10:00,1.5-|11:00,\uff12\uff0e\uff15", [(0, -1.5), (1, 2.5)]),
        ("weather", "valid,tmpf,dwpf|2024-07-15 00:51,95,50|2024-07-15 01:51,86,50", [(0, 35), (1, 30)]),
        ("draws", "time,volume|06:00,40 L|07:00,12 L", [(0, 40), (1, 12)]),
        ("draws", "start,duration (min),flow (L/min)|06:00,5,8|20:00,10,6", [(0, 40), (14, 60)]),
        # Targets as people word them
        ("target", "time,Load reduction (kW)|16:00,5|19:00,0", [(0, -5), (3, 0)]),
        ("target", "time,shed_kw|16:00,-5|19:00,0", [(0, -5), (3, 0)]),
        ("target", "from,to,delta_kw|4pm,7pm,-5", [(0, -5), (3, 0)]),
        ("target", "time,delta_kw|4 PM - 7 PM,-5|8pm-9pm,1", [(0, -5), (3, 0), (4, 1), (5, 0)]),
        # Known layouts
        (
            "signal",
            ",2017-07-01,2017-07-02|00:00:00,0.1,0.3|12:00:00,0.2,0.4|1900-01-01 00:00:00,0.3,0.5",
            [(0, 0.1), (12, 0.2), (24, 0.3), (36, 0.4)],
        ),
        (
            "feeder",
            "MTU (CET/CEST),Actual Total Load (MW),Day-ahead Total Load Forecast (MW)"
            "|01/07/2023 00:00:00 (CEST) - 01/07/2023 01:00:00 (CEST),1,9"
            "|01/07/2023 01:00:00 (CEST) - 01/07/2023 02:00:00 (CEST),2,9",
            [(0, 1000), (1, 2000)],
        ),
        (
            "feeder",
            "03/12/17\t\tHourly Breakdown (MW)|\tHour\tBIOGAS\tWIND|\t1\t5\t1|\t2\t5\t2"
            '|\t3\t"It represents an invalid time."\t0|\t4\t5\t3|\t5\t5\t4',
            [(0, 1000), (1, 2000), (2, 3000), (3, 4000)],
        ),
        (
            "weather",
            OPEN_METEO + "time,temperature_2m (°C)|2025-05-16T00:15,5|"
            "|time,temperature_2m (°C),temperature_80m (°C)|2025-05-16T00:00,9,1|2025-05-16T01:00,8,1|"
            "|time,temperature_2m_max (°C)|2025-05-16,19|2025-05-17,20",
            [(0, 9), (1, 8)],
        ),
    ],
)
def test_a_table_is_read_as_it_was_meant(read, kind, text, rows):
    assert by_hour(read(kind, text, column="wind" if "WIND" in text else None)) == rows


@pytest.mark.parametrize(
    ("day", "next_day", "hours"),
    [
        ("2024-07-15", "2024-07-16", range(1, 25)),
        ("2024-03-10", "2024-03-11", range(1, 24)),
        ("2024-03-10", "2024-03-11", [1, 2, *range(4, 25)]),
        ("2024-11-03", "2024-11-04", range(1, 26)),
    ],
)
def test_a_row_a_day_runs_evenly_through_a_change_of_the_clocks(read, day, next_day, hours):
    cells = ",".join(str(hour) if hour in hours else "" for hour in range(1, 26))
    text = f"{HOURS_ENDING}|{day},{cells}|{next_day},{','.join(['7'] * 24)}"
    assert by_hour(read("feeder", text, unit="kW")) == list(enumerate([*hours, *[7] * 24]))


@pytest.mark.parametrize("headings", ["HE17,HE18,HE19", "16:00,17:00,18:00"])
def test_a_target_may_have_a_column_for_each_hour(read, headings):
    found = read("target", f"Date,{headings}|2024-07-15,-5,,-4", "07-15 10:00", unit="kW")
    assert by_hour(found) == [(6, -5), (7, 0), (8, -4)]


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("draws", "time,litres|20:00,40|06:00,12|07:00,60|21:00,5", "line 3: .*out of order.*add dates"),
        ("draws", "time,flow (L/min)|06:00,8|07:00,4|20:00,6", "never stops"),
        ("draws", "time,duration,flow (L/min)|06:00,5,8|07:00,5,4", "'duration' has no unit"),
        ("feeder", "time,kWh|10:00,15001|10:15,15002|10:30,15004|10:45,15005", "running total"),
        ("feeder", "Date,Period,kW|2024-07-15,1,3|2024-07-15,2,4", "several rows.*`interval`"),
        ("weather", "time,sensor,temp_c|10:00,in,21|10:01,out,30|10:10,in,21|10:11,out,31", "has 2 series"),
        ("feeder", "time,Load (1000 kW)|10:00,3|11:00,3", "multiples of kW"),
        ("feeder", "time,Load (kW),Unit|10:00,3,MW|11:00,3,MW", "in MW and kW"),
        ("feeder", "time,power|10:00,900 kW|11:00,1.1 MW", "one unit"),
        ("feeder", "time,Price ($/MWh)|10:00,3|11:00,3", "no column of power"),
        ("feeder", "time,power_kw,note|10:00,,a|11:00,,b", "'power_kw' has no values"),
        ("weather", "time,Outdoor unit discharge temp (C)|10:00,55|11:00,55", "no column of outdoor"),
        ("weather", NSRDB + "GHI|2023,1,1,0,5|2023,1,1,1,6", "no column of outdoor"),
        ("target", "time_utc,time_local,delta_kw|20:00,16:00,-1|21:00,17:00,0", "UTC.*`time_column`"),
        ("volunteers", "time,state|10:00,on|10:00,off|10:10,off|10:10,on", "names each row's device"),
    ],
)
def test_a_doubt_is_a_question(read, kind, text, cause):
    with pytest.raises(InputError, match=cause):
        read(kind, text)


@pytest.mark.parametrize(
    ("kind", "text", "warning"),
    [
        ("weather", "time,temp_c|2025-01-01T00:00:00.000Z,1|2025-01-01T01:00:00.000Z,2", "UTC"),
        ("weather", NSRDB + "Temperature|2023,1,1,0,5|2023,1,1,1,6", "UTC"),
        ("weather", OPEN_METEO + "time,temperature_2m (°C)|2025-05-16T00:00,9|2025-05-16T01:00,8", "UTC"),
        (
            "weather",
            "LOCATION,unknown|COMMENTS 2,Irradiance Time Offset (h):-0.8|DATA PERIODS,1"
            "|2018,1,1,1,0,?,5|2018,1,1,2,0,?,6",
            "UTC",
        ),
        ("target", "Hour,delta_kw|16,-5|17,0", "count from the start of the run"),
        ("target", "time,shed_kw|16:00,5|17:00,-1", "a positive value asks for more load"),
    ],
)
def test_what_may_be_meant_otherwise_gets_a_warning(read, kind, text, warning):
    assert any(warning in each for each in read(kind, text).warnings)


def test_numbered_periods_are_placed_by_their_interval(read):
    text = "Date,Period,kW|2024-07-15,1,3|2024-07-15,2,4|2024-07-16,1,5"
    assert by_hour(read("feeder", text, interval="12h")) == [(0, 3), (12, 4), (24, 5)]
    with pytest.raises(InputError, match="line 4: rows that are `interval` apart"):
        read("feeder", text, interval="30min")


def test_a_table_with_no_year_shows_none_and_fits_any(read):
    found = read("weather", "time,temp_c|07-15 00:00,1|07-15 01:00,2", "2025-07-15 01:00")
    assert "from 07-15 00:00 to 07-15 01:00" in found.notes[0]
    assert by_hour(found) == [(0, 2)]
    assert "2001-07-15" in read("weather", "time,temp_c|2001-07-15 00:00,1|2001-07-15 01:00,2").notes[0]


def test_pvgis_has_global_sun_only_on_a_level_plane(read):
    assert by_hour(read("weather", "Slope: 0 deg.|" + PVGIS, with_sun=True)) == [(0, 20, 600), (1, 21, 750)]
    with pytest.raises(InputError, match="no column of sun"):
        read("weather", "Slope: 30 deg.|" + PVGIS, with_sun=True)


def test_states_may_be_what_the_thermostat_is_doing(read):
    assert by_hour(read("volunteers", "time,hvac|10:00,cooling|11:00,idle", column="hvac")) == [
        (0, 1),
        (1, 0),
    ]


def test_another_code_page_is_named_as_the_cause(read):
    text = "time,device,state|10:00,Иванов,on|11:00,Иванов,off"
    assert "`encoding`" in read("volunteers", text, saved_as="cp1251").warnings[0]
    assert read("volunteers", text, saved_as="cp1251", encoding="cp1251").headings == ["time_s", "Иванов"]
    assert not read("volunteers", text.replace("Иванов", "Müller"), saved_as="cp1252").warnings
    with pytest.raises(InputError, match=r"garbled.*`encoding`"):
        read("feeder", "time,Мощность|10:00,1|11:00,2", saved_as="cp1251")
