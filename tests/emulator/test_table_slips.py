"""Tables that could be misread without a word."""

from pathlib import Path

import pytest

from safepulse import InputError
from safepulse.planning.tidy import read_tidy
from safepulse.tables.source import Source


@pytest.fixture
def read(tmp_path):
    def rows(kind, lines, **options):
        (tmp_path / "t.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        found = read_tidy(kind, Source(file=tmp_path / "t.csv", **options), None)
        rows.said = " ".join([*found.notes, *found.warnings])
        return {row[0]: row[1] for block in found.blocks for row in block.tolist()}

    return rows


def on_days(headings, row, days):
    return [headings, *(row.format(day=day, hour=hour) for day in days for hour in range(24))]


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("Año;Mes;Día;Hora;temp_c", "2023;7;{day};{hour}:00;{day}"),
        ("Jour,Mois,Année,Heure,temp_c", "{day},7,2023,{hour},{day}"),
        ("YEAR,DOY,HR,temp_c", "2024,6{day},{hour},{day}"),
        ("Date,Year,DOY,Hour,temp_c", "2023-07-0{day},2023,1,{hour},{day}"),
    ],
)
def test_a_missing_day_stays_missing(read, headings, row):
    rows = read("weather", on_days(headings, row, (4, 6)))
    assert (rows[82_800], rows[172_800], 86_400 in rows) == (4, 6, False)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("Rok,Mies,Dzien,Time,temp_c", "2023,7,{day},{hour}:00,9.5"),
        ("Day,Time,temp_c", "{day},{hour}:00,9.5"),
    ],
)
def test_times_of_day_do_not_close_up_over_a_skipped_day(read, headings, row):
    assert max(read("weather", on_days(headings, row, (30, 1, 2)))) == 71 * 3600
    with pytest.raises(InputError, match=r"line 26: '\w+' goes from 4 to 6, but no date is read"):
        read("weather", on_days(headings, row, (4, 6)))


def test_hours_and_minutes_in_one_number_are_not_hours(read):
    with pytest.raises(InputError, match="'100' in 'Hour' is out of range"):
        read("weather", on_days("Year,DOY,Hour,temp_c", "2023,{day},{hour}00,9", (4,)))


@pytest.mark.parametrize("unit", ["therms", "Wh"])
def test_series_in_different_units_are_not_added(read, unit):
    def table(unit):
        rows = (f"{name},{h}:00,{h + 1},{own}" for name, own in (("a", "kWh"), ("b", unit)) for h in range(4))
        return ["TYPE,TIME,USAGE,UNITS", *rows]

    assert read("feeder", table("KWH"), column="sum")[3600] == 4
    with pytest.raises(InputError, match=f"in 'kWh' and '{unit}', and cannot be added up"):
        read("feeder", table(unit), column="sum")


@pytest.mark.parametrize("first_l", [5_000, 5_000_000])
def test_a_water_meters_total_is_refused_though_it_mostly_stands_still(read, first_l):
    with pytest.raises(InputError, match="running total"):
        read("draws", ["time_h,water (L)", *(f"{h},{first_l + 40 * (h // 6)}" for h in range(30))])


@pytest.mark.parametrize("rows", [20, 20_000])
def test_an_open_quote_does_not_swallow_the_rest(read, rows):
    lines = ["time_s,power_kw,note", *(f"{at},1,fine" for at in range(rows))]
    lines[10] = '9,1,"two\nlines"'
    assert len(read("feeder", lines)) == rows
    lines[10] = '9,1,"never closed'
    with pytest.raises(InputError, match=r"line 11: .*is a quote left open"):
        read("feeder", lines)


def test_a_nests_room_is_not_the_weather_even_with_no_motion_sensor(read):
    with pytest.raises(InputError, match="indoor sensors"):
        read("weather", on_days("Date,Time,avg(temp)", "2023-07-{day},{hour}:00,21", (14,)), unit="C")


def test_lines_may_end_as_on_a_web_page(read):
    assert (
        read("weather", on_days("temp_c,time<br />", "{hour},2023-07-{day} {hour}:00<br />", (14,)))[7200]
        == 2
    )


def test_a_room_does_not_stand_in_for_an_empty_outdoor_column(read):
    lines = (Path(__file__).parents[1] / "cases/ecobee-no-outdoor.csv").read_text().splitlines()
    with pytest.raises(InputError, match=r"'Outdoor Temp \(F\)' is empty"):
        read("weather", lines)


@pytest.mark.parametrize(
    ("heading", "litres"),
    [
        ("water (imperial gallons)", 4.54609),
        ("water gal (UK)", 4.54609),
        ("water (hL)", 100),
        ("water (10 min) L", 1),
        ("water (10 L)", None),
        ("water (100 cubic feet)", None),
    ],
)
def test_a_volume_is_in_its_whole_unit_or_refused(read, heading, litres):
    lines = [f"time_s,{heading}", "0,0", "600,1", "1200,0"]
    if litres:
        assert read("draws", lines) == {600: litres}
    else:
        with pytest.raises(InputError, match="in multiples of"):
            read("draws", lines)


@pytest.mark.parametrize("legend", ["T = air, in 0.1 degrees Celsius", "# T: air, tenths of degrees C"])
@pytest.mark.parametrize("cell", ["15", "1.5"])
def test_a_legend_needs_no_brackets_to_say_tenths(read, legend, cell):
    lines = [legend, "", *on_days("date,hour,T", "2023-01-{day},{hour}," + cell, (14,))]
    assert read("weather", lines, unit="C")[0] == 1.5


@pytest.mark.parametrize(
    ("title", "is_utc"),
    [
        ("All times are UTC", True),
        ("Time zone: GMT", True),
        ("Time zone: UTC-5", False),
        ("Made 9 UTC", False),
    ],
)
def test_a_title_may_say_that_times_are_utc(read, title, is_utc):
    read("weather", [f"# {title}", *on_days("time,temp_c", "2023-01-{day} {hour}:00,5", (14,))])
    assert ("its times are UTC" in read.said) == is_utc


@pytest.mark.parametrize("unit", ["mW", "MW", "mw"])
def test_milliwatts_get_a_warning(read, unit):
    read("feeder", [f"time_s,power ({unit})", "0,1", "60,2"])
    assert ("not milliwatts" in read.said) == (unit == "mW")
