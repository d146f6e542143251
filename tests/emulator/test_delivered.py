"""`delivered`, on meters as they come, and the dispatcher's history."""

import json
from dataclasses import replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import safepulse
from safepulse.dispatch import history
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.meter import Channel
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.records import Aim, Play
from safepulse.estimation.delivery import estimate_delivery
from safepulse.estimation.metered import Metered
from safepulse.scenario.goal import Step
from safepulse.tables.dates import DAY_S, day_s
from support.deliveries import emulated_fleet, feeder, formula_fleet, score
from support.fleets import cli_here

ZONE = ZoneInfo("America/New_York")
EVENT = "2025-11-05 15:00 to 18:00"  # a Wednesday, three days after the clocks went back


def readings(step_min=60, days=17, last=date(2025, 11, 5), event_days=()):
    """(moment, kW). Events take 100 kW from 15:00 to 18:00, and give 30 kW back until 21:00."""
    rng = np.random.default_rng(1)
    end_unix_s = int(datetime(last.year, last.month, last.day, tzinfo=ZONE).timestamp()) + DAY_S
    for unix_s in range(end_unix_s - days * DAY_S, end_unix_s, 60 * step_min):
        at = datetime.fromtimestamp(unix_s, ZONE)
        power_kw = 1000 + 20 * at.hour - 200 * (at.weekday() >= 5 and at.hour >= 15) + rng.normal(0, 2)
        yield at, power_kw + (at.date() in (last, *event_days)) * {5: -100, 6: 30}.get(at.hour // 3, 0)


def table(rows, heading="time", later=timedelta(0), spelled="%Y-%m-%d %H:%M"):
    rows = list(rows)
    times = [datetime.fromtimestamp(at.timestamp() + later.total_seconds(), ZONE) for at, _ in rows]
    return {heading: [f"{at:{spelled}}" for at in times], "power_kw": [power_kw for _, power_kw in rows]}


def assert_is_right(found):
    assert found.delivered_kw.value == pytest.approx(100, abs=5)
    assert found.rebound_kw.value == pytest.approx(30, abs=5)
    assert 0 < found.delivered_kw.high - found.delivered_kw.low < 20


def assert_is_honest_and_better(feeders):
    found = score((each.estimate(), each.truth_kw) for each in feeders)
    assert found.count == 40
    assert found.held >= 34
    assert found.reach_kw < found.truth_kw / 2  # any range holds the truth if it is wide enough
    assert np.abs(found.ours_kw).mean() < np.abs(found.rule_kw).mean()


def test_over_forty_events_the_range_holds_and_the_error_is_below_ten_in_tens():
    assert_is_honest_and_better(feeder(seed, formula_fleet) for seed in range(40))


@pytest.mark.release
def test_the_same_on_emulated_homes(tmp_path):
    assert_is_honest_and_better(feeder(seed, emulated_fleet(tmp_path, 50)) for seed in range(40))


@pytest.mark.parametrize(
    ("step_min", "form", "keys"),
    [
        (15, {}, {}),
        (60, {"spelled": "%Y-%m-%dT%H:%M%z"}, {}),
        (60, {"heading": "interval ending", "later": timedelta(hours=1)}, {}),
        (60, {"heading": "interval ending", "later": timedelta(hours=1)}, {"stamps_end": True}),
        (60, {"later": timedelta(hours=1)}, {"stamps_end": True}),
    ],
)
def test_meters_of_any_form_across_a_change_of_the_clocks(step_min, form, keys):
    found = safepulse.delivered(table(readings(step_min), **form), EVENT, **keys)
    assert_is_right(found)
    assert found.ten_in_ten_kw == pytest.approx(100, abs=5)


def test_a_weekend_after_the_clocks_went_forward():
    meter = table(readings(days=22, last=date(2025, 3, 15)))
    assert_is_right(safepulse.delivered(meter, "2025-03-15 15:00 to 18:00"))


def test_other_events_days_and_gaps_are_left_out():
    busy = [date(2025, 11, 4), date(2025, 10, 30)]
    rows = [each for each in readings(15, event_days=busy) if each[0].day not in (27, 28)]
    del rows[-32]  # 16:00 on the event's day
    found = safepulse.delivered(
        table(rows), EVENT, other_events=["2025-11-04 15:00 to 18:00", busy[1], EVENT]
    )
    assert_is_right(found)
    assert not {day.day for day in found.days} & {4, 30, 27, 28, 5}
    assert "shows 92% of the event" in found.notes[-1]
    assert safepulse.delivered(table(rows), EVENT).ten_in_ten_kw < 85


def test_rows_that_straddle_the_events_ends_are_left_out():
    found = safepulse.delivered(table(readings()), "2025-11-05 14:30 to 18:00")
    assert_is_right(found)
    assert "only 2025-11-05 15:00 to" in found.notes[-1]


@pytest.mark.parametrize(("morning", "scale"), [(1.1, 1.1), (1.5, 1.2)])
def test_ten_in_ten_takes_ten_weekdays_and_scales_them_by_a_fifth_at_most(morning, scale):
    power_kw = np.full((23, 24), 100.0)  # from a Monday to a Tuesday
    power_kw[:8], power_kw[5::7], power_kw[6::7] = 70, 40, 40
    power_kw[-1, 11:14] *= morning
    clock_s = day_s(2025, 6, 2) + 3600.0 * np.arange(power_kw.size)
    found = estimate_delivery(Metered(clock_s, 3600, power_kw.ravel()), (clock_s[-9], clock_s[-6]))
    assert found.ten_in_ten_kw == pytest.approx(100 * scale - 100)


def test_one_metering_fault_spoils_neither_the_estimate_nor_its_range():
    rows = list(readings(days=30))
    rows[-32] = (rows[-32][0], 90_000)
    assert_is_right(safepulse.delivered(table(rows), EVENT))


@pytest.mark.parametrize(
    ("days", "event", "keys", "words"),
    [
        (5, EVENT, {}, "too few days: the baseline needs 7 .* has 4"),
        (
            12,
            "2025-11-02 15:00 to 18:00",
            {"other_events": ["2025-11-01", "2025-10-26"]},
            "days of a weekend",
        ),
        (9, "2025-11-06 15:00 to 18:00", {}, "readings for 0% of the event.* to 2025-11-05 23:00"),
        (9, "2025-11-05 15:10 to 15:50", {}, "no whole row"),
        (9, "15:00 to 18:00", {}, "write it like"),
        (9, "2025-11-31 15:00 to 18:00", {}, "calendar has no"),
        (9, EVENT, {"after": "2d"}, "`after`: must be"),
        (
            9,
            EVENT,
            {"weather": {"time": ["2025-10-01 00:00", "2025-12-01 00:00"], "temp_c": [9, 3]}},
            "no temp",
        ),
    ],
)
def test_what_cannot_be_shown_is_refused(days, event, keys, words):
    with pytest.raises(safepulse.InputError, match=words):
        safepulse.delivered(table(readings(days=days)), event, **keys)


def test_the_command_uses_the_weather_and_spares_its_input(tmp_path):
    made, out = feeder(1, formula_fleet, 20), tmp_path / "out"
    made.write(meter := tmp_path / "baseline.csv")
    others = [f"--other-event={date.fromordinal(int(from_s // DAY_S))}" for from_s, _ in made.events]
    words = ("delivered", meter, "--event", made.event_text, "--weather", meter, *others, "--no-report")
    cli_here(*words, "--out", out)
    value_kw = json.loads((out / "summary.json").read_text())["delivered_kw"]["value"]
    misses_kw = [abs(value_kw - made.estimate(each).delivered_kw.value) for each in (True, False)]
    assert misses_kw[0] < misses_kw[1] / 3
    with pytest.raises(safepulse.InputError, match="is an input"):
        cli_here(*words, "--out", tmp_path)


def test_the_history_shows_what_events_delivered_here_and_in_the_command(tmp_path):
    kept = history.History(path := tmp_path / "meter.csv", zone=ZONE)
    for at, power_kw in readings(5, 12, event_days=[date(2025, 11, 3)]):
        kept.keep(at.timestamp(), power_kw - 9)
        kept.keep(at.timestamp() + 200, power_kw + 9)
    with path.open("a") as file:
        file.write("2025-11-05T23:55-05:00,1")  # cut short
    restarted = history.History(path, zone=ZONE)
    assert restarted.rows() == kept.rows()
    begins_unix_s = [datetime(2025, 11, day, 15, tzinfo=ZONE).timestamp() for day in (3, 5, 6)]
    proofs = history.delivered(restarted, [("event", at_s, at_s + 3 * 3600) for at_s in begins_unix_s])
    for proof in proofs[:2]:
        assert_is_right(proof.delivery)
    assert "does not reach" in proofs[2].reason
    found = safepulse.delivered(path, EVENT, other_events="2025-11-03 15:00 to 18:00")
    assert found.delivered_kw.value == pytest.approx(proofs[1].delivery.delivered_kw.value)


def test_the_history_marks_events_and_their_days_are_left_out_unasked(tmp_path):
    days = [date(2025, 10, 30), date(2025, 11, 3), date(2025, 11, 5)]
    meter = Readings()
    meter.history = history.History(path := tmp_path / "meter.csv", zone=ZONE)
    begins_unix_s = [datetime(2025, day.month, day.day, 15, tzinfo=ZONE).timestamp() for day in days]
    steps = tuple(Step(at_s, at_s + 3 * 3600, "change", -100) for at_s in begins_unix_s)
    (journal := Journal()).save(play=Play("", steps[0].from_s, aim=Aim(steps, is_drafted=True)))
    at = datetime.now(ZONE)
    dispatcher = Dispatcher(journal, None, lambda: at.timestamp(), readings=meter)
    for at, power_kw in readings(5, 14, event_days=days):
        meter.history.keep(at.timestamp(), power_kw)
        dispatcher.tick()
    found = safepulse.delivered(path, EVENT)
    assert_is_right(found.found)
    assert not set(days) & set(found.days) and "left out: 2" in found.notes[-1]
    # As on the page, once the journal has forgotten the others
    (proof,) = history.delivered(history.History(path, zone=ZONE), [("a", steps[2].from_s, steps[2].until_s)])
    assert proof.delivery.days == found.days


def test_readings_feed_a_history_that_no_other_meter_or_speed_spoils(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_KEPT", 3)
    path, channel = tmp_path / "j.meter", Channel("meter", "feeder/7")
    for minute in range(26):  # a restart at each
        Readings(path, channel).keep(1_800_000_000 + 60 * minute, minute)
    assert [kw for _, kw in Readings(path, channel).history.rows().values()] == [12, 17, 22]
    before = (tmp_path / "j.meter.csv").read_text()
    for other in (Readings(path, channel, 60), Readings(path, replace(channel, scale=1000))):
        other.keep(1_800_009_000, 1)
        other.keep(1_800_009_300, 1)
    assert [each.read_text() for each in tmp_path.glob("j.meter.until-*.csv")] == [before]
