"""One house, one board and the host's own thermostat, stepped together and compared."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from safepulse.boards.board import Board
from safepulse_device import controller, lines, protocols, receiver
from safepulse_device.state import PHASE, WILL_SCATTER
from safepulse_device.thermostat import Thermostat

STEP_S = 15
SETPOINT_C = 20
HALF_BAND_C = 0.5
MIN_OFF_S = 300
MIN_ON_S = 120
POSITION = 20_000
SENSOR_STEP_C = 0.0625

_LONGEST_WAIT_S = 3 * 3600
# A light house, for a 20-minute cycle: 12 °C from ambient, with equipment twice as strong as the loss.
_TIME_CONSTANT_S = 7200
_LOAD_C = 12
_EQUIPMENT_C = 24


class Failure(Exception):
    """The board did not do what it should."""


def expect(holds: bool, promise: str) -> None:
    if not holds:
        raise Failure(f"expected {promise}")


@dataclass
class Trace:
    time_s: list[int] = field(default_factory=list)
    temperature_c: list[float] = field(default_factory=list)
    board_relay: list[int] = field(default_factory=list)
    host_relay: list[int] = field(default_factory=list)
    actions_s: list[int] = field(default_factory=list)  # frames, faults and the owner's doings
    band_c: tuple[float, float] = (SETPOINT_C - HALF_BAND_C, SETPOINT_C + HALF_BAND_C)

    def add(self, time_s: int, temperature_c: float, board_relay: int, host_relay: int) -> None:
        self.time_s.append(time_s)
        self.temperature_c.append(temperature_c)
        self.board_relay.append(int(board_relay))
        self.host_relay.append(int(host_relay))


class Bench:
    """Every method raises Failure when the board differs from the host, or breaks a timer."""

    def __init__(self, board: Board, trace: Trace, equipment: str, changed_settings: dict[str, Any]) -> None:
        self.firmware = board.firmware
        self.trace = trace
        self.drift_when_off = 1 if equipment == "cool" else -1
        self.temperature_c = float(SETPOINT_C)
        self._board = board
        self._has_clock = False
        self._files: dict[str, Any] = {}
        self._settings = {
            "equipment": equipment,
            "setpoint_c": SETPOINT_C,
            "deadband_c": 2 * HALF_BAND_C,
            "min_off_s": MIN_OFF_S,
            "min_on_s": MIN_ON_S,
            "position": POSITION,
            "dither": 101,
        } | changed_settings

    def begin(self, real_relay: bool) -> None:
        self._board.start_test(real_relay, **self._settings)
        self._boot_host()

    def boot(self) -> None:
        self._board.cut_power()
        self._boot_host()
        if self._has_clock:
            self._host.inbox.set_clock(self._board.unix_s)

    def set_clock(self, moment: str) -> None:
        self._board.set_clock(moment)
        self._host.inbox.set_clock(self._board.unix_s)
        self._has_clock = True

    def _boot_host(self) -> None:
        self._host = Thermostat(self._board.settings, self._files, self.firmware)
        self._booted_s = self._switched_s = self.time_s
        self._compare(0)

    @property
    def time_s(self) -> int:
        return self._board.time_s

    @property
    def relay(self) -> bool:
        return self._board.relay

    @property
    def held_s(self) -> int:
        """How long the relay has been as it is."""
        return self.time_s - self._switched_s

    @property
    def in_protocol(self) -> bool:
        """Scattering counts, from the moment that it is owed."""
        return self._host.state[PHASE] != protocols.IDLE or self._host.state[WILL_SCATTER] != 0

    def beyond_band_c(self, relay: int) -> float:
        """How far the house is past the owner's edge that this state of the relay leads to."""
        drift = -self.drift_when_off if relay else self.drift_when_off
        return drift * (self.temperature_c - SETPOINT_C) - HALF_BAND_C

    def step(self, reading_uc: int | None = None, age_s: int = 0) -> None:
        """Advance the house by a step. `reading_uc` stands in for the sensor's."""
        resting_c = SETPOINT_C + self.drift_when_off * (_LOAD_C - self.relay * _EQUIPMENT_C)
        self.temperature_c += (resting_c - self.temperature_c) * -math.expm1(-STEP_S / _TIME_CONSTANT_S)
        is_sound = reading_uc is None and age_s <= controller.STALE_AFTER_S
        if reading_uc is None:
            reading_uc = round(self.temperature_c / SENSOR_STEP_C) * round(SENSOR_STEP_C * 1e6)
        was_on = self.relay
        self._board.set_temperature(reading_uc / 1e6, age_s)
        self._board.advance(f"{STEP_S}s", step=f"{STEP_S}s")
        self._compare(self._host.step(self.time_s - self._booted_s, reading_uc, age_s))
        if self.relay != was_on:
            expect(was_on or self.held_s >= MIN_OFF_S, "the minimum rest")
            expect(self.relay or self.held_s >= MIN_ON_S or not is_sound, "the minimum run")
            self._switched_s = self.time_s

    def _compare(self, host_relay: int) -> None:
        self.trace.add(self.time_s, self.temperature_c, self.relay, host_relay)
        if self.relay != host_relay or self._board.checksum != lines.state_crc(self._host.state):
            raise Failure(f"the board's {'state' if self.relay == host_relay else 'relay'} is not the host's")

    def run_until(self, is_done: Callable[[], object], promise: str) -> None:
        give_up_s = self.time_s + _LONGEST_WAIT_S
        while not is_done():
            expect(self.time_s < give_up_s, promise)
            self.step()

    def run_until_switch(self) -> int:
        """Returns how long the state that ended had lasted."""
        relay, since_s = self.relay, self._switched_s
        self.run_until(lambda: self.relay != relay, "the relay to switch")
        return self.time_s - since_s

    def settle(self, relay: int) -> None:
        """Run until the house is inside the band, with the relay in this state and free to leave it."""
        self.run_until(
            lambda: (
                self.relay == relay
                and self.held_s > (MIN_ON_S if relay else MIN_OFF_S)
                and abs(self.temperature_c - SETPOINT_C) < HALF_BAND_C - 2 * SENSOR_STEP_C
                and not self.in_protocol
            ),
            "ordinary cycling",
        )

    def mark(self) -> None:
        self.trace.actions_s.append(self.time_s)

    def sign(self, command: Sequence[int], issued_in_s: int = 0, lead_s: int = 0, fleet: str = "") -> bytes:
        return self._board.sign(command, issued_in_s, lead_s, fleet=fleet)

    def deliver(self, frame: bytes, wanted: str = "accepted") -> None:
        self.mark()
        reason = self._board.deliver(frame)
        host_reason = receiver.REASON_NAMES[self._host.receive(frame, self._board.unix_s)]
        expect(reason == host_reason == wanted, f"{wanted}; the board says {reason}, the host {host_reason}")

    def deliver_kept(self, *frames: bytes) -> None:
        """As the broker does when a board comes back."""
        self.mark()
        for frame in frames:
            self._board.deliver(frame, is_kept=True)
            self._host.inbox.recall(frame, self._board.unix_s)

    def command(self, command: Sequence[int], wanted: str = "obeyed") -> None:
        """Sign and deliver a command, and take the step in which it acts."""
        self.deliver(self.sign(command))
        self.step()
        outcome = self.status()["outcome"]
        expect(outcome == wanted, f"the outcome {wanted}, not {outcome}")

    def owner(self, verb: str, value: str) -> None:
        self.mark()
        self._host.act(verb, value)
        if verb == "setpoint":
            self._board.set_setpoint(float(value))
        elif verb == "mode":
            self._board.set_mode(value)
        elif verb == "skip":
            self._board.set_skip(value == "on")
        else:
            self._board.set_opt_out(value == "on")

    def status(self) -> dict[str, Any]:
        return self._board.status()
