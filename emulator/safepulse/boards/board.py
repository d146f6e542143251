"""A board from Python: its owner's controls, and the steps of a test in the loop."""

import json
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from datetime import datetime, timedelta
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

from safepulse.scenario.schedule import for_a_board
from safepulse.units import duration_text, parse_duration_s
from safepulse.units.zones import unix_s
from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame
from safepulse_device import agenda, controller, lines
from safepulse_device.compat import Ints
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.settings import OUTPUT_KEYS, validate
from safepulse_device.state import LATEST_FIRMWARE
from safepulse_hardware.link import Link, NoReply, Refusal, need_firmware_3
from safepulse_hardware.ports import find_port

VIRTUAL = "virtual"
FLEET = "hil"  # with a key made for the run, so that no frame of a test means anything to a real fleet
_FIRST_BOOT_UNIX_S = 2_200_000_000  # past 2038, where a 32-bit clock would show
_DURATIONS = ("min_off", "min_on", "recovery")
_FIRMWARE_3_KEYS = {"schedule", *OUTPUT_KEYS}
_AFTER_A_RESET = "not in hil mode"

throwaway_key = cache(OperatorKey.generate)


class LostTest(SafepulseError):
    """The board is no longer in the test."""


def _seconds(name: str, duration: object) -> int:
    try:
        return parse_duration_s(duration_text(duration))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _is_a(kind: type, value: object) -> bool:
    """NumPy's numbers count, and True does not."""
    return isinstance(value, kind) and not isinstance(value, bool)


