"""How soon an idle dispatcher answers an event that starts now: python benchmarks/first_frame.py"""

import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import safepulse
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.events import FollowEvents
from safepulse.dispatch.forecaster import Forecaster
from safepulse.dispatch.journal import Journal
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.requests import LEVEL_SHARES, Interval, Request
from safepulse.dispatch.wall_clock import ModelClock
from safepulse.planning.request import WishTexts
from safepulse.scenario.model import Scenario

GROUP = {"preset": "air-conditioner", "house": "two-node", "devices": 100_000, "ambient_c": 35}
MODELS = {
    "steady": safepulse.load_scenario({"duration": "4h", "fleet": [GROUP]}),
    "hot-day": safepulse.example("hot-day"),
}
AFTERNOON_S = 6 * 3600  # into the model's day


def wait_s(forecaster: Forecaster, level: int, hours: float, folder: Path) -> float:
    sent_s: list[float] = []
    with Journal(folder / f"{level}.journal") as journal:
        readings = Readings() if forecaster.is_steered else None
        dispatcher = Dispatcher(journal, lambda *_: sent_s.append(time.time()), time.time, readings=readings)
        seen_s = time.time()
        news = [[Request("a", "0", (Interval(seen_s, seen_s + 3600 * hours, "level", level),))]]
        server = SimpleNamespace(news=lambda: [news.pop() for _ in news[:]], answer=lambda *_: None)
        duty = FollowEvents(dispatcher, forecaster, server, LEVEL_SHARES)
        while not sent_s and time.time() < seen_s + 60:
            duty.step()
            dispatcher.tick()
    return (sent_s or [float("inf")])[0] - seen_s


def row(name: str, model: Scenario, is_steered: bool) -> str:
    clock = ModelClock(model, 1, time.time() - AFTERNOON_S, is_pinned=True)
    with (
        Forecaster(clock, WishTexts(), None, is_steered) as forecaster,
        tempfile.TemporaryDirectory() as folder,
    ):
        began_s, waits_s = time.time(), []
        while not forecaster.window(time.time(), time.time() + 3 * 3600):
            time.sleep(0.1)
        ready_s = time.time() - began_s
        for level, hours in ((1, 1), (2, 2), (3, 3)):
            waits_s.append(wait_s(forecaster, level, hours, Path(folder)))
            forecaster.__exit__()  # its trial of that draft would slow the next
    waits = f"{min(waits_s):.1f} to {max(waits_s):.1f} s"
    return f"| {name} | {'yes' if is_steered else 'no'} | {ready_s:.0f} s | {waits} |"


if __name__ == "__main__":
    print("| model | steered | until ready | first frame |\n|---|---|---|---|")
    for label, scenario in MODELS.items():
        for steered in (False, True):
            print(row(label, scenario, steered), flush=True)
