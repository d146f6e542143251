"""A virtual board: the unchanged firmware on the unix build of MicroPython, behind a pty.

    install_firmware(folder, {"equipment": "cool"})    # bytecode, main.py and settings.json
    with VirtualBoard(folder, temperature_c=20.0, speed=1, heap_bytes=2_000_000) as board:
        board.port                    # for pyserial and mpremote; stays the same across resets
        board.relay                   # whether the relay is closed, wired as the last good settings.json says
        board.led                     # whether a simulated room's LED is lit
        board.pin(26)                 # 0, 1, or None while it floats
        board.set_temperature(23.5)
        board.set_sensor("pulled")    # "ok", "pulled", or another of SENSOR_FAULTS
        board.set_wifi(False)
        board.cut_power()             # and restore it; only this makes the pins float, a reset does not
        board.boots                   # hard starts so far

`speed` multiplies the board's clock, and so its watchdog. A blank folder is a fresh board at its prompt.

Faults from the start are keywords. `sensor` is as for `set_sensor`. `wifi_name` and `wifi_password` are those
of the network in range; without them any will do. `system_free_bytes` is what the system's heap reports.
"""

from safepulse_hardware.virtual.board import SENSOR_FAULTS, SIMULATIONS, VirtualBoard, find_micropython
from safepulse_hardware.virtual.folder import install_firmware

__all__ = ["SENSOR_FAULTS", "SIMULATIONS", "VirtualBoard", "find_micropython", "install_firmware"]
