"""A case, and the moves that many cases share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from safepulse.boards.hil.bench import SENSOR_STEP_C, Bench, expect
from safepulse_device import command as cmd
from safepulse_device.command import DOWN

WIDTH_S = 360
SHIFT_C = 0.5
HOLD_S = 2400
NEAR_C = 1.5 * SENSOR_STEP_C  # the sensor's rounding, and one step of drift


@dataclass(frozen=True)
class Case:
    name: str
    script: Callable[[Bench], None]
    equipment: str = "cool"
    settings: dict[str, Any] = field(default_factory=dict)
    firmware: int = 1  # the oldest that can pass


def make_command(
    protocol: int, direction: int = DOWN, width_s: int = WIDTH_S, share: float = 0, shift_c: float = SHIFT_C
) -> list[int]:
    command = [0] * cmd.FIELDS
    command[cmd.PROTOCOL], command[cmd.DIRECTION] = protocol, direction
    command[cmd.COHORT_HIGH] = cmd.POSITIONS
    command[cmd.SP1_SHARE] = round(share * cmd.WHOLE_SHARE)
    if cmd.has(protocol, cmd.TAKES_WIDTH | cmd.TAKES_WITHIN):
        command[cmd.WIDTH_S] = width_s
    if cmd.takes_shift(protocol):
        command[cmd.SHIFT_UC], command[cmd.HOLD_S] = round(shift_c * 1e6), HOLD_S
    return command


def expect_switch_at(bench: Bench, beyond_c: float, where: str) -> None:
    relay = bench.relay
    bench.run_until_switch()
    expect(abs(bench.beyond_band_c(relay) - beyond_c) <= NEAR_C, f"a switch at {where}")


def start_pulse(bench: Bench, command: list[int]) -> None:
    direction = command[cmd.DIRECTION]
    bench.settle(1 - direction)
    bench.command(command)
    expect(bench.relay == direction, "a switch at once")
