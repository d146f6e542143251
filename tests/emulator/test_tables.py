"""The table reader: public files against their own text, and tables as people save them."""

import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest

from safepulse import InputError
from safepulse.scenario.group import read_homes
from safepulse.tables import numbers, series
from safepulse.tables.draws import read_draws
from safepulse.tables.layouts import read_grid
from safepulse.tables.source import Source
from safepulse.tables.weather import read_weather
from support.tools import shared_file

HOURS = [datetime(2024, 7, 14, 22) + timedelta(hours=hour) for hour in range(5)]
TEMPS_C = [30.5, -2.25, 28, 27.5, 26]


def public(name, **options):
    path = shared_file(name)
    return Source(file=path, **options), [line.split(",") for line in path.read_text("latin-1").splitlines()]


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        path = tmp_path / f"table-{len(list(tmp_path.iterdir()))}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Source(file=path, **options)

    return save


def table(heading="time,temp (°C)", when="%Y-%m-%d %H:%M", between=",", spell=str, rows=slice(None)):
    lines = [f"{hour:{when}}{between}{spell(temp_c)}" for hour, temp_c in zip(HOURS, TEMPS_C, strict=True)]
    return "\n".join([heading, *lines[rows]]) + "\n"


def hourly_c(weather, start, hours):
    return weather.temperature_c(weather.offset_s(start) + 3600 * np.arange(hours))


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "skipped", "column", "start", "step_s"),
    [
        ("phoenix.epw", 8, 6, "01-01 01:00", 3600),
        ("mannheim.epw", 8, 6, "01-01 01:00", 3600),
        ("greensboro-tmy3.csv", 2, 31, "01-01 01:00", 3600),
        ("nsrdb.csv", 3, 20, "2017-01-01", 1800),
        ("open-meteo.csv", 4, 1, "05-16 00:00", 3600),
    ],
)
def test_public_weather(name, skipped, column, start, step_s):
    source, rows = public(f"weather/{name}")
    expected_c, weather = [float(row[column]) for row in rows[skipped:]], read_weather(source)
    assert (
        weather.temperature_c(weather.offset_s(start) + step_s * np.arange(len(expected_c))).tolist()
        == expected_c
    )
    assert "°C" in weather.note


def test_a_typical_year_comes_round_again(saved):
    hours = [datetime(2001, 1, 1) + timedelta(hours=number) for number in range(8760)]
    rows = [f"1999,{at.month},{at.day},{at.hour + 1},60,A7,{number % 41}" for number, at in enumerate(hours)]
    weather = read_weather(saved("\n".join(["LOCATION,Made up", "DATA PERIODS,1,1", *rows])))
    assert hourly_c(weather, "2030-12-31 23:00", 3).tolist() == [8758 % 41, 8759 % 41, 0]


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "skipped"), [("regd-day.csv", 1), ("regd-test-wave.csv", 1), ("regd-hour.txt", 0)]
)
def test_public_signals(name, skipped):
    source, rows = public(f"regulation/{name}")
    signal = series.read_signal(source)
    assert signal.values.tolist() == [float(row[-1]) for row in rows[skipped:]]
    assert signal.time_s.tolist() == list(range(0, 2 * len(signal.values), 2))


@pytest.mark.release
def test_public_wind_across_a_repeated_hour_and_empty_cells():
    source, rows = public("wind/bpa-2014.csv", column="79687")
    wind = series.read_power(source)
    assert wind.values.tolist() == [1000 * float(row[2]) for row in rows[1:] if row[2]]
    assert wind.time_s.tolist() == [300 * number for number, row in enumerate(rows[1:]) if row[2]]
    assert "2 empty cells" in wind.note
    with pytest.raises(InputError, match="name one with `column`"):
        series.read_power(Source(file=source.file))


