"""The board's end of a loop test: a thermostat whose time and readings come from the host."""

import json
from array import array
from binascii import hexlify, unhexlify

from safepulse_device.compat import const
from safepulse_device.errors import InputError
from safepulse_device.lines import state_crc
from safepulse_device.receiver import REASON_NAMES
from safepulse_device.signature import MODULUS_BYTES
from safepulse_device.state import FIELDS, LATEST_FIRMWARE, RELAY, SERVED_MODE
from safepulse_device.thermostat import Thermostat

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from safepulse_device.relay import Relay

_BUFFER_BYTES = const(512)
_MAX_KEYS = const(48)
_UNNAMED_FIRMWARE = const(2)  # what a host of release 2.0 expects
_MAX_UPTIME_S = const(1_000_000_000)  # leaves the controller's deadlines inside a small integer


def _within(text: str, least: int, most: int) -> int:
    number = int(text)
    if not least <= number <= most:
        raise ValueError
    return number


class Scratch:
    def __init__(self, drives_relay: bool) -> None:
        self._drives_relay = drives_relay
        self._given: dict[str, Any] = {"equipment": "cool"}
        self._files: dict[str, Any] = {}
        self._buffer = bytearray(_BUFFER_BYTES)
        self._thermostat: Thermostat | None = None
        self._boot_unix_s = 0

    def drive(self, relay: "Relay", own_mode: int) -> None:
        if self._drives_relay and self._thermostat:
            relay.follow(self._thermostat.state[RELAY], self._thermostat.state[SERVED_MODE])
        else:
            relay.follow(0, own_mode)

    def act(self, verb: str, rest: str) -> object:
        try:
            return self._act(verb, rest)
        except ValueError:
            raise InputError(
                f"hil {verb}: an argument is missing or out of range; see docs/reference/serial.md."
            ) from None

    def _act(self, verb: str, rest: str) -> object:
        if verb == "set":
            keys = json.loads(rest)
            if not isinstance(keys, dict) or len(self._given) + len(set(keys) - set(self._given)) > _MAX_KEYS:
                raise ValueError
            self._given.update(keys)
            return None
        if verb == "data":
            offset, digits = rest.split()
            chunk = unhexlify(digits)
            start = _within(offset, 0, _BUFFER_BYTES - len(chunk))
            self._buffer[start : start + len(chunk)] = chunk
            return None
        if verb == "key":
            self._given["public_key"] = hexlify(bytes(self._buffer[:MODULUS_BYTES])).decode()
            return None
        if verb == "boot":
            from safepulse_device.settings import validate

            settings = validate(self._given)
            rest, _, number = rest.partition(" ")
            firmware = _within(number, 1, LATEST_FIRMWARE) if number else _UNNAMED_FIRMWARE
            self._boot_unix_s = _within(rest, 0, 1 << 40)
            self._thermostat = None  # two would not fit in a small heap
            self._thermostat = Thermostat(settings, self._files, firmware)
        thermostat = self._thermostat
        if thermostat is None:
            raise InputError("There is no scratch thermostat: send hil boot first.")
        if verb in ("frame", "kept"):
            data = memoryview(self._buffer)[: _within(rest, 0, _BUFFER_BYTES)]
            now_unix_s = self._boot_unix_s + thermostat.now_s
            if verb == "frame":
                return REASON_NAMES[thermostat.receive(data, now_unix_s)]
            if data:
                thermostat.inbox.recall(data, now_unix_s)
            else:
                thermostat.inbox.catch_up()
            return None
        if verb == "step":
            now, reading, age = rest.split()
            thermostat.step(_within(now, thermostat.now_s, _MAX_UPTIME_S), int(reading), int(age))
        elif verb == "clock":
            self._boot_unix_s = _within(rest, 1 << 29, 1 << 32) - thermostat.now_s
            thermostat.inbox.set_clock(int(rest))
        elif verb == "sample":
            thermostat.readings.see(int(rest), thermostat.now_s - 1, 0)
        elif verb == "state":
            for field, value in enumerate(array("i", self._buffer[: 4 * _within(rest, 1, FIELDS)])):
                thermostat.state[field] = value
        elif verb != "boot":
            return thermostat.act(verb, rest)
        return f"{thermostat.state[RELAY]} {state_crc(thermostat.state)}"
