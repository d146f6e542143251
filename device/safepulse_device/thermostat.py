"""The controller, with its owner, its broadcasts and what must outlast a power cut. No hardware, no clock."""

from safepulse_device import command as cmd
from safepulse_device import controller, protocols
from safepulse_device import state as st
from safepulse_device.band import drift_when, edge_uc, rounded_shift_uc
from safepulse_device.errors import InputError
from safepulse_device.inbox import Inbox
from safepulse_device.readings import Readings
from safepulse_device.records import Records
from safepulse_device.settings import LEAST_SETPOINT_C, MOST_SETPOINT_C

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from safepulse_device.storage import Flash

OWNER_FILE = "owner.json"


def _to_uc(degrees_c: float) -> int:
    """By way of thousandths, so that the board's single precision and the host's double agree."""
    return round(degrees_c * 1_000) * 1_000


class Thermostat:
    def __init__(
        self, settings: "dict[str, Any]", files: "Flash | dict[str, Any]", firmware: int = st.LATEST_FIRMWARE
    ) -> None:
        """`settings` have been validated. The uptime starts at 0. Firmware 1 acts as a 1.0 board does."""
        self.state = state = st.new_state(firmware)
        self.now_s = 0
        self._records = Records(files)
        self._equipment: str = settings["equipment"]
        self._deadband_uc = _to_uc(settings["deadband_c"])
        # A room's range, widened around a freezer's or a tank's: "70", meant in °F, must not cook a home.
        self._least_c = max(LEAST_SETPOINT_C, min(5, round(settings["setpoint_c"]) - 10))
        self._most_c = min(MOST_SETPOINT_C, max(35, round(settings["setpoint_c"]) + 10))
        self._reading_uc = 0
        self.has_reading = False

        step_uc = 62_500 if settings["sensor"] == "ds18b20" else 10_000
        controller.fit_equipment(state, settings["min_off_s"], settings["min_on_s"], step_uc)
        comfort_uc = _to_uc(settings["comfort_c"])
        controller.enrol(
            state, settings["position"], settings["dither"], comfort_uc, settings["events_per_day"]
        )
        controller.set_frost_floor(state, _to_uc(settings["frost_c"] or 0))
        first = {"setpoint_uc": _to_uc(settings["setpoint_c"]), "mode": settings["mode"], "opted_out": False}
        self._owner = self._records.load(OWNER_FILE, first)
        self._apply_owner()
        controller.boot(state, 0)
        self._readings = Readings(state[st.SETPOINT_UC], _to_uc(settings["sensor_offset_c"] or 0))
        self.inbox = inbox = Inbox(settings, self._records, state)
        self.flashed_key_id = inbox.flashed_key_id

    def receive(self, data: bytes | bytearray | memoryview, now_unix_s: int) -> int:
        return self.inbox.receive(data, now_unix_s)

    def hand_over(self, data: bytes | memoryview) -> bool:
        return self.inbox.hand_over(data)

    @property
    def key_id(self) -> str | None:
        return self.inbox.key_id

    @property
    def problem(self) -> str | None:
        if self.has_reading or self.now_s <= controller.STALE_AFTER_S:  # a boot needs a few seconds
            return self._records.problem
        return "The sensor gives no good reading, so the relay stays off: check its wiring."

    def _apply_owner(self) -> None:
        mode = st.COOL if self._equipment == "cool" else st.HEAT
        is_on = self._owner["mode"] == self._equipment  # the wiring may have changed since the owner chose
        controller.set_band(
            self.state, mode if is_on else st.OFF, self._owner["setpoint_uc"], self._deadband_uc
        )
        controller.set_opt_out(self.state, self._owner["opted_out"])

    def _choose(self, key: str, value: object) -> None:
        if self._owner[key] != value or OWNER_FILE in (self._records.problem or ""):
            self._owner[key] = value
            self._apply_owner()
            self._records.save(OWNER_FILE, self._owner)

    def set_setpoint(self, text: str) -> None:
        text = text.strip()
        whole, point, fraction = text.partition(".")
        digits = whole[1:] if whole.startswith("-") else whole
        if (
            len(text) <= 24
            and digits
            and (fraction or not point)
            and not (digits + fraction).strip("0123456789")
        ):
            setpoint_mc = int(whole + (fraction + "000")[:3])
            if self._least_c * 1_000 <= setpoint_mc <= self._most_c * 1_000:
                self._choose("setpoint_uc", setpoint_mc * 1_000)
                return
        raise InputError(f"A set point is degrees C from {self._least_c} to {self._most_c}, such as 21.5.")

    def set_mode(self, text: str) -> None:
        text = text.strip().lower()
        if text not in (self._equipment, "off"):
            raise InputError(f"The mode is {self._equipment}, which is what is wired, or off.")
        self._choose("mode", text)

    def set_opt_out(self, text: str) -> None:
        text = text.strip().lower()
        if text not in ("on", "off"):
            raise InputError("The opt-out is on or off.")
        self._choose("opted_out", text == "on")

    def step(self, now_s: int, reading_uc: int, age_s: int) -> int:
        """Obey what is due, then decide the relay. Allocates only to save the record of a command."""
        if self.state[st.FIRMWARE] >= 2:
            readings = self._readings
            readings.see(reading_uc, now_s - age_s, now_s - self.now_s)
            reading_uc, age_s = readings.believed_uc, max(age_s, now_s - readings.at_s)
        self.now_s, self._reading_uc = now_s, reading_uc
        self.has_reading = controller.is_sound(reading_uc, age_s)
        self.inbox.obey_due(now_s, self.has_reading)
        return controller.tick(self.state, now_s, reading_uc, age_s)

    def _event_ends_s(self) -> int | None:
        """Where the temperature decides the end, the latest that it can be."""
        state = self.state
        if state[st.ASKED_SHIFT_UC]:
            return state[st.RETURN_AT_S]
        if state[st.PHASE] == protocols.SP3_HOLD:
            return state[st.TIMER_FROM_S] + state[st.TIMER_LENGTH_S]
        is_over = state[st.PHASE] == protocols.IDLE or protocols.is_scattering(state)
        return None if is_over else state[st.GIVE_UP_S]

    def _holding(self) -> str | None:
        """The relay's state, if an event keeps it so where the owner's band alone would not."""
        state = self.state
        relay, phase = state[st.RELAY], state[st.PHASE]
        drift = drift_when(state, relay)
        own_edge_uc = state[st.SETPOINT_UC] + drift * state[st.HALF_BAND_UC]
        is_pulse = phase in (protocols.SP1_OUT, protocols.SP3_HOLD, protocols.SP3_KEPT)
        is_shifted = drift * (edge_uc(state, drift) - own_edge_uc) > 0
        is_past = drift * (self._reading_uc - own_edge_uc) >= 0
        if self.has_reading and ((is_pulse and relay == state[st.FAVOURED]) or (is_shifted and is_past)):
            return "on" if relay else "off"
        return None

    def status(self) -> "dict[str, Any]":
        state, ends_s = self.state, self._event_ends_s()
        return {
            "temperature_c": self._reading_uc / 1e6 if self.has_reading else None,
            "setpoint_c": state[st.SETPOINT_UC] / 1e6,
            "setpoint_in_force_c": (state[st.SETPOINT_UC] + rounded_shift_uc(state)) / 1e6,
            "setpoint_range_c": [self._least_c, self._most_c],
            "mode": self._equipment if state[st.MODE] else "off",
            "relay": bool(state[st.RELAY]),
            "opted_out": bool(state[st.OPTED_OUT]),
            "event": None if ends_s is None else cmd.PROTOCOL_NAMES[self.inbox.event],
            "event_ends_in_s": None if ends_s is None else max(0, ends_s - self.now_s),
            "holding": self._holding(),
            "problem": self.problem,
        }

    def report(self) -> "dict[str, Any]":
        """The status, and what helps to find a fault."""
        report = self.status()
        self.inbox.add_to(report)
        report["uptime_s"] = self.now_s
        return report

    def act(self, verb: str, rest: str) -> "dict[str, Any] | None":
        """The owner's words, as the console takes them."""
        if verb == "status":
            return self.report()
        if verb == "setpoint":
            self.set_setpoint(rest)
        elif verb == "mode":
            self.set_mode(rest)
        elif verb == "optout":
            self.set_opt_out(rest)
        else:
            raise InputError("There is no such request; see docs/reference/serial.md.")
        return None