@pytest.mark.release
def test_public_wind_workbook_and_live_page():
    _, rows = public("wind/bpa-2014.csv")
    book = Source(file=shared_file("wind/bpa-2014.xls"), column="79687")
    grid = read_grid(book)
    from_book = dict(zip(grid.cells(0), numbers.read_numbers(grid, 2), strict=True))
    assert from_book["01/01/14 00:05"] == 121
    assert [from_book[row[0]] for row in rows[1:200]] == pytest.approx(
        [float(row[2]) for row in rows[1:200]], abs=0.51
    )
    with pytest.raises(InputError, match=r"has no values for .* from 2014-01-0"):
        series.read_power(book)
    source, rows = public("wind/bpa-live.csv", column="wind", unit="MW")
    cells = [row[0].split("\t") for row in rows[7:]]
    assert series.read_power(source).values.tolist() == [
        1000 * float(row[2]) for row in cells if row[2:] and row[2]
    ]


@pytest.mark.release
def test_public_draws():
    source, rows = public("hot-water/uef-medium.csv")
    draws = read_draws(source)
    expected = [(60 * minute, float(row[1])) for minute, row in enumerate(rows[1:]) if float(row[1])]
    assert list(zip(draws.time_s, draws.litres, strict=True)) == expected
    assert (draws.period_s, draws.offset_s("07-15 06:00"), draws.offset_s("01-02 06:00")) == (
        172_800,
        21_600,
        108_000,
    )


def comma(value):
    return str(value).replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        table().encode("utf-16"),
        table().encode("cp1252"),
        table().encode("mac-roman"),
        "\ufeff" + table().replace("\n", "\r\n"),
        "sep=;\n" + table("Zeit;Temperatur [°C]", "%d.%m.%Y %H:%M", ";", comma),
        table(spell=lambda c: f'"{comma(c)}"'),
        "Station 12, roof\n\n"
        + table("TIME\tTEMP_C", between="\t").replace("\n2024-07-15 01", "\n\t\n2024-07-15 01"),
        table() + "Average,22\nSource: our own logger\n",
        table(rows=slice(None, None, -1)),
        table() + table(rows=slice(4, None)),
        table("time,temp\n,°C"),
        table("time,temp", spell=lambda c: f"{c} °C".replace("-", "−")),
        table("when,Outdoor (°F),Dew point (°F)", "%m/%d/%y %I:%M %p", spell=lambda c: f"{c * 1.8 + 32},50"),
        table("date,time,temp_k", "%d/%m/%Y,%H:%M:%S", spell=lambda c: c + 273.15),
        table("date,hour,temp_c", "%Y-%m-%d,%H"),
        table(when="%d %b %Y %H:%M"),
        table(when='"%A, %B %d, %Y %I:%M %p"'),
        table(when="%Y-%m-%dT%H:%M:%S+02:00"),
        table(when="%Y%m%d%H%M"),
        table("date time temp_c", between="   "),
    ],
    ids=range(20),
)
def test_weather_as_people_save_it(saved, content):
    assert hourly_c(read_weather(saved(content)), "07-14 22:00", 5) == pytest.approx(TEMPS_C)


def test_a_workbook_with_real_dates(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["Roof"], [], ["time", "temp (°C)"], *zip(HOURS[2:], [1.234, 2.345, 3.456], strict=True)]:
        book.active.append(row)
    book.create_sheet("notes").append(["Measured on the roof"])
    book.save(tmp_path / "w.xlsx")
    assert hourly_c(read_weather(Source(file=tmp_path / "w.xlsx")), "07-15", 3).tolist() == [
        1.234,
        2.345,
        3.456,
    ]


@pytest.mark.parametrize(("day", "hours"), [("2024-11-03", [0, 1, 1, 2, 3]), ("2024-03-10", [0, 1, 3, 4, 5])])
def test_daylight_saving_runs_evenly(saved, day, hours):
    weather = read_weather(
        saved("time,temp_c\n" + "".join(f"{day} {h}:00,{n}\n" for n, h in enumerate(hours)))
    )
    assert hourly_c(weather, None, 5).tolist() == [0, 1, 2, 3, 4]
    assert hourly_c(weather, f"{day} 0{hours[-1]}:00", 1) == 4


