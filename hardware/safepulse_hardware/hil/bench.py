"""One house, one board and the host's own thermostat, stepped together and compared."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from safepulse_device import controller, lines, protocols, receiver, settings
from safepulse_device.state import LATEST_FIRMWARE, PHASE, WILL_SCATTER
from safepulse_device.thermostat import Thermostat
from safepulse_hardware.link import Link

STEP_S = 15
FLEET = "hil"  # with a key made for the run, so that no frame of the test means anything to a real fleet
SETPOINT_C = 20
HALF_BAND_C = 0.5
MIN_OFF_S = 300
MIN_ON_S = 120
POSITION = 20_000
SENSOR_STEP_C = 0.0625

_FIRST_BOOT_UNIX_S = 2_200_000_000  # past 2038, where a 32-bit clock would show
_LONGEST_WAIT_S = 3 * 3600
# A light house, for a 20-minute cycle: 12 °C from ambient, with equipment twice as strong as the loss.
_TIME_CONSTANT_S = 7200
_LOAD_C = 12
_EQUIPMENT_C = 24


class Signer(Protocol):
    @property
    def modulus(self) -> bytes: ...

    def sign(self, fleet: str, sequence: int, command: Sequence[int], times_unix_s: Sequence[int]) -> bytes:
        """`times_unix_s` are the issue, the start and the expiry."""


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


class Bench:
    """Every method raises Failure when the board differs from the host, or breaks a timer."""

    def __init__(
        self,
        link: Link,
        signer: Signer,
        equipment: str,
        changed_settings: dict[str, Any],
        firmware: int = LATEST_FIRMWARE,
    ) -> None:
        self.firmware = firmware
        self.trace = Trace()
        self.drift_when_off = 1 if equipment == "cool" else -1
        self.temperature_c = float(SETPOINT_C)
        self.time_s = self.relay = self._switched_s = self._booted_s = self._sequence = 0
        self._link, self._signer = link, signer
        self._files: dict[str, Any] = {}
        self._settings = {
            "equipment": equipment,
            "fleet": FLEET,
            "setpoint_c": SETPOINT_C,
            "deadband_c": 2 * HALF_BAND_C,
            "min_off_s": MIN_OFF_S,
            "min_on_s": MIN_ON_S,
            "position": POSITION,
            "dither": 101,
        } | changed_settings

    def begin(self, real_relay: bool) -> None:
        self._link.ask("hil begin relay" if real_relay else "hil begin")
        for key, value in self._settings.items():
            self._link.ask(f"hil set {json.dumps({key: value})}")
        self._load(self._signer.modulus)
        self._link.ask("hil key")
        self.boot()

    def boot(self) -> None:
        keyed = self._settings | {"public_key": self._signer.modulus.hex()}
        self._host = Thermostat(settings.validate(keyed), self._files, self.firmware)
        self._booted_s = self._switched_s = self.time_s
        self.relay = self._compare(self._link.ask(f"hil boot {self.unix_s}"), 0)

    @property
    def unix_s(self) -> int:
        return _FIRST_BOOT_UNIX_S + self.time_s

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
        self.time_s += STEP_S
        is_sound = reading_uc is None and age_s <= controller.STALE_AFTER_S
        if reading_uc is None:
            reading_uc = round(self.temperature_c / SENSOR_STEP_C) * round(SENSOR_STEP_C * 1e6)
        uptime_s = self.time_s - self._booted_s
        reply = self._link.ask(f"hil step {uptime_s} {reading_uc} {age_s}")
        relay = self._compare(reply, self._host.step(uptime_s, reading_uc, age_s))
        if relay != self.relay:
            expect(not relay or self.held_s >= MIN_OFF_S, "the minimum rest")
            expect(bool(relay) or self.held_s >= MIN_ON_S or not is_sound, "the minimum run")
            self.relay, self._switched_s = relay, self.time_s

    def _compare(self, reply: str, host_relay: int) -> int:
        board_relay = int(reply.startswith("1"))
        self.trace.time_s.append(self.time_s)
        self.trace.temperature_c.append(self.temperature_c)
        self.trace.board_relay.append(board_relay)
        self.trace.host_relay.append(host_relay)
        if reply != f"{host_relay} {lines.state_crc(self._host.state)}":
            raise Failure(
                f"the board's {'state' if board_relay == host_relay else 'relay'} is not the host's"
            )
        return board_relay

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

    def sign(
        self, command: Sequence[int], issued_in_s: int = 0, lead_s: int = 0, fleet: str = FLEET
    ) -> bytes:
        self._sequence += 1
        issued_s = self.unix_s + issued_in_s
        times = (issued_s, issued_s + lead_s, issued_s + lead_s + 60)
        return self._signer.sign(fleet, self._sequence, command, times)

    def deliver(self, frame: bytes, wanted: str = "accepted") -> None:
        self.mark()
        self._load(frame)
        reason = self._link.ask(f"hil frame {len(frame)}")
        host_reason = receiver.REASON_NAMES[self._host.receive(frame, self.unix_s)]
        expect(reason == host_reason == wanted, f"{wanted}; the board says {reason}, the host {host_reason}")

    def deliver_kept(self, *frames: bytes) -> None:
        """As the broker does when a board comes back."""
        self.mark()
        for frame in frames:
            self._load(frame)
            self._link.ask(f"hil kept {len(frame)}")
            self._host.inbox.recall(frame, self.unix_s)

    def command(self, command: Sequence[int], wanted: str = "obeyed") -> None:
        """Sign and deliver a command, and take the step in which it acts."""
        self.deliver(self.sign(command))
        self.step()
        outcome = self.status()["outcome"]
        expect(outcome == wanted, f"the outcome {wanted}, not {outcome}")

    def owner(self, verb: str, value: str) -> None:
        self.mark()
        host = self._host
        {"setpoint": host.set_setpoint, "mode": host.set_mode, "optout": host.set_opt_out}[verb](value)
        self._link.ask(f"hil {verb} {value}")

    def status(self) -> dict[str, Any]:
        return self._link.ask_json("hil status")

    def _load(self, data: bytes) -> None:
        for offset in range(0, len(data), lines.CHUNK_BYTES):
            self._link.ask(f"hil data {offset} {data[offset : offset + lines.CHUNK_BYTES].hex()}")
