"""One pass of the main loop: the clock, the sensor, control, the network and the console."""

import os
from binascii import hexlify
from time import sleep_ms, ticks_add, ticks_diff, ticks_ms

from safepulse_device import controller, lines
from safepulse_device.compat import const
from safepulse_device.console import Console
from safepulse_device.errors import InputError
from safepulse_device.memory import GAUGE, SHORTAGE, forget, is_shortage
from safepulse_device.relay import Relay
from safepulse_device.sensors import Thermometer
from safepulse_device.settings import FILE
from safepulse_device.state import SERVED_MODE
from safepulse_device.storage import Flash
from safepulse_device.thermostat import Thermostat

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from safepulse_device.net.uplink import Uplink
    from safepulse_device.scratch import Scratch
    from safepulse_device.sensors import Sensor

_PASS_MS = const(20)  # at 115,200 baud the input ring fills in 22 ms
_HIL_SILENCE_S = const(30)
_UPLINK_PAUSE_S = const(10)
_PRIVATE_ENDINGS = ("password", "user", "host", "ssid", "name", "key")


def _read_settings(flash: Flash) -> "dict[str, Any]":
    given = flash.get(FILE)
    if given is None:
        raise InputError(f"{FILE} is missing.")
    from safepulse_device.settings import validate

    return validate(given)


def _wired_sensor(settings: "dict[str, Any]") -> "Sensor":
    if settings["sensor"] == "ds18b20":
        from safepulse_device.sensors import Ds18b20

        return Ds18b20(settings["sensor_pin"])
    from safepulse_device.sensors import Sht

    return Sht(settings["sensor"], settings["sda_pin"], settings["scl_pin"])


def _wired_relay(settings: "dict[str, Any]") -> Relay:
    if "cool_setpoint_c" in settings or "fan_pin" in settings:
        from safepulse_device.outputs import Outputs

        return Outputs(settings)
    return Relay(
        settings["relay_pin"], settings["relay_active_low"], settings["min_off_s"], settings["min_on_s"]
    )


