# mypy: ignore-errors
"""What lies outside the simulated chip: a row of integers, which the host may share through a file."""

from array import array

# Cells that the host writes
TEMPERATURE_UC, SENSOR_FAULT, WIFI, RESET_CAUSE = 0, 1, 2, 3
# Cells that the board writes. A pin's cell is 0 while it floats, and its level plus 1 when driven.
STAGE, FEEDS, WATCHDOG_MS, PINS = 4, 5, 6, 7
CELLS = PINS + 49
STARTING, RUNNING, AT_PROMPT, RESETTING = 0, 1, 2, 3
SENSOR_FAULTS = ("ok", "pulled", "frozen", "bad-crc", "zeros", "power-on", "clone-power-on", "failed")

cells = array("i", [20_000_000, 0, 1, 1] + [0] * (CELLS - 4))
_one = array("i", [0])
file = None
chip_id = b"\x02\x00\x00\x00\x00\x01"


def read(cell: int) -> int:
    if file:
        file.seek(4 * cell)
        file.readinto(_one)
        cells[cell] = _one[0]
    return cells[cell]


def write(cell: int, value: int) -> None:
    cells[cell] = _one[0] = value
    if file:
        file.seek(4 * cell)
        file.write(_one)


def sensor_fault() -> str:
    return SENSOR_FAULTS[read(SENSOR_FAULT)]
