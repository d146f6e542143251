"""Short ways to describe and run a fleet."""

import subprocess
import sys

import safepulse
from safepulse.cli import app
from safepulse.results.metrics import interval_means

# The commands behind the columns of the reference curves
PAPER_COMMANDS = {
    "naive-off": {"protocol": "naive-switch", "direction": "down", "width": "10min"},
    "naive-on": {"protocol": "naive-switch", "direction": "up", "width": "10min"},
    "naive-shift": {"protocol": "naive-shift", "direction": "down", "shift_c": 0.4},
    "sp1-down": {"protocol": "sp1", "direction": "down"},
    "sp1-up": {"protocol": "sp1", "direction": "up"},
    "sp2-down": {"protocol": "sp2", "direction": "down", "shift_c": 0.4},
    "sp3-down": {"protocol": "sp3", "direction": "down", "width": "3min"},
    "sp3-up": {"protocol": "sp3", "direction": "up", "width": "3min"},
    "hybrid-down": {"protocol": "hybrid", "direction": "down", "shift_c": 0.9, "sp1_share": 0.36},
    "hybrid-up": {"protocol": "hybrid", "direction": "up", "shift_c": 0.9, "sp1_share": 0.3},
}
REAL_EQUIPMENT = {"min_off": "5min", "min_on": "2min", "sensor_step_c": 0.0625}


def command(name, at="0s", **keys):
    return {"at": at, **PAPER_COMMANDS[name], **keys}


def scenario(commands=(), devices=1000, duration="3h", top=None, **group):
    keys = {"duration": duration, "fleet": [{"devices": devices, **group}], "command": list(commands)}
    return safepulse.load_scenario(keys | (top or {}))


def run(*arguments, **keys):
    return safepulse.run(scenario(*arguments, **keys))


def minute_means(result, values=None):
    values = result.power_kw if values is None else values
    return interval_means(values, result.scenario.step_s, 0, result.scenario.duration_s)


def cli_here(*arguments):
    """In this process, which saves its start-up. Errors are raised."""
    app([*map(str, arguments)], standalone_mode=False)


def cli(*arguments, **options):
    words = [sys.executable, "-m", "safepulse", *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=200, **options)