@pytest.mark.parametrize(
    ("content", "message", "answer"),
    [
        (
            "time,temp_c\n01/02/24 10:00,5\n01/02/24 11:00,6\n",
            "line 2: '01/02/24' could have",
            {"date_order": "dmy"},
        ),
        ("time_h,temp\n0,5\n1,6\n", "'temp' has no unit", {"unit": "C"}),
        ("time_h,temp a (C),temp b (C)\n0,1,5\n1,1,6\n", "could be 'temp a", {"column": "temp b"}),
        ("time_h;temp_c\n0;5,000\n1;6,000\n", "thousands or decimals", {"decimal": ","}),
    ],
)
def test_what_is_ambiguous_is_asked_and_can_be_answered(saved, content, message, answer):
    with pytest.raises(InputError, match=message):
        read_weather(saved(content))
    assert hourly_c(read_weather(saved(content, **answer)), None, 2).tolist() == [5, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table"),
        (b"PK\x03\x04 damaged", "not a workbook"),
        (table().replace("27.5", "warm"), "line 5: 'warm' in 'temp \\(°C\\)' is not a number"),
        (table().replace("27.5", "127.5"), "line 5: '127.5' .* out of range"),
        (table().replace("07-15 01", "07-35 01"), "line 5: '2024-07-35' is not a date"),
        (table() + "2024-07-15 02:00,11\n", "comes twice, with different values"),
        (table(spell=comma), "if commas are decimal marks"),
        ("time,temp_c\n0,5\n1,6\n", "the times in 'time' have no unit"),
    ],
)
def test_a_fault_is_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_weather(saved(content))


def test_a_long_gap_matters_only_inside_the_run(saved):
    weather = read_weather(saved("time_h,temp_c\n0,1\n1,2\n2,\n3,4\n4,5\n20,6\n21,7\n22,8\n"))
    weather.check_covers(0, 4 * 3600)
    assert hourly_c(weather, "1h", 3).tolist() == [2, 3, 4]
    with pytest.raises(InputError, match="no values for 16h, from 4h to 20h"):
        weather.check_covers(0, 5 * 3600)
    with pytest.raises(InputError, match="ends after the weather does"):
        weather.check_covers(20 * 3600, 4 * 3600)


def test_files_past_the_limit_are_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**32)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_weather(Source(file=tmp_path / "huge.csv"))
    monkeypatch.setattr("safepulse.tables.packing.MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sheet", bytes(2**21))
    with pytest.raises(InputError, match="unpacks to more than"):
        read_weather(Source(file=tmp_path / "packed.xlsx"))


def test_targets_and_signals(saved):
    target = series.read_target(saved("Minutes;Change (MW)\n0;0\n10;0\n10;-1.200,5\n300;0\n"))
    assert (target.time_s.tolist(), target.values.tolist()) == ([0, 600, 600, 18_000], [0, 0, -1_200_500, 0])
    assert series.read_signal(saved("0,25\n-0,5\n1\n", decimal=","), 4).values.tolist() == [0.25, -0.5, 1]
    assert series.read_signal(saved("time,regd\n23:59:58,50%\n00:00:00,-25%\n")).values.tolist() == [
        0.5,
        -0.25,
    ]


def test_devices(saved):
    devices = read_homes(
        saved("Home,Set point (°F),Deadband (°F),R,P (W)\nNo. 1,68,1.8,2,9000\nNo. 2,77,3.6,3,14000\n")
    )
    assert {key: values.round(6).tolist() for key, values in devices.columns.items()} == {
        "setpoint_c": [20, 25],
        "deadband_c": [1, 2],
        "resistance_c_per_kw": [2, 3],
        "thermal_kw": [9, 14],
    }
    assert "not using 'Home'" in devices.note
    for content, message in (
        ("setpiont_c\n20\n", "did you mean 'setpoint_c'"),
        ("cop\n3\n30\n", "line 3: '30'"),
    ):
        with pytest.raises(InputError, match=message):
            read_homes(saved(content))


def test_switching_records_wide_and_long(saved):
    wide = series.read_switching(saved("time_s,a,b\n0,on,off\n60,off,off\n"))
    long = series.read_switching(saved("time_s,device,power_w\n0,a,3000\n60,a,4\n0,b,2\n60,b,2500\n"))
    assert [on.tolist() for _, on in wide.devices.values()] == [[True, False], [False, False]]
    assert [on.tolist() for _, on in long.devices.values()] == [[True, False], [False, True]]
    assert (wide.on_kw, long.on_kw) == (None, {"a": 3, "b": 2.5})
