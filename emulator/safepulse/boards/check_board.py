"""Judges a board's firmware, settings, last reset, sensor and heaps, and puts all the lines in order."""

from safepulse.boards.check_model import SEND_REPORT, Line, Seen, Verdict, failed, passed, untried
from safepulse.boards.check_network import NETWORK_NAMES, judge_network
from safepulse_device.memory import SHORTAGE

_SENSOR_WAIT_S = 12  # six conversions
_LEAST_PYTHON_BYTES = 6_144  # the garbage of one busy pass
_LEAST_SYSTEM_BYTES = 8_000  # a handshake dips up to 7 KB below what the board can see
_WATCHDOG = 3
_RESETS = {  # by `machine.reset_cause()`
    1: "Power-on, the reset button, or opening the port.",
    2: "By software, as after a flash. A panic looks the same.",
    4: "Waking from deep sleep.",
    5: "A soft reset, as by Ctrl-D.",
}
_FREE_MEMORY = "Remove any boot.py of your own, use the stock MicroPython image, and reset the board."


def judge(seen: Seen) -> list[Line]:
    """A failure is blamed on its root cause alone. What follows from it is not tried."""
    heaps = [_python_heap(seen), _system_heap(seen)]
    first = [_firmware(seen), _settings(seen), _reset(seen)]
    if seen.status and seen.facts and not (seen.trouble or seen.has_restarted):
        return [*first, _sensor(seen), *judge_network(seen), *heaps]
    return [*first, *(untried(name, _lacking(seen)) for name in ("sensor", *NETWORK_NAMES)), *heaps]


def _lacking(seen: Seen) -> str:
    if seen.has_memory_error:
        return "more memory"
    if seen.is_old:
        return "newer firmware"
    return "good settings" if seen.hello and not seen.settings else "running firmware"


def _firmware(seen: Seen) -> Line:
    name, version = "firmware", seen.hello.get("firmware")
    if seen.is_old:
        return failed(name, f"Version {version} is too old to check.", "Run `safepulse flash --upgrade`.")
    if not seen.hello or seen.trouble:
        return _not_running(name, seen)
    if seen.was_at_prompt:
        text = "It was stopped at MicroPython's prompt. The check has started it again."
        return failed(name, text, "Ctrl-C or an unfinished flash does that. If neither did, send the report.")
    exception = seen.network.get("last_exception")
    if exception not in (None, "MemoryError") and not (exception == "ImportError" and _lacks_tls(seen)):
        mend = "Run `safepulse flash --upgrade`. If it happens again, send the report."
        return failed(name, f"Its network code raised {exception}.", mend)
    micropython = ".".join(map(str, seen.facts.get("micropython", "?")))
    return passed(name, f"Version {version}, on MicroPython {micropython}.")


def _lacks_tls(seen: Seen) -> bool:
    return any(line.name == "TLS" and line.has_failed for line in judge_network(seen))


def _not_running(name: str, seen: Seen) -> Line:
    if seen.has_memory_error:
        return untried(name, "more memory")
    if seen.has_printed("Brownout"):
        return untried(name, "a steady supply")
    if seen.has_printed("Traceback", "Guru", "abort"):
        text = "It crashed." if seen.hello else "It crashes at the boot."
        return failed(name, text, "Flash it again. If it still crashes, send the report.")
    if seen.has_printed("waiting for download"):
        return failed(name, "The chip is waiting for an image.", "Let go of BOOT, and press reset.")
    if seen.trouble:
        return failed(name, f"The check was cut short: {seen.trouble}.", "Reset the board, and check again.")
    if seen.was_at_prompt:
        return failed(name, "It starts no thermostat, and stays at the prompt.", "Run `safepulse flash`.")
    mend = "Check the port, and press reset. A new board needs `safepulse flash --image`."
    return failed(name, "The board does not answer.", mend)


