# mypy: ignore-errors
"""Boots as an ESP32 does: the flash at /, then boot.py and main.py. The interpreter's own prompt follows."""

import json
import os
import select
import sys
from binascii import crc32

import access_point
import network
import world


class _SysOfChip:
    """Stands in for `sys` while the board boots, to name its chip as an ESP32's build does."""

    def __init__(self, chip: str) -> None:
        fields = {name: getattr(sys.implementation, name) for name in ("name", "version", "_mpy")}
        fields["_machine"] = "Virtual board with " + chip.upper()
        self.implementation = type("implementation", (), fields)

    def __getattr__(self, name: str) -> object:
        return getattr(sys, name)


def _run(name: str) -> None:
    try:
        if name in os.listdir():  # noqa: PTH208
            execfile(name)  # noqa: F821
    except SystemExit:
        raise
    except BaseException as error:
        sys.print_exception(error)


def _stop_with_host() -> None:
    """A host that is killed cannot cut the power. Its end of the serial line closes, though."""
    line, write = select.poll(), world.write
    line.register(sys.stdin, select.POLLHUP)

    def write_or_stop(cell: int, value: int) -> None:
        write(cell, value)
        for _ in line.ipoll(0):
            sys.exit()

    world.write = write_or_stop


def _boot(folder: str, shared: str, speed: str, chip: str, scripts: str, faults: str) -> None:
    world.file = open(shared, "r+b")  # noqa: PTH123, SIM115
    world.chip_id = b"\x02\x00" + crc32(folder.encode()).to_bytes(4, "big")
    access_point.name, access_point.password, system_free_bytes = json.loads(faults)
    network.WLAN = access_point.WLAN
    if system_free_bytes is not None:
        sys.modules["esp32"] = __import__("system_heap")
        sys.modules["esp32"].free_bytes = system_free_bytes
    _stop_with_host()
    if int(speed) != 1:
        __import__("clock").install(int(speed))
    for name in ("machine", "neopixel", "onewire"):  # while their folder is in reach
        __import__(name)
    os.umount("/")
    os.mount(os.VfsPosix(folder), "/")
    os.chdir("/")
    sys.path[:] = ["", ".frozen", "/lib"]
    sys.modules["sys"] = _SysOfChip(chip)
    try:
        world.write(world.STAGE, world.RUNNING)
        for name in scripts.split():
            _run(name)
    finally:
        del sys.modules["sys"]  # at the prompt it names no chip, so it can be flashed as any
        world.write(world.STAGE, world.AT_PROMPT)


_boot(*sys.argv[1:])
