"""The dispatcher's page: what it lists, what it draws, and that it only reads."""

import json
import math
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from safepulse.dispatch import listing
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.duties import Duty
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.overview import Overview
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.records import Aim, Commitment, Play
from safepulse.dispatch.requests import Interval, Request
from safepulse.dispatch.service import Service
from safepulse.live.dispatcher_page import dispatcher_page
from safepulse.scenario.command import Command
from safepulse.scenario.goal import Step
from safepulse_broker.embedded import embedded_broker
from safepulse_broker.keys import create_key_folder
from safepulse_device.errors import InputError
from support.browser import browser_tab
from support.dispatching import NOON, World, event
from support.tools import get

HOUR_S, DAY_S = 3600, 86_400
HOSTILE = (
    "<img src=x onerror=\"document.title='run'\"></td><script>document.title='run'</script>&amp;" + "W" * 80
)


@contextmanager
def looking(service):
    """As `Service.run` does, but with the fleet's clock stopped."""
    stop = threading.Event()

    def look():
        while not stop.wait(0.02):
            service.look()

    service.look()
    thread = threading.Thread(target=look)
    thread.start()
    try:
        yield service.overview.read
    finally:
        stop.set()
        thread.join()


def idle(readings=None):
    dispatcher = Dispatcher(Journal(), None, lambda: NOON, readings=readings)
    service = Service(dispatcher, Duty())
    service.overview = Overview(dispatcher, readings, "default")
    return dispatcher, service


def played(dispatcher, *steps):
    dispatcher.journal.save(play=Play("", steps[0].from_s, aim=Aim(steps, is_drafted=True)))


def ordinary_days(readings, level_kw, until_unix_s, change_kw=lambda _: 0):
    chance = np.random.default_rng(1)
    for at_unix_s in np.arange(NOON - 16 * DAY_S, until_unix_s, 300).tolist():
        readings.history.keep(at_unix_s, level_kw + change_kw(at_unix_s) + chance.normal(0, level_kw / 200))


def test_events_are_listed_with_their_answers():
    dispatcher, _ = idle()

    def asked(name, from_h, until_h, kind="level", value=2, is_promised=False, request=(), **keys):
        span = NOON + from_h * HOUR_S, NOON + until_h * HOUR_S
        request = Request(name, "1", (Interval(*span, kind, value),), **dict(request))
        promised = (Step(*span, "share", -0.1, name),) * is_promised
        return Commitment(name, name, promised=promised, request=request, **{"answered_revision": "1"} | keys)

    dispatcher.promises.keep(
        asked("over", -3, -2, is_promised=True),
        asked("later", 2, 3, "change", -2500, is_promised=True),
        asked("now", -1, 1, is_promised=True, priority=1),
        asked("outranked", -0.5, 1, "ceiling", 900, is_promised=True, priority=2),
        asked("refused", 4, math.inf, "new kind", 7, refusal="too deep"),
        asked("dropped", 5, 6, request={"is_cancelled": True}),
        asked("warmer", 7, 8, "offset", -1.5, is_promised=True),
        asked("flat", 8, 9, "price", 0.2, request={"warning": "one price"}),
        asked("far", 1e12, 2e12, answered_revision=None),
        Commitment(
            "x",
            "x",
            request=Request("unread", "1"),
            answered_revision="1",
            refusal="no times",
            reckoned_unix_s=NOON,
        ),
    )
    rows = listing.coming(dispatcher.promises, NOON)
    assert [(name, what, answer) for name, _, what, answer in rows] == [
        ("now", "level 2", "Under way"),
        ("outranked", "at most 900.00 kW", "Accepted; now comes first now"),
        ("later", "2.50 MW less", "Accepted"),
        ("refused", "new kind 7", "Declined: too deep."),
        ("dropped", "level 2", "Cancelled"),
        ("warmer", "set points moved 1.5 °C for less load", "Accepted"),
        ("flat", "price 0.2", "Accepted; nothing left to do. Warning: one price."),
        ("far", "level 2", "Being planned"),
        ("unread", "", "Declined: no times."),
    ]
    assert rows[3][1].endswith("until told")


