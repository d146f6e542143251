"""A clock that stands still unless the test's own thread sleeps, so a busy machine changes nothing."""

import threading
import time


class OwnClock:
    """Stands in for `time.time` and `time.sleep`. Sockets' timeouts keep the real, monotonic clock."""

    def __init__(self, monkeypatch):
        self.unix_s = float(int(time.time()))
        self._thread, self._really_sleep = threading.current_thread(), time.sleep
        monkeypatch.setattr(time, "time", lambda: self.unix_s)
        monkeypatch.setattr(time, "time_ns", lambda: round(self.unix_s * 1e9))
        monkeypatch.setattr(time, "sleep", self._sleep)

    def _sleep(self, seconds):
        if threading.current_thread() is self._thread:
            self.unix_s += max(seconds, 1e-6)  # less would be lost in rounding
        else:
            self._really_sleep(seconds)