class Board:
    """A flashed board on a serial port. Use it in a `with` block, which gives the port back.

    At first it is the real thermostat: `status` reads it, and what `set_setpoint` sets is saved.
    After `start_test`, or any step of a test, every call goes to a scratch thermostat on the board, whose
    time and temperature are yours to give. That saves nothing, and the real relay stays open.

    Args:
        port: the serial port, or "virtual" to start a virtual board. None finds the one board on USB.

    Attributes:
        port: the port, as it was given or found.
        version: the version of the board's firmware, such as "3.0.0".
        time_s: the time since the test started, in seconds.

    Raises:
        SafepulseError: if the port cannot be opened, or no thermostat answers.
    """

    port: str
    version: str
    time_s: int

    def __init__(self, port: str | None = None) -> None:
        self.port = port = find_port() if port is None else str(port)
        with ExitStack() as stack:
            if port == VIRTUAL:
                from safepulse_hardware.virtual import VirtualBoard, install_firmware

                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                install_firmware(folder, {"equipment": "cool"})
                port = stack.enter_context(VirtualBoard(folder)).port
            self.link = stack.enter_context(Link(port))
            self.version = str(self.link.hello().get("firmware"))
            self._cleanup = stack.pop_all()
        self.time_s = self._booted_s = self._sequence = self._relay = self.checksum = 0
        self._is_testing = self._is_silent = self._is_closed = self._has_clock = False
        self._zero_unix_s = _FIRST_BOOT_UNIX_S

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End any test, and give the port back."""
        with self._cleanup, suppress(SafepulseError):
            self.end_test()
        self._is_closed = True

    def status(self) -> dict[str, Any]:
        """The board's [status](serial.md#the-reply-to-status)."""
        return dict(json.loads(self._ask("status")))

    def set_setpoint(self, setpoint_c: float) -> None:
        """Set the temperature, as the owner would.

        Args:
            setpoint_c: in °C.

        Raises:
            InputError: if it is outside the board's range.
        """
        self._ask(f"setpoint {round(setpoint_c, 3) if isinstance(setpoint_c, float) else setpoint_c}")

    def set_mode(self, mode: str) -> None:
        """Switch the thermostat off, or on again.

        Args:
            mode: "off", or what the equipment can do: "cool" or "heat".
        """
        self._ask(f"mode {mode}")

    def set_opt_out(self, opted_out: bool) -> None:
        """Decline every broadcast, or take them again.

        Args:
            opted_out: True to decline.
        """
        if opted_out not in (True, False):
            raise InputError(f"set_opt_out: give True or False, not {opted_out!r:.40}")
        self._ask(f"optout {'on' if opted_out else 'off'}")

    def set_skip(self, skips: bool) -> None:
        """End the event under way, or else decline the next one.

        Args:
            skips: True to skip, and False to take that back.
        """
        if skips not in (True, False):
            raise InputError(f"set_skip: give True or False, not {skips!r:.40}")
        need_firmware_3(self.port, self.version, "skip an event")
        self._ask(f"skip {'on' if skips else 'off'}")

    def start_test(self, real_relay: bool = False, **settings: Any) -> None:
        """Boot a fresh scratch thermostat, at time 0 in a room that is at its set point.

        It rests the equipment for `min_off`, as after any boot. After 30 s of real time without a call,
        the board goes back to its real room.

        Args:
            real_relay: let the real relay follow the test, within its own minimum times. Disconnect the
                equipment first.
            **settings: the [settings](firmware.md#settings) that differ from the defaults, whatever the board
                was flashed with: `equipment="heat", min_off="3min"`. The equipment is "cool" unless given.
        """
        firmware = settings.pop("firmware", None)
        if firmware not in (None, *range(1, self.firmware + 1)):
            raise InputError(f"start_test: firmware: the board cannot play {firmware!r:.40}")
        for key in _DURATIONS:
            if key in settings:
                settings[f"{key}_s"] = _seconds(key, settings.pop(key))
        given = for_a_board({"equipment": "cool", "fleet": FLEET} | settings, "start_test")
        given = {key: value for key, value in given.items() if value is not None}
        if (firmware or self.firmware) < 3 and (newer := sorted(given.keys() & _FIRMWARE_3_KEYS)):
            raise InputError(f"start_test: {newer[0]} needs firmware 3")
        self.settings = validate(given | {"public_key": throwaway_key().modulus.hex()})
        # Firmwares 1 and 2 take no number here, and the later ones play firmware 2 without one.
        self._firmware, self._is_testing = firmware or (self.firmware > 2 and self.firmware), True
        self._zero_unix_s, self._has_clock = _FIRST_BOOT_UNIX_S, False
        self._ask("begin relay" if real_relay else "begin")
        for key, value in given.items():
            self._ask(f"set {json.dumps({key: value})}")
        self._load(throwaway_key().modulus)
        self._ask("key")
        self.time_s = 0
        self._kept: list[bytes] = []
        self.set_temperature(self.settings["setpoint_c"])
        self.cut_power()

    def end_test(self) -> None:
        """Give the board back to its real room. It rests the equipment first, as after a boot."""
        with suppress(LostTest):
            if self._is_testing and not self._is_silent:  # it leaves the test by itself
                self._ask("end")
        self._is_testing = False

    def set_temperature(self, temperature_c: float | None, age_s: int = 0) -> None:
        """Give the temperature that the sensor reads from now on. A jump is believed at the second step.

        Args:
            temperature_c: in °C, or None for a sensor that gives nothing.
            age_s: how old the reading is at each step, in seconds.
        """
        if temperature_c is not None and not (_is_a(Real, temperature_c) and abs(temperature_c) < 1e3):
            raise InputError(f"set_temperature: give a number of °C or None, not {temperature_c!r:.40}")
        if not (_is_a(Integral, age_s) and age_s >= 0):
            raise InputError(f"set_temperature: age_s: give a whole number of seconds, not {age_s!r:.40}")
        self._need_test()
        self._reading_uc = (
            controller.NO_READING_UC if temperature_c is None else round(float(temperature_c) * 1e6)
        )
        self._age_s = age_s

    def set_clock(self, moment: str | datetime) -> None:
        """Give the board the time, as a time server would. It is given again after each power cut.

        Args:
            moment: such as "2027-03-14 01:30". Unless it names an offset, it is in the test's `time_zone`.
        """
        try:
            moment = datetime.fromisoformat(str(moment))
        except ValueError:
            raise InputError(f'set_clock: write it like "2027-03-14 01:30", not {moment!r:.40}') from None
        self._need_test()
        need_firmware_3(self.port, self.version, "be given the time")
        now_unix_s = (
            moment.timestamp() if moment.tzinfo else unix_s(moment, self.settings.get("time_zone", "UTC"))
        )
        self._ask(f"clock {int(now_unix_s)}")
        self._zero_unix_s, self._has_clock = int(now_unix_s) - self.time_s, True

    def advance(self, duration: str | timedelta, step: str | timedelta = "5s") -> None:
        """Move time on. The board decides its relay after each step.

        Args:
            duration: text such as "10min", or a timedelta.
            step: the length of a step, such as "15s". The last one may be shorter.
        """
        duration_s, step_s = _seconds("advance", duration), _seconds("advance: step", step)
        if not step_s:
            raise InputError("advance: step: must be at least 1s")
        self._need_test()
        until_s = self.time_s + duration_s
        while self.time_s < until_s:
            self.step_to(min(self.time_s + step_s, until_s))

    def send(self, protocol: str, **keys: Any) -> None:
        """Sign a command and give it to the board: `board.send("sp3", direction="down", width="3min")`.

        It acts in the next step, or after its `lead`. `status()["outcome"]` then says what became of it.

        Args:
            protocol: "sp1", "sp2", "sp3", "hybrid", "ramp" or "cancel".
            **keys: the other keys of a scenario's `[[command]]`, without `at`.

        Raises:
            InputError: if a scenario would refuse the command, or the board's firmware is too old for it.
        """
        from safepulse.scenario.command import Command

        if "at" in keys:
            raise InputError("send: at: a command is sent now; use `lead` for one that starts later")
        keys |= {key: duration_text(value) for key, value in keys.items() if isinstance(value, timedelta)}
        command = Command.checked({"at": "0s", "protocol": protocol} | keys, "send")
        self._need_test()
        frame = self.sign(command.encode(), 0, command.lead_s, command.life_s)
        if (reason := self.deliver(frame)) != "accepted":
            raise InputError(f"send: firmware {self.version} refuses this command ({reason}); upgrade it")
        if agenda.is_kept(command.encode(), command.lead_s):
            self._kept.append(frame)

    def cut_power(self, duration: str | timedelta = "0s") -> None:
        """Cut the power, and boot again. The board then gets the frames that a broker would have kept for it.

        Args:
            duration: how long the power is away, such as "1min".
        """
        duration_s = _seconds("cut_power", duration)
        self._need_test()
        self.time_s = self._booted_s = self.time_s + duration_s
        self._note(self._ask(f"boot {self.unix_s} {self._firmware or ''}".strip()))
        if self._has_clock:
            self._ask(f"clock {self.unix_s}")
        for frame in self._kept if self.firmware >= 2 else ():
            self.deliver(frame, is_kept=True)

    @property
    def relay(self) -> bool:
        """Whether the relay is closed: in a test, the scratch thermostat's after its last step."""
        return bool(self._relay if self._is_testing else self.status()["relay"])

    # The rest is for safepulse's own cases, which also forge frames and compare the controller's state.

    @property
    def firmware(self) -> int:
        number = self.version.partition(".")[0]
        if number not in map(str, range(1, LATEST_FIRMWARE + 1)):
            raise SafepulseError(
                f"{self.port}: the board's firmware, {self.version[:20]!r}, is unknown; "
                "upgrade safepulse or flash it again"
            )
        return int(number)

    @property
    def unix_s(self) -> int:
        return self._zero_unix_s + self.time_s

    def step_to(self, time_s: int) -> None:
        self._note(self._ask(f"step {time_s - self._booted_s} {self._reading_uc} {self._age_s}"))
        self.time_s = time_s

    def sign(
        self, command: Sequence[int], issued_in_s: int = 0, lead_s: int = 0, life_s: int = 60, fleet: str = ""
    ) -> bytes:
        self._sequence += 1
        start_s = self.unix_s + issued_in_s + lead_s
        times = {
            "issued_unix_s": start_s - lead_s,
            "start_unix_s": start_s,
            "expires_unix_s": start_s + life_s,
        }
        return sign_frame(throwaway_key(), fleet or self.settings["fleet"], self._sequence, command, **times)

    def deliver(self, frame: bytes, is_kept: bool = False) -> str:
        self._load(frame)
        return self._ask(f"{'kept' if is_kept else 'frame'} {len(frame)}")

    def show_sample(self) -> None:
        self._ask(f"sample {self._reading_uc}")

    def set_state(self, fields: Ints) -> None:
        self._load(b"".join(field.to_bytes(4, "little", signed=True) for field in fields))
        self._note(self._ask(f"state {len(fields)}"))

    def _need_test(self) -> None:
        if not self._is_testing:
            self.start_test()

    def _note(self, reply: str) -> None:
        self._relay, self.checksum = map(int, reply.split())

    def _load(self, data: bytes) -> None:
        for offset in range(0, len(data), lines.CHUNK_BYTES):
            self._ask(f"data {offset} {data[offset : offset + lines.CHUNK_BYTES].hex()}")

    def _ask(self, request: str) -> str:
        if self._is_closed:
            raise SafepulseError(f"{self.port}: this Board is closed; use it inside its `with` block")
        try:
            self._is_silent = False
            return self.link.ask("hil " * self._is_testing + request)
        except NoReply:
            self._is_silent = True
            raise
        except Refusal as refusal:
            if refusal.reason == _AFTER_A_RESET:
                raise LostTest(
                    f"{self.port}: the board has left the test, after a reset or 30 s without a call; "
                    "start it again"
                ) from None
            raise InputError(str(refusal)) from None