class Loop:
    thermostat: Thermostat  # unless the settings are damaged

    def __init__(self, version: str) -> None:
        self.problem: str | None = None
        self.leaving_for: str | None = None
        self.relay: Relay | None = None
        self.now_s = 0
        self._version = version
        self._boot_id = hexlify(os.urandom(4)).decode()
        self._scratch: Scratch | None = None
        self._heard_s = 0
        self._uplink: Uplink | None = None
        self._uplink_error: str | None = None
        self._uplink_at_s = 0
        self._console = Console(self.act)
        self._second_ms = ticks_ms()
        flash = Flash()
        try:
            self._settings = settings = _read_settings(flash)
        except InputError as error:
            # No pin can be trusted, so none is driven: the relay's resistor holds it off.
            self.problem = f"{error} The relay stays off: run safepulse flash."
            return
        sensor: Sensor
        if settings["sensor"] == "simulated":
            from safepulse_device.simulated import SimulatedRoom

            sensor = room = SimulatedRoom(settings, flash)
            self.relay, self.thermostat = room.led, room.thermostat
        else:
            self.relay = _wired_relay(settings)
            sensor, self.thermostat = _wired_sensor(settings), Thermostat(settings, flash)
        forget("settings")  # needed only now, and a tenth of the firmware
        forget("choices")
        for key in ("public_key", "schedule", "weekend_schedule", "time_zone", "clock_rule"):
            settings.pop(key, None)  # the thermostat holds them in fewer bytes, and they are private
        self._thermometer = Thermometer(sensor)

    def run_once(self, wait_ms: int = _PASS_MS) -> None:
        whole_s = ticks_diff(ticks_ms(), self._second_ms) // 1_000
        self._second_ms = ticks_add(self._second_ms, whole_s * 1_000)
        self.now_s += whole_s
        if self._scratch and self.now_s - self._heard_s > _HIL_SILENCE_S:
            self._end_hil()
        if self.relay:
            self._thermometer.poll(self.now_s, self.relay.closed)
            if self._scratch:
                self._scratch.drive(self.relay, self.thermostat.state[SERVED_MODE])
            else:
                self._control(self.relay)
                if self._settings["wifi_ssid"] and self.now_s >= self._uplink_at_s:
                    self._poll_uplink()
        try:
            self._console.poll(wait_ms)
        except MemoryError:  # a host sends its request again
            print(SHORTAGE)
        if self.leaving_for:
            sleep_ms(50)  # lets the reply leave the port

    def _control(self, relay: Relay) -> None:
        reading_uc = self._thermometer.reading_uc
        age_s = self.now_s - self._thermometer.read_at_s
        relay.follow(self.thermostat.step(self.now_s, reading_uc, age_s), self.thermostat.state[SERVED_MODE])
        if not self.thermostat.has_reading:
            relay.open_now()  # as in the controller, this outranks the minimum run

    def _poll_uplink(self) -> None:
        try:
            if self._uplink is None:
                from safepulse_device.net.uplink import Uplink

                self._uplink = Uplink(self._settings, self._on_frame, self.thermostat)
            else:  # loading was work enough for one pass
                self._uplink.poll()
        except Exception as error:  # nothing on the network may stop control
            # Its text might quote a secret.
            is_short = isinstance(error, MemoryError) or is_shortage(error)
            self._uplink_error = "MemoryError" if is_short else type(error).__name__
            self._uplink_at_s = self.now_s + _UPLINK_PAUSE_S

    def _on_frame(self, data: memoryview) -> None:
        now_unix_s = self._uplink.unix_s() if self._uplink else None
        if now_unix_s is not None:  # without the time, an old frame cannot be told from a new one
            self.thermostat.receive(data, now_unix_s)

    def _network_status(self) -> "dict[str, Any] | None":
        status: dict[str, Any] = {}
        try:
            if self._uplink:
                status.update(self._uplink.status())
        except Exception as error:
            self._uplink_error = type(error).__name__
        if self._uplink_error:
            status["last_exception"] = self._uplink_error
        return status or None

    def _end_hil(self) -> None:
        self._scratch = None
        forget("scratch")
        if self.relay:
            controller.boot(self.thermostat.state, self.now_s)

    def _hil(self, verb: str, rest: str) -> object:
        if verb == "begin":
            if rest not in ("", "relay"):
                raise InputError("Send hil begin, or hil begin relay.")
            if self._uplink:  # a second thermostat needs its room in the heap
                self._uplink.close()
                self._uplink = None
                forget("net.uplink")
                forget("net.home_assistant")
            from safepulse_device.scratch import Scratch

            self._scratch = Scratch(rest == "relay")
        elif self._scratch is None:
            raise InputError("not in hil mode")
        elif verb == "end":
            self._end_hil()
        else:
            try:
                return self._scratch.act(verb, rest)
            finally:
                forget("settings")
                forget("choices")
        return None

    def _hello(self) -> "dict[str, Any]":
        hello: dict[str, Any] = {"serial": lines.VERSION, "firmware": self._version, "boot": self._boot_id}
        hello.update({"problem": self.problem, "key_id": None, "settings": None})
        if self.relay:
            hello["key_id"] = self.thermostat.flashed_key_id
            hello["settings"] = shown = self._settings.copy()
            for key in self._settings:
                for ending in _PRIVATE_ENDINGS:
                    if key.endswith(ending):
                        del shown[key]
        return hello

    def act(self, verb: str, rest: str) -> object:
        self._heard_s = self.now_s
        if verb == "hil":
            verb, _, rest = rest.partition(" ")
            return self._hil(verb, rest)
        if verb == "hello":
            return self._hello()
        if verb == "facts":
            try:
                from safepulse_device.facts import facts

                wlan = self._uplink and self._uplink.wlan
                return facts(self._settings if self.relay else None, wlan, rest)
            finally:
                forget("facts")
        if verb in ("reset", "maintenance"):
            self.leaving_for = verb
            return None
        if self.relay is None:
            raise InputError(self.problem)
        report = self.thermostat.act(verb, rest)
        if report:
            report["relay"] = bool(self.relay.closed)
            report["network"] = self._network_status()
            report["memory"] = GAUGE.report()
        return report
