"""Times of day: a scenario's clock, targets that are placed by it, and plans that keep their hour."""

import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pytest

from safepulse import InputError, load_scenario
from safepulse.dispatch.wall_clock import plan_zero_unix_s
from safepulse.planning.prices import prices_for
from safepulse.planning.target import from_sentence, from_table, is_shorthand
from safepulse.scenario.clock import Clock
from safepulse.scenario.files import load_plan, to_toml, with_plan
from safepulse.scenario.model import Plan
from safepulse.tables.source import Source
from support.tools import ROOT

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


def hourly_mw(path, scenario, **options):
    """By the hour of the run, where it is not zero."""
    target = from_table(Source(file=path), BASELINE_KW, scenario=scenario, **options)
    means_mw = target.means_kw(HOUR_S * np.arange(49)) / 1000
    return {hour: round(mean_mw, 6) for hour, mean_mw in enumerate(means_mw.tolist()) if mean_mw}


def saved(folder, rows):
    (folder / "t.csv").write_text(rows.replace("|", "\n"))
    return folder / "t.csv"


@pytest.mark.parametrize(
    ("name", "expected_mw"),
    [
        ("clock", {3: 4, 4: 4, 5: 4, 6: -7, 7: -7, 8: -7}),
        ("dated", {3: 4, 4: 4, 5: 4, 6: -7, 7: -7, 8: -7}),
        ("hour-ending-clock", {6: -5, 7: -5, 8: -5}),
        ("zone-name", {12: -1, 13: -2, 14: -3}),
    ],
)
def test_sample_tables_are_placed_by_start(name, expected_mw):
    assert hourly_mw(ROOT / f"tests/cases/{name}-target.csv", day("07-15 10:00")) == expected_mw


@pytest.mark.parametrize(
    "rows",
    [
        "when,MW|3pm,-1|4 PM,-2|5:00 p.m.,0",
        "time,MW|17:00,0|16:00,-2|15:00,-1",
        "time,MW|00:00,0|15:00,-1|16:00,-2|17:00,0",
        "time,MW|noon,0|15:00:00,-1|16:00:00,-2",
        "time,%|15:00,-13.33333333|16:00,-26.66666667",
        "time,MW|07-15 15:00,-1|07-15 16:00,-2",
        "time,MW|2024-07-14 15:00,0|2024-07-15 15:00,-1|2024-07-15 16:00,-2",
        "Date,Time,MW|7/15/2025,3 PM,-1|7/15/2025,4 PM,-2",
        "HE,MW|16,-1|17,-2",
        "hour_ending,MW|1600,-1|1700,-2",
        "Hour,MW|HE16,-1|HE17,-2",
        "Hour Beginning,MW|15,-1|16,-2",
        "Date,HourEnding,MW|07/15/2025,16,-1|07/15/2025,17,-2|07/15/2025,24,0",
        "Date,Hour,MW|07/15/2025,16,-1|07/15/2025,17,-2|07/15/2025,24,0",
        "Interval Ending,MW|2025-07-15 15:30,-1|2025-07-15 16:00,-1|2025-07-15 17:00,-2",
        "time_h,MW|6,-1|7,-2",
        "time,MW|0:00:00,0|6:00:00,-1|7:00:00,-2",
        "elapsed,MW|06:00,-1|07:00,-2",
    ],
)
def test_spellings_of_one_target(tmp_path, rows):
    assert hourly_mw(saved(tmp_path, rows), day()) == {6: -1, 7: -2}


