"""What main.py calls. However the loop ends, the relay opens and the watchdog brings the thermostat back."""

import gc

import machine

from safepulse_device.compat import const
from safepulse_device.memory import forget
from safepulse_device.relay import release_pins

VERSION = "3.0.0"
WATCHDOG_MS = const(30_000)  # longer than a name look-up or a TLS handshake can take
INTERRUPTED_MS = const(60_000)
MAINTENANCE_MS = const(600_000)
_COLLECT_AFTER_BYTES = const(2_048)


def main() -> None:
    release_pins()
    watchdog = machine.WDT(timeout=WATCHDOG_MS)
    try:
        # Imported under the watchdog: loading takes a while, and can be interrupted or fail.
        from safepulse_device.sizing import size_heap

        _anchor = size_heap()
        del size_heap
        forget("sizing")
        # Collecting early packs what lasts at the bottom of the heap, and leaves the rest in one piece.
        gc.threshold(_COLLECT_AFTER_BYTES)
        from safepulse_device.loop import Loop

        loop = Loop(VERSION)
        print("safepulse", VERSION, "-", loop.problem or "type help")
        try:
            while not loop.leaving_for:
                watchdog.feed()
                loop.run_once()
        finally:
            if loop.relay:
                loop.relay.open_now()
        if loop.leaving_for == "reset":
            machine.reset()
        pause_ms = MAINTENANCE_MS
    except KeyboardInterrupt:
        pause_ms = INTERRUPTED_MS
    # The watchdog cannot be stopped, but it takes a new period.
    machine.WDT(timeout=pause_ms).feed()
    print(f"The relay is off. The thermostat restarts in {pause_ms // 1_000} s, or on Ctrl-D.")