def _settings(seen: Seen) -> Line:
    name, problem = "settings", seen.status.get("problem")
    if not seen.hello:
        return untried(name, _lacking(seen))
    if not seen.settings:
        text = str(seen.hello.get("problem")).partition(" The relay stays off")[0]
        return failed(name, text, "Run `safepulse flash` with your settings file.")
    if problem and not problem.startswith(("The sensor", "The equipment")):
        mend = "Set the set point again, and reset the board. If this stays, send the report."
        return failed(name, problem, mend)
    equipment = seen.settings["equipment"]
    wired = {"both": "heat and cool", "heat-pump": "a heat pump"}.get(equipment, equipment)
    return passed(name, f"For an {seen.settings['chip']}, wired to {wired}.")


def _reset(seen: Seen) -> Line:
    name, cause = "last reset", seen.facts.get("reset_cause")
    if seen.has_printed("Brownout"):
        return failed(name, "The supply sagged.", "Use a stronger supply, or a shorter cable.")
    if cause == _WATCHDOG:
        mend = "Unless you pressed Ctrl-C or left a flash unfinished, send the report. A reset clears this."
        return failed(name, "The watchdog restarted the board.", mend)
    if seen.has_restarted:
        return failed(name, "The board restarted during the check.", f"Check the supply. {SEND_REPORT}")
    if cause is None:
        return untried(name, _lacking(seen))
    return passed(name, _RESETS.get(cause, "The chip does not know its cause."))


def _sensor(seen: Seen) -> Line:
    name, settings, reading_c = "sensor", seen.settings, seen.status.get("temperature_c")
    if seen.status.get("simulated"):
        return passed(name, "The room is simulated: no sensor or relay is in use.")
    if reading_c is None:
        if settings["sensor"] == "ds18b20":
            wires = f"its data wire on GPIO {settings['sensor_pin']}, and the 4.7k pull-up"
        else:
            wires = f"SDA on GPIO {settings['sda_pin']}, and SCL on GPIO {settings['scl_pin']}"
        text = f"The {settings['sensor']} gives no reading, so the relay stays off."
        return failed(name, text, f"Check its supply, {wires}.", seen.uptime_s >= _SENSOR_WAIT_S)
    if (seen.status.get("problem") or "").startswith("The equipment"):
        text = f"It reads {reading_c:.1f} °C, far the wrong way while the equipment runs."
        return failed(name, text, "Check the equipment, the relay's wiring, and where the sensor is.")
    return passed(name, f"The {settings['sensor']} reads {reading_c:.1f} °C.")


def _is_system_low(seen: Seen) -> bool:
    lowest_bytes = (seen.status.get("memory") or {}).get("system_lowest_bytes")
    return lowest_bytes is not None and lowest_bytes < _LEAST_SYSTEM_BYTES


def _python_heap(seen: Seen) -> Line:
    name, memory = "Python's heap", seen.status.get("memory")
    # The firmware also calls it a MemoryError when the Wi-Fi driver finds no room in the system's heap.
    has_run_out = seen.has_memory_error and not _is_system_low(seen)
    if not memory:
        return failed(name, "It has run out.", _FREE_MEMORY) if has_run_out else untried(name, _lacking(seen))
    free_bytes = memory["heap_bytes"] - memory["heap_used_bytes"]
    text = f"{free_bytes:,} of {memory['heap_bytes']:,} bytes are free."
    if has_run_out or free_bytes < _LEAST_PYTHON_BYTES:
        return failed(name, f"It is too small. {text}", _FREE_MEMORY)
    return passed(name, text)


def _system_heap(seen: Seen) -> Line:
    name, memory = "system's heap", seen.status.get("memory")
    if not memory:
        return untried(name, _lacking(seen))
    text = "This board does not measure it."
    if (free_bytes := memory.get("system_free_bytes")) is not None:
        text = f"{free_bytes:,} bytes are free; {memory['system_lowest_bytes']:,} at the lowest."
    if _is_system_low(seen) or (SHORTAGE in seen.errors.values() and not seen.has_memory_error):
        mend = f"{_FREE_MEMORY} A broker with an EC certificate needs less."
        return failed(name, f"It is too small for Wi-Fi and TLS. {text}", mend)
    return Line(name, Verdict.UNTRIED if free_bytes is None else Verdict.OK, text)