@pytest.mark.parametrize(
    ("rows", "start", "hours"),
    [
        ("time,MW|23:00,-1|01:00,0", "09:00", [14, 15]),
        ("time,MW|18:00,-1|07:00,0", "09:00", range(9, 22)),
        ("time,MW|06:00,-1|08:00,0", "09:00", [21, 22]),
        ("HE,MW|23,-1|24,-1|1,-1|5,-1", "09:00", [13, 14, 15, 19]),
        ("time,MW|2025-07-15 15:00,-1|2025-07-15 16:00,0", "09:00", [6]),
        ("time,MW|2026-01-01 01:00,-1|2026-01-01 02:00,0", "12-31 09:00", [16]),
        ("time,MW|2024-03-01 01:00,-1|2024-03-01 02:00,0", "02-28 09:00", [16]),
        ("time,MW|2025-07-15 15:00,-1|2025-07-15 16:00,0", None, [0]),
    ],
)
def test_tables_across_midnight_and_the_calendar(tmp_path, rows, start, hours):
    assert hourly_mw(saved(tmp_path, rows), day(start)) == dict.fromkeys(hours, -1)


@pytest.mark.parametrize(
    ("rows", "start", "message"),
    [
        ("time,MW|15:00,-1|16:00,0", None, "add a `start`"),
        ("time,MW|08:00,-1|10:00,0", "09:00", "covers 09:00 to 09:00 on day 2"),
        (
            "time,MW|2025-07-20 15:00,-1|2025-07-20 16:00,0",
            "07-15 09:00",
            "07-20 15:00 to 07-20 16:00 is not",
        ),
        ("time,MW|2025-07-15 15:00,-1|2025-07-15 16:00,0", "2024-07-15 09:00", "2025-07-15 16:00 is not"),
        ("time,MW|2024-02-29 15:00,-1|2024-02-29 16:00,0", "02-28 20:00", "no 29 February"),
    ],
)
def test_a_table_that_cannot_be_placed(tmp_path, rows, start, message):
    with pytest.raises(InputError, match=message):
        hourly_mw(saved(tmp_path, rows), day(start))


@pytest.mark.parametrize(
    "cell_at",
    [
        lambda hour: datetime(2025, 7, 15, hour),
        lambda hour: datetime(2025, 7, 15, hour).time(),
        lambda hour: timedelta(hours=hour - 9),
    ],
)
def test_a_workbooks_dates_times_and_durations(tmp_path, cell_at):
    book = openpyxl.Workbook()
    for row in (("time", "MW"), (cell_at(15), -1), (cell_at(16), -2)):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert hourly_mw(tmp_path / "t.xlsx", day()) == {6: -1, 7: -2}


def plan(start="07-15 09:00", **goal):
    commands = [{"at": at, "protocol": "cancel", "rested": "10h"} for at in ("6h", "9h")]
    goal = {"time_s": [6 * HOUR_S, 9 * HOUR_S], "change_kw": [-5, -5]} | goal
    return Plan.checked({"version": 2, "start": start, "goal": goal, "command": commands}, "plan")


@pytest.mark.parametrize(
    ("start", "duration", "hour"),
    [
        ("07-15 12:00", "9h", 3),
        ("08-01 06:00", "24h", 9),
        ("16:00", "2d", 23),
        ("07-14", "2d", 39),
        (None, "1d", 6),
    ],
)
def test_a_plan_keeps_its_time_of_day(tmp_path, start, duration, hour):
    (tmp_path / "p.toml").write_text(to_toml(plan()))
    played = with_plan(day(start, duration=duration), tmp_path / "p.toml")
    first = played.commands[0]
    assert first.at_s == played.goal.time_s[0] == first.rested_s - 4 * HOUR_S == hour * HOUR_S


def test_a_plan_that_does_not_fit_the_run(tmp_path):
    (tmp_path / "p.toml").write_text(to_toml(plan()))
    with pytest.raises(
        InputError, match=r"p\.toml: .* from 15:00 to 18:00, but the run covers 16:00 to 22:00"
    ):
        with_plan(day("16:00", duration="6h"), tmp_path / "p.toml")
    assert plan().moved(10 * HOUR_S).start == "07-14 23:00"
    with pytest.raises(InputError, match="1h before time 0"):
        plan().moved(-7 * HOUR_S)


