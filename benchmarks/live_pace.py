"""A live fleet of 100,000 with its page open in Chromium: python benchmarks/live_pace.py [SCREENSHOT]"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil
from playwright.sync_api import Page, sync_playwright

WEEK_S = 7 * 86_400


@contextmanager
def live(page: Page, speed: float) -> Iterator[psutil.Popen]:
    with tempfile.TemporaryDirectory() as out:
        words = [
            sys.executable,
            "-m",
            "safepulse",
            "live",
            "--devices",
            "100000",
            "--speed",
            str(speed),
            "--out",
            out,
        ]
        with psutil.Popen(words, stdout=subprocess.PIPE, text=True) as process:
            try:
                page.goto(
                    next(
                        found[1] for line in process.stdout if (found := re.match(r"Dashboard: (\S+)", line))
                    )
                )
                yield process
            finally:
                process.terminate()
                process.communicate()


def state(page: Page) -> dict[str, Any]:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(page.url + "state") as reply:
        return json.load(reply)


if __name__ == "__main__":
    with sync_playwright() as tool:
        browser = tool.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        with live(page, 60) as process:
            from_s, started_s, lagged = state(page)["now_s"], time.monotonic(), False
            process.cpu_percent()
            for second in range(30):
                time.sleep(1)
                lagged |= state(page)["is_lagging"]
                if second == 8:
                    page.get_by_role("button").click()
            pace = (state(page)["now_s"] - from_s) / (time.monotonic() - started_s)
            print(f"ran at {pace:.0f}×, lagged: {lagged}, {process.cpu_percent():.0f}% of one core")
            if sys.argv[1:]:
                page.screenshot(path=sys.argv[1])
        with live(page, 20_000) as process:
            megabytes = {}
            while (now_s := state(page)["now_s"]) < WEEK_S:
                megabytes[1 + now_s // 86_400] = round(process.memory_info().rss / 1e6)
                time.sleep(0.5)
            print("MB at the end of each day:", megabytes)
