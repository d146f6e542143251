"""Follows the commands in docs/operate/openadr.md, on free ports."""

import json
import os
import re
import shlex
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from support.mosquitto import free_port
from support.tools import ROOT, wait_for


def documented_commands(version):
    text = (ROOT / "docs/operate/openadr.md").read_text().split("## Try it")[1].split("\n## ")[0]
    text = text.replace("1883", str(free_port())).replace("8080", str(free_port()))
    text = text.replace("safepulse ", f"{shlex.quote(sys.executable)} -m safepulse ")
    prepare, broker, live, *pairs = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    return prepare, broker, live, *(pairs[:2] if version == "2.0b" else pairs[2:])


@contextmanager
def terminal(command, log, stdin):
    """Yields a function that waits until the program has said something."""
    with log.open("w") as out:
        process = subprocess.Popen(shlex.split(command), cwd=log.parent, stdin=stdin, stdout=out, stderr=out)

    def said(pattern):
        assert process.poll() is None, log.read_text()
        return re.search(pattern, log.read_text())

    try:
        yield lambda pattern: wait_for(lambda: said(pattern), 300)
    finally:
        process.kill()
        process.wait()


@pytest.mark.release
@pytest.mark.parametrize("version", ["2.0b", "3.1"])
def test_an_event_is_shed_on_the_dashboard_and_its_cancellation_is_gentle(version, tmp_path):
    prepare, broker, live, dispatch, vtn = documented_commands(version)
    subprocess.run(["sh", "-ec", prepare], cwd=tmp_path, check=True)
    keyboard, keys = os.pipe()
    with ExitStack() as stack:
        stack.callback(os.close, keyboard), stack.callback(os.close, keys)

        def start(command, name):
            return stack.enter_context(terminal(command, tmp_path / f"{name}.log", keyboard))

        def fleet_minute():
            with urllib.request.urlopen(f"{page.rstrip('/')}/state") as reply:
                return json.load(reply)["now_s"] // 60

        def watch(minutes):
            until = fleet_minute() + minutes
            while fleet_minute() < until:
                time.sleep(0.2)
            return until

        start(broker, "broker")("mqtt://")
        page = start(live, "live")(r"Dashboard: (\S+)")[1]
        dispatcher_says, vtn_says = start(dispatch, "dispatch"), start(vtn, "vtn")
        assert dispatcher_says("(Accepted|Declined) event")[1] == "Accepted"
        accepted = fleet_minute()
        if version == "2.0b":
            vtn_says("is optIn")
        cancelled = watch(30)
        os.write(keys, b"\n")
        dispatcher_says("it was cancelled")
        assert dispatcher_says("Winding|Letting the holds run out")[0] == "Winding"
        watch(45)

    rows = np.genfromtxt(tmp_path / "out/live/power.csv", delimiter=",", names=True)
    minute = (rows["time_s"] // 60).astype(int)
    minutes_kw = np.bincount(minute, rows["power_kw"]) / np.bincount(minute)
    change = minutes_kw / minutes_kw[:accepted].mean() - 1
    shed, rebound = change[cancelled - 15 : cancelled].mean(), change[cancelled:].max()
    print(f"shed {shed:.3f}, rebound {rebound:.3f}")
    assert shed == pytest.approx(-0.10, abs=0.015)
    assert rebound <= 0.05
    assert change[-15:].mean() > -0.02