def test_a_cohort_is_held_and_then_rests():
    dispatcher, service = idle()
    for cohort, start_s in (([0, 0.25], -60), ([0.25, 0.75], -2 * HOUR_S), ([0.75, 1], 60)):
        keys = {"protocol": "sp2", "direction": "down", "shift_c": 1, "hold": "1h", "cohort": cohort}
        dispatcher.journal.add_single(Command.model_validate({"at": "0s", **keys}), NOON + start_s, NOON, 1)
    # This hold would still be on, but for a cancel that is itself long past.
    for start_h, more in ((-5, keys | {"hold": "6h"}), (-4, {"protocol": "cancel", "cohort": cohort})):
        command = Command.model_validate({"at": "0s", **more})
        dispatcher.journal.add_single(command, NOON + start_h * HOUR_S, NOON + start_h * HOUR_S, 1)
    with looking(service) as read:
        assert [read()[key] for key in ("held_share", "resting_share")] == [0.25, 0.5]
        dispatcher.clock = lambda: NOON + DAY_S
        assert [read()[key] for key in ("held_share", "resting_share")] == [0, 0]


def test_each_day_of_a_past_event_has_an_estimate_or_the_reason_for_none():
    dispatcher, service = idle(readings := Readings())
    days = [Step(NOON - n * DAY_S, NOON - n * DAY_S + HOUR_S, "change", -100, "daily") for n in (3, 2, 1)]
    played(dispatcher, *days)
    played(dispatcher, days[1])  # this play took over, and was then cancelled
    played(dispatcher, Step(NOON - 60, NOON + 60, "share", -0.1, "under way"))
    with looking(service) as read:
        assert [row[3] for row in read()["past"]] == ["No estimate: the meter has no history yet."] * 2
        ordinary_days(readings, 1000, NOON, lambda at: -80 * (days[1].from_s <= at < days[1].until_s))
        newer, older = read()["past"]
    assert (newer[0], newer[2]) == ("daily", "100.00 kW less")
    assert [float(row[3].split()[0]) for row in (newer, older)] == pytest.approx([80, 0], abs=6)
    assert " kW less (90% range: " in newer[3]


def test_a_ceiling_is_drawn_and_a_price_is_only_shaded(tmp_path):
    world = World(tmp_path)
    world.post(event("cap", 0, 20, 35_000, "IMPORT_CAPACITY_LIMIT"), event("dear", 20, 10, [3, 1], "PRICE"))
    world.tick()
    world.service.overview = Overview(world.dispatcher, None, "default")
    with looking(world.service) as read:
        chart = read()["chart"]
    world.kill()
    assert chart["promised_unix_s"] == [[NOON, NOON + 1200], [NOON + 1200, NOON + 1800]]
    assert [kw for kw in chart["ceiling_kw"] if kw] == [35_000] * 20 and not any(chart["target_kw"])


def test_figures_are_gathered_only_on_request_and_never_stop_the_service(monkeypatch):
    _, service = idle()
    calls = []
    monkeypatch.setattr(listing, "coming", lambda *_: calls.append(1) or 1 / 0)
    service.look()
    service.look()
    assert len(calls) == 1
    with looking(service) as read:
        assert "ZeroDivisionError" in dict(read()["troubles"])["This page"]
    assert len(calls) == 2


def test_a_stalled_loop_is_trouble(monkeypatch):
    monkeypatch.setattr("safepulse.dispatch.overview._WAIT_S", 0)
    dispatcher, service = idle()
    service.look()
    assert service.overview.read()["troubles"] == []
    assert "chart" not in service.view  # which is what the status file holds
    dispatcher.clock = lambda: NOON + 120
    assert service.overview.read()["troubles"] == [("Dispatcher", "stalled; its loop last ran 2min ago")]


def test_the_page_only_reads_and_only_by_its_own_name():
    with dispatcher_page(0, lambda: {"status": []}) as page:
        assert get(page + "state") == (200, '{"status": []}')
        assert get(page + "state", headers={"Host": "other.invalid"})[0] == 403
        assert get(page + "send", method="POST")[0] == 501
        with pytest.raises(InputError, match="--page-port: cannot listen"):
            dispatcher_page(int(page.rstrip("/").rpartition(":")[2]), dict)