def test_a_long_goal_is_written_on_few_lines(tmp_path):
    long = plan(time_s=list(range(200)), change_kw=[-1e-7 * n for n in range(200)], text='[\n 1,\n] "x"')
    (tmp_path / "p.toml").write_text(text := to_toml(long))
    assert load_plan(tmp_path / "p.toml") == long
    assert text.count("\n") < 100


@pytest.fixture
def in_new_york(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setenv("TZ", "EST5EDT,M3.2.0,M11.1.0")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("in_new_york")
@pytest.mark.parametrize(
    ("start", "now_utc", "first_command_utc"),
    [
        ("07-15 09:00", (8, 1, 12), (8, 1, 19)),
        ("09:00", (8, 1, 21), (8, 1, 19)),  # under way
        ("09:00", (8, 1, 23), (8, 2, 19)),
        ("2025-07-15 09:00", (8, 1, 12), (7, 15, 19)),
        ("23:00", (8, 1, 5), (8, 1, 9)),  # time 0 was last night
        ("23:00", (3, 9, 1), (3, 9, 9)),  # the clocks go forward on the way, and 05:00 stays 05:00
        (None, (8, 1, 12), (8, 1, 18)),
    ],
)
def test_when_a_plan_is_due(start, now_utc, first_command_utc):
    zero_s = plan_zero_unix_s(plan(start), datetime(2025, *now_utc, tzinfo=UTC).timestamp())
    assert datetime.fromtimestamp(zero_s, UTC) + timedelta(hours=6) == datetime(
        2025, *first_command_utc, tzinfo=UTC
    )


@pytest.mark.parametrize(
    ("eve", "date", "hours", "at_h"),
    [("03-09", "03-10", [0, 1, *range(3, 24)], 17), ("11-02", "11-03", [0, 1, *range(1, 24)], 19)],
)
def test_the_clock_changes_with_the_weathers(tmp_path, eve, date, hours, at_h):
    """The weather's temperature is its own hour, so it shows where a target has landed."""
    rows = [f"2024-{day} {h}:00,{h}" for day, own in ((eve, range(24)), (date, hours)) for h in own]
    (tmp_path / "w.csv").write_text("\n".join(["time,temp_c", *rows]))
    (tmp_path / "t.csv").write_text(f"time,kW\n2024-{date} 15:00,-1\n2024-{date} 18:00,0")
    (tmp_path / "p.csv").write_text("time,price\n00:00,1\n15:00,2\n18:00,1")
    run = day(f"{eve} 21:00", fleet=[{"devices": 1, "weather": tmp_path / "w.csv"}])
    assert run.ambient_c(0, np.array([at_h * HOUR_S])) == 15
    targets = [from_sentence(f"1 kW less from {at}15:00 to 18:00", run, 1.0) for at in ("", f"{date} ")]
    for target in *targets, from_table(Source(file=tmp_path / "t.csv"), 1.0, scenario=run):
        assert target.active_s == (at_h * HOUR_S, (at_h + 3) * HOUR_S)
    prices = prices_for(run, Source(file=tmp_path / "p.csv"))
    assert prices.means(HOUR_S * np.arange(at_h - 1, at_h + 2)).tolist() == [1, 2]
    assert run.spell_time(at_h * HOUR_S) == f"{date} 15:00"

    # A plan has no weather. It keeps the hour on the wall, and comes back to the same place in the run.
    command = {"at": f"{at_h}h", "protocol": "sp1", "direction": "down"}
    start = run.clock.even_start(run.start, at_h * HOUR_S)
    plan = Plan.model_validate({"version": 2, "start": start, "command": [command]})
    assert plan.clock.spell(at_h * HOUR_S) == f"{date} 15:00"
    (tmp_path / "plan.toml").write_text(to_toml(plan))
    assert with_plan(run, tmp_path / "plan.toml").commands[0].at_s == at_h * HOUR_S
