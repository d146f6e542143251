"""Times of day: a scenario's clock, targets that are placed by it, and plans that keep their hour."""

import subprocess
import sys
from datetime import datetime

import numpy as np
import pytest

from safepulse import InputError, load_scenario
from safepulse.planning.target import from_sentence, is_shorthand
from safepulse.scenario.clock import Clock

HOUR_S = 3600
BASELINE_KW = np.arange(1.0, 25).repeat(60) * 1000  # 1 MW in the first hour, 2 MW in the second, …


def day(start="07-15 09:00", **keys):
    return load_scenario(
        {"duration": "24h", "step": "1min", "start": start, "fleet": [{"devices": 9}]} | keys
    )


@pytest.mark.parametrize(
    ("start", "zero", "has_date", "has_year"),
    [
        ("07-15 09:00", (2001, 7, 15, 9), True, False),
        ("7/15 9am", (2001, 7, 15, 9), True, False),
        ("15 July 09:00", (2001, 7, 15, 9), True, False),
        ("July 15, 2024 9:00 PM", (2024, 7, 15, 21), True, True),
        ("2024-07-15T09:00:00-07:00", (2024, 7, 15, 9), True, True),
        (datetime(2024, 7, 15, 9), (2024, 7, 15, 9), True, True),
        ("2024071509", (2024, 7, 15, 9), True, True),
        ("07-15", (2001, 7, 15), True, False),
        ("02-29 24:00", (2004, 3, 1), True, False),
        ("09:00", (2001, 1, 1, 9), False, False),
        (datetime(2024, 7, 15, 9).time(), (2001, 1, 1, 9), False, False),
        ("30h", (2001, 1, 1, 6), False, False),
    ],
)
def test_spellings_of_start(start, zero, has_date, has_year):
    assert day(start).clock == Clock(datetime(*zero), has_date, has_year)


def test_a_start_is_optional_but_checked():
    assert day(None).clock is None
    with pytest.raises(InputError, match="start: 'soon' is not a date"):
        day("soon")


def test_the_weather_decides_whether_there_is_a_29_february(tmp_path):
    (tmp_path / "w.csv").write_text("time,temp (C)\n2024-02-28,1\n2024-02-29,2\n2024-03-01,3\n")
    leap = day("Feb 28 12:00", fleet=[{"devices": 9, "weather": tmp_path / "w.csv"}])
    assert leap.clock.spell(24 * HOUR_S) == "02-29 12:00"
    assert day("02-28 12:00").clock.spell(24 * HOUR_S) == "03-01 12:00"


def test_the_clock_needs_no_numpy():
    check = "import sys, safepulse.scenario.clock; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize(
    ("text", "hours", "spelled"),
    [
        ("09:00", 0, "09:00"),
        ("11pm", 14, "23:00"),
        ("3:30 P.M.", 6.5, "15:30"),
        ("noon", 3, "12:00"),
        ("midnight", 15, "07-16 00:00"),
        ("24:00", 15, "07-16 00:00"),
        ("8:00", 23, "07-16 08:00"),
        ("07-17 06:00", 45, "07-17 06:00"),
        ("2025-07-15T10:00", 1, "10:00"),
    ],
)
def test_times_of_day(text, hours, spelled):
    clock = day().clock
    assert (clock.time_s(text), clock.spell(hours * HOUR_S)) == (hours * HOUR_S, spelled)


def test_a_time_that_has_passed_is_the_next_days():
    assert day().clock.time_s("10:00", not_before_s=2 * HOUR_S) == 25 * HOUR_S
    assert day("12-31 23:00").clock.time_s("01-01 01:00") == 2 * HOUR_S
    assert day("00:00").clock.time_s("24:00") == 24 * HOUR_S


@pytest.mark.parametrize(
    ("when", "hours"),
    [
        ("from 15:00 to 18:00", (6, 9)),
        ("from 3pm until 6 PM", (6, 9)),
        ("3pm-6pm", (6, 9)),
        ("15:00 \N{EN DASH} 18:00", (6, 9)),
        ("between 3 p.m. and 6 p.m", (6, 9)),
        ("from 3 to 6pm", (6, 9)),
        ("from 3pm to 6", (6, 9)),
        ("from 15 to 18", (6, 9)),
        ("from 10 to 23", (1, 14)),
        ("from 11 to 2pm", (2, 5)),
        ("from 9:00 to 12:00", (0, 3)),
        ("from 10 to midnight", (13, 15)),
        ("from 22:00 to 2:00", (13, 17)),
        ("from 07-16 06:00 to 08:00", (21, 23)),
        ("for 3h at 3pm", (6, 9)),
    ],
)
def test_a_percentage_by_the_clock_is_of_the_baseline_then(when, hours):
    target = from_sentence(text := f"10% less {when}", day(), BASELINE_KW)
    assert target.active_s == (hours[0] * HOUR_S, hours[1] * HOUR_S)
    assert target.change_kw == pytest.approx(-100 * (sum(hours) + 1) / 2)
    assert (target.is_by_clock, target.text, is_shorthand(text)) == (True, text, True)


def test_the_older_forms_keep_their_meaning():
    target = from_sentence("10% less for 3h at 5h", day(), BASELINE_KW, at_s=HOUR_S)
    assert (target.active_s, target.is_by_clock) == ((6 * HOUR_S, 9 * HOUR_S), False)
    assert target.change_kw.tolist() == [-1250, -1250]


@pytest.mark.parametrize("when", ["from 15:00 to 18:00", "3pm-6pm", "for 3h at 6h"])
def test_the_most_and_a_ceiling(when):
    most, under = (from_sentence(f"{what} {when}", day(), BASELINE_KW) for what in ("most", "under 75%"))
    assert (most.is_deepest, most.change_kw.tolist(), most.ceiling_kw) == (True, [-1, -1], None)
    assert (under.is_deepest, under.change_kw.tolist(), under.ceiling_kw) == (False, [0, 0], 6000)
    assert most.active_s == under.active_s == (6 * HOUR_S, 9 * HOUR_S)
    assert under.note == "Under 6.00 MW from 15:00 to 18:00, when the baseline averages 8.00 MW"


@pytest.mark.parametrize(
    ("text", "start", "at_s", "message"),
    [
        ("most from 3 to 6", "09:00", 0, "morning or the afternoon"),
        ("most from 11:00 to 2:00", "09:00", 0, "morning or the afternoon"),
        ("most from 3pm to 6pm", None, 0, "add a `start`"),
        ("most from 3pm to 6pm", "09:00", 60, "leave out --at"),
        ("most from 8am to 10am", "07-15 09:00", 0, "covers 09:00 to 07-16 09:00"),
        ("most from 07-14 15:00 to 18:00", "07-15 09:00", 0, "from 07-15 09:00 on"),
        ("most from 07-15 15:00 to 18:00", "09:00", 0, "has no date"),
        ("most from 15:00 to 25:00", "09:00", 0, "not a time of day"),
        ("most from 3pm to 15:00", "09:00", 0, "ends when it begins"),
        ("under 900 from 3pm to 6pm", "09:00", 0, "not a power"),
        ("20% from 3pm to 6pm", "09:00", 0, "write it like"),
    ],
)
def test_a_sentence_that_cannot_be_placed(text, start, at_s, message):
    with pytest.raises(InputError, match=message):
        from_sentence(text, day(start), BASELINE_KW, at_s)
