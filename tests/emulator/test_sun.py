import numpy as np
import pytest

from safepulse.planning.tidy import read_tidy
from safepulse.tables.source import Source
from safepulse.tables.weather import read_weather
from safepulse_device.errors import InputError

HOUR_S = 3600


@pytest.fixture
def source(tmp_path):
    def write(text, **answers):
        (tmp_path / "weather.csv").write_text(text, encoding="utf-8")
        return Source(file=tmp_path / "weather.csv", **answers)

    return write


def plain(heading, values, time="time", minutes=60):
    stamps = np.datetime64("2024-07-15T10:00") + minutes * np.arange(len(values))
    rows = "".join(f"{stamp},30,{value}\n" for stamp, value in zip(stamps, values, strict=True))
    return f"{time},temperature (C),{heading}\n{rows}"


def sun_at(source, *hours_after_ten):
    weather = read_weather(source, with_sun=True)
    return weather.sun_w_per_m2(weather.offset_s("07-15 10:00") + HOUR_S * np.array(hours_after_ten))


def epw(days):
    rows = (
        f"1999,{day:%m,%d},{hour},60,?,30,5,40,99000,1300,1300,400,{10 * hour},700,100\n"
        for day in days.tolist()
        for hour in range(1, 25)
    )
    return "LOCATION,Town\nDATA PERIODS,1,1,Data,Sunday,1/1,12/31\n" + "".join(rows)


@pytest.mark.parametrize(
    ("text", "first_h"),
    [
        (plain("GHI", [600, 999, 800]), 0),
        (plain("Solar radiation (W/m^2)", [600, 999, 800]), 0),
        (plain("irradiance_kW_m2", [0.6, 0.999, 0.8]), 0),
        (plain("Clearsky GHI (W/m2),GHI (W/m2)", ["1,600", "1,999", "1,800"]), 0),
        (plain("insolation (Wh/m²)", [600, 999, 800]), 0.5),
        (plain("global radiation (J/cm²)", [216, 359.64, 288], time="interval ending"), -0.5),
        (
            "latitude,utc_offset_seconds\n52,0\n\n" + plain("shortwave_radiation (W/m²)", [600, 999, 800]),
            -0.5,
        ),
        (
            "latitude,utc_offset_seconds\n52,0\n\n"
            + plain("shortwave_radiation_instant (W/m²)", [600, 999, 800]),
            0,
        ),
        (
            "time(UTC),T2m,G(h),Gb(n)\n20240715:1000,30,600,1\n20240715:1100,30,999,1\n20240715:1200,30,800,1\n",
            0,
        ),
        (
            "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source,Dry-bulb (C)\n"
            "07/15/1988,10:00,9,600,1,30\n07/15/1988,11:00,9,999,1,30\n07/15/1988,12:00,9,800,1,30\n",
            -0.5,
        ),
    ],
)
def test_sun_is_read_in_its_unit_and_at_its_time(source, text, first_h):
    text = text.replace("temperature (C)", "temperature_2m (°C)")
    assert sun_at(source(text), *(first_h + np.array([-5, 0, 1, 2, 9]))) == pytest.approx(
        [600, 600, 999, 800, 800]
    )


def test_an_energy_is_spread_over_its_rows_length(source):
    assert sun_at(source(plain("GHI (Wh/m2)", [100, 200], minutes=15)), 0.125) == pytest.approx([400])


def test_missing_codes_are_gaps_and_the_night_is_not_negative(source):
    assert sun_at(source(plain("GHI (W/m2)", [600, -9999, 800, -3])), 1, 3) == pytest.approx([700, 0])


def test_a_typical_year_has_its_sun_in_the_middle_of_each_hour_and_comes_round(source):
    weather = read_weather(source(epw(np.arange("1999-01-01", "2000-01-01", dtype="M8[D]"))), with_sun=True)
    time_s = weather.offset_s("12-31 23:00") + HOUR_S * np.array([0.5, 1, 12.5])
    assert weather.sun_w_per_m2(time_s) == pytest.approx([240, 125, 120])
    assert weather.is_whole_year
    assert "sun from 'global horizontal radiation (W/m²)'" in weather.note
    weather.check_covers(time_s[0], 48 * HOUR_S)


@pytest.mark.parametrize("days", [["2024-01-01", "2024-01-02"], ["2024-01-01", "2024-12-31"]])
def test_some_days_are_no_whole_year(source, days):
    rows = "".join(f"{day} {hour:02}:00,5\n" for day in days for hour in range(24))
    assert not read_weather(source("time,temp_c\n" + rows)).is_whole_year


@pytest.mark.parametrize(
    ("heading", "values", "cause"),
    [
        ("rain (mm)", [0, 1], "no column of sun.*`sun_column`"),
        ("direct normal irradiance (W/m2)", [700, 800], "no column of sun"),
        ("solar radiation", [0.7, 0.8], "has no unit"),
        ("GHI (kW/m2)", [700, 800], "out of range"),
        ("GHI (W/m2)", [9999, 9999], "holds no sun"),
        ("GHI (W/m2)", [700, "bright"], "not a number"),
        ("GHI east (W/m2),GHI west (W/m2)", ["1,2", "1,2"], "could be.*`sun_column`"),
    ],
)
def test_a_faulty_sun_matters_only_when_it_is_asked_for(source, heading, values, cause):
    file = source(plain(heading, values))
    assert read_weather(file).samples.values.tolist() == [30, 30]
    with pytest.raises(InputError, match=cause):
        read_weather(file, with_sun=True)


@pytest.mark.parametrize(
    ("values", "cause"),
    [([500, *[-999] * 10, 500], "its sun has no values for 11h"), ([500, 500, *[""] * 10], "sun only from")],
)
def test_a_run_needs_sun_throughout(source, values, cause):
    weather = read_weather(source(plain("GHI (W/m2)", values)), with_sun=True)
    with pytest.raises(InputError, match=cause):
        weather.check_covers(weather.offset_s(None), 11 * HOUR_S)


def test_the_sun_is_named_and_shown_on_request(source):
    file = source(plain("roof (W/m2)", [600, 700]), sun_column="roof")
    assert next(read_tidy("weather", file).text()) == "time_s,ambient_c\n"
    lines = "".join(read_tidy("weather", file, with_sun=True).text()).splitlines()
    assert lines[::2] == ["time_s,ambient_c,sun_w_per_m2", "3600,30,700"]