@pytest.mark.release
@pytest.mark.wall_clock
def test_the_command_serves_the_page(tmp_path):
    create_key_folder(tmp_path / "keys")
    pulse = 'at = "{}"\nprotocol = "sp3"\ndirection = "down"\nwidth = "3min"\ncohort = {}\n'
    commands = pulse.format("0s", [0, 0.25]), pulse.format("1h", [0.25, 1])
    (tmp_path / "plan.toml").write_text("".join(f"[[command]]\n{each}" for each in commands))
    with embedded_broker() as url:
        words = ["dispatch", "--plan", "plan.toml", "--key", "keys", "--broker", url, "--page-port", "0"]
        with subprocess.Popen(
            [sys.executable, "-m", "safepulse", *words], cwd=tmp_path, stdout=subprocess.PIPE, text=True
        ) as process:
            try:
                page = next(line for line in process.stdout if " Page: " in line).split()[-1]
                until_s = time.monotonic() + 30
                while not (state := json.loads(get(page + "state")[1]))["held_share"]:
                    assert time.monotonic() < until_s
            finally:
                process.kill()
    assert (state["held_share"], state["troubles"]) == (0.25, [])
    assert [(row[0], row[3]) for row in state["coming"]] == [("plan.toml", "Under way")]


@pytest.mark.release
@pytest.mark.xdist_group("events")
def test_in_a_browser_at_both_widths_a_servers_text_stays_text(tmp_path):
    world, readings, other_kw = World(tmp_path), Readings(), 15_000
    world.post(event("first " + HOSTILE, 20, 40), event(HOSTILE, 80, 40, 1))
    world.post(event("odd", 400, 60, signal=HOSTILE))
    world.run(1)
    ordinary_days(readings, float(world.fleet.baseline_kw.mean()) + other_kw, NOON)
    for _ in range(100):
        world.tick()
        readings.keep(world.now - 30, float((1 + world.shares[-1]) * world.fleet.baseline_kw[-1]) + other_kw)
    feed = SimpleNamespace(newest=readings.between(NOON, world.now)[-1], readings=100, ignored=0)
    service = Service(world.dispatcher, world.duty, feed)
    world.trouble, service.overview = HOSTILE, Overview(world.dispatcher, readings, "default")
    fleet_kw = float(world.fleet.baseline_kw.mean())

    with looking(service) as read, dispatcher_page(0, read) as page, browser_tab(page) as tab:
        errors = []
        tab.on("pageerror", lambda error: errors.append(error))
        for width in (1280, 360):
            tab.set_viewport_size({"width": width, "height": 800})
            tab.reload()
            tab.locator("#power-plot .legend").wait_for()
            tab.screenshot(path=tmp_path / f"{width}.png", full_page=True)
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
            under_way, declined = (
                row.locator("td").all_inner_texts() for row in tab.locator("#coming tr").all()
            )
            assert (under_way[0], under_way[3]) == (HOSTILE, "Under way")
            assert declined[3].startswith("Declined") and "<img src=x" in declined[3]
            assert tab.locator("#troubles td").all_inner_texts() == ["OpenADR", HOSTILE]
            assert tab.locator("main img, main script").count() == 0
        name, _, asked, proof = tab.locator("#past td").all_inner_texts()
        assert (name, asked) == ("first " + HOSTILE, "10% less")
        value, unit = proof.split()[:2]
        shed_kw = world.shed(20, 60) / 100 * fleet_kw
        assert float(value) * {"kW": 1, "MW": 1000}[unit] == pytest.approx(shed_kw, rel=0.2)
        lines = {
            each["name"]: each["y"] for each in tab.evaluate("document.getElementById('power-plot').data")
        }
        gaps_mw = [m - t for m, t in zip(lines["meter"], lines["target"], strict=True) if m and t]
        assert len(gaps_mw) > 55 and abs(1000 * np.mean(gaps_mw)) < 0.015 * fleet_kw
        assert tab.locator("#meter").inner_text() == f"{feed.newest[1] / 1000:.1f} MW"
        assert tab.locator("#held").inner_text() != "0%"
        assert (tab.title(), errors) == ("safepulse dispatch", [])
    world.kill()
