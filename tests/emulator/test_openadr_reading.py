"""From the text of an OpenADR event to the steps that it asks for, with no server."""

import math

import pytest

from safepulse.dispatch.openadr import Account, events3
from safepulse.dispatch.requests import Interval, Request, parse_level_shares, steps_asked
from safepulse.scenario.goal import Step
from safepulse_device.errors import InputError
from support.openadr import NOON_S, event3, spans


def request(*intervals):
    return Request("a", "0", tuple(Interval(NOON_S + a, NOON_S + b, *rest) for a, b, *rest in intervals))


def test_levels_and_changes_make_steps_and_like_ones_are_joined():
    asked = request(
        (0, 600, "level", 1),
        (600, 1200, "level", 0),
        (1200, 1500, "change", -70),
        (1500, math.inf, "change", -70),
    )
    steps = steps_asked(asked, "a", parse_level_shares("1%, 2%, 3%"))
    assert steps == [
        Step(NOON_S, NOON_S + 600, "share", -0.01, "a"),
        Step(NOON_S + 1200, math.inf, "change", -70, "a"),
    ]


@pytest.mark.parametrize(
    ("asked", "reason"),
    [
        (request((0, 60, "level", 4)), "level 4"),
        (request((0, 60, "ceiling", 0)), "ceiling of 0"),
        (request((0, 60, "level", 1), (30, 90, "level", 2)), "overlap"),
        (Request("a", "0", problem="signal PRICE"), "PRICE"),
    ],
)
def test_what_cannot_be_a_target_says_why(asked, reason):
    with pytest.raises(InputError, match=reason):
        steps_asked(asked, "a")


@pytest.mark.parametrize("text", ["5,10,15", "5%,10%", "15%,10%,5%", "5%,10%,150%", "nan%,1%,2%"])
def test_bad_level_shares(text):
    with pytest.raises(InputError, match="three rising shares"):
        parse_level_shares(text)


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        (event3([1], start="0001-01-01", each="P9999Y"), [(77, math.inf, "level", 1)]),
        (event3([1], start="0001-01-01T00:00:00+01:00"), [(77, 3677, "level", 1)]),
        (event3([1], start="2030-07-01 12:00:00.000"), [(0, 3600, "level", 1)]),
        (event3([1], start="2030-07-01T14:00:00+02:00"), [(0, 3600, "level", 1)]),
        (event3([1], ([2], {"duration": "PT2H"})), [(0, 3600, "level", 1), (3600, 10_800, "level", 2)]),
        (
            event3(([1], {"start": "0001-01-01"}), ([2], {"start": "0001-01-01"})),
            [(0, 3600, "level", 1), (3600, 7200, "level", 2)],
        ),
        (event3([1, 3]), [(0, 1800, "level", 1), (1800, 3600, "level", 3)]),
        (event3([1], [2], duration="PT30M"), [(0, 1800, "level", 1)]),
        (event3([1], duration="P9999Y"), [(0, math.inf, "level", 1)]),
        (
            event3([1], [2], duration="PT2H30M"),
            [(0, 3600, "level", 1), (3600, 7200, "level", 2), (7200, 9000, "level", 1)],
        ),
        (event3([-1.5], name="DISPATCH_SETPOINT_RELATIVE", units="MW"), [(0, 3600, "change", -1500)]),
        (event3([-0.25], name="CONTROL_SETPOINT", units="KW"), [(0, 3600, "change", -0.25)]),
        (event3([5000], name="IMPORT_CAPACITY_LIMIT", units="W"), [(0, 3600, "ceiling", 5)]),
    ],
)
def test_the_ways_of_real_3_1_events(event, expected):
    assert spans(events3.read_event(event, NOON_S + 77, NOON_S)) == expected


def test_a_daily_pattern_for_ever_is_spelled_out_around_today():
    found = events3.read_event(event3([0], [2], each="PT12H", duration="P9999Y"), 0, NOON_S + 400 * 86_400)
    assert (400.5 * 86_400, 401 * 86_400, "level", 2) in spans(found)


def test_a_repeat_that_ends_is_spelled_out_whole_and_keeps_its_priority():
    found = events3.read_event(event3([0], [2], each="PT12H", duration="P10D", priority=0), 0, NOON_S)
    assert (len(steps_asked(found, "a")), found.priority) == (10, 0)


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (event3([0.17], name="GHG"), "signal GHG"),
        (event3([1], name="A\nB"), "signal A?B"),
        (event3([1], name="CONTROL_SETPOINT", units="KWH"), "in KWH"),
        (event3([1], name="DISPATCH_SETPOINT"), "units of DISPATCH_SETPOINT"),
        (event3(["high"]), "'high'"),
        (event3([math.nan]), "'nan'"),
        (event3([1], start="noon"), "'noon'"),
        (event3([1], start=None), "no start"),
        (event3([1], each="-PT1H"), "'-PT1H'"),
        (event3([1, 2], each="PT1S", duration="P9999Y"), "too fast"),
        (event3(intervals=7), "not laid out"),
        (event3(intervals=[{}]), "no 'payloads'"),
    ],
)
def test_3_1_events_are_declined_by_name(event, reason):
    assert reason in events3.read_event(event, NOON_S, NOON_S).problem


def dear_hours(*intervals, **account):
    request = events3.read_event(event3(*intervals, name="PRICE"), NOON_S, NOON_S, account=Account(**account))
    return {(step.from_s - NOON_S) / 3600: step.value for step in steps_asked(request, "a")}, request.warning


def test_only_a_price_well_above_the_usual_one_pays_for_an_eased_band():
    assert dear_hours([1], [1.02], [1]) == dear_hours([0], [0.0], usual_price=1) == ({}, "")
    (after_a_cheap_hour,) = dear_hours([0.5], *[[1]] * 23)[0].values()
    assert 0 < after_a_cheap_hour < 1 < dear_hours([1], [3], [3], [3], [1])[0][1]
    long_and_short = dear_hours(([1], {"duration": "PT20H"}), [3])[0]
    assert long_and_short == pytest.approx(dear_hours(*[[1]] * 20, [3])[0])


def test_one_price_is_compared_with_the_usual_one_or_else_moves_nothing():
    steps, warning = dear_hours([0.5])
    assert not steps and "--usual-price" in warning
    assert dear_hours([0.13], usual_price=0.1) == ({0: pytest.approx(1)}, "")
    assert dear_hours([0.05], usual_price=0.1) == ({}, "")
