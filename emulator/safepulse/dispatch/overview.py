"""What the dispatcher's page shows. It is gathered on the dispatcher's thread, and only while a page asks."""

import threading
from datetime import datetime
from typing import Any

from safepulse.dispatch import listing
from safepulse.dispatch.chart import Chart
from safepulse.dispatch.dispatcher import Dispatcher
from safepulse.dispatch.ledger import Ledger
from safepulse.dispatch.monitoring import View, describe_status, troubles
from safepulse.dispatch.readings import Readings
from safepulse.dispatch.records import OUT

_WAIT_S = 2  # the service looks every second, unless it is drafting or has stalled


class Overview:
    def __init__(self, dispatcher: Dispatcher, readings: Readings | None, fleet: str) -> None:
        self._dispatcher, self._fleet = dispatcher, fleet
        self._chart, self._played = Chart(readings, dispatcher.speed), listing.Played()
        self._history, self._estimating = readings.history if readings else None, threading.Lock()
        self._gathered, self._is_wanted = threading.Condition(), True
        self._status: View = {}
        self._figures: dict[str, Any] = {}

    def look(self, status: View) -> None:
        self._status = status | {"is_running": True}
        if not self._is_wanted:
            return
        try:
            figures = self._gather()
        except Exception as error:  # the page is no reason to stop dispatching
            figures = {"failure": f"could not gather its figures: {error!r}"}
        with self._gathered:
            self._figures, self._is_wanted = figures, False
            self._gathered.notify_all()

    def read(self) -> dict[str, Any]:
        """For any thread. It waits for the next look."""
        with self._gathered:
            self._is_wanted = True
            self._gathered.wait(_WAIT_S)
        status, figures, now_unix_s = self._status, dict(self._figures), self._dispatcher.clock()
        if "runs" in figures:
            runs, prepare_s = figures.pop("runs"), figures.pop("prepare_s")
            with self._estimating:  # here, as it is too slow for the dispatcher's thread
                figures["past"] = listing.past(runs, self._history, figures["now_unix_s"], prepare_s)
        wrong = dict(troubles(status, now_unix_s, self._dispatcher.speed))
        wrong |= {"This page": figures["failure"]} if "failure" in figures else {}
        return figures | {
            "fleet": self._fleet,
            "speed": self._dispatcher.speed,
            "meter": status.get("meter"),
            "wanted_kw": status.get("wanted_kw"),
            "troubles": list(wrong.items()),
            "status": [row for row in describe_status(status, now_unix_s) if row[0] not in wrong],
        }

    def _gather(self) -> dict[str, Any]:
        dispatcher, journal, now_unix_s = self._dispatcher, self._dispatcher.journal, self._dispatcher.clock()
        # Only the frames that still matter: two days of regulation would take a second to read.
        since_unix_s = journal.first_start_unix_s(rested_after_unix_s=now_unix_s)
        ledger = Ledger(journal, journal.entries(*OUT, rested_after_unix_s=since_unix_s - 1), now_unix_s)
        held_share, resting_share = ledger.busy_shares()
        offset = datetime.fromtimestamp(now_unix_s).astimezone().utcoffset()
        return {
            "now_unix_s": now_unix_s,
            "utc_offset_s": offset.total_seconds() if offset else 0,
            "held_share": held_share,
            "resting_share": resting_share,
            "chart": self._chart.figures(dispatcher.current, ledger, dispatcher.promises.steps),
            "coming": listing.coming(dispatcher.promises, now_unix_s),
            "runs": self._played.runs(dispatcher.promises, ledger),
            "prepare_s": dispatcher.forecaster.prepare_s if dispatcher.forecaster else 0,
        }
