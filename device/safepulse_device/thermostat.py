"""The controller, with its owner, its broadcasts and what must outlast a power cut. No hardware, no clock."""

from safepulse_device import agenda, controller, protocols
from safepulse_device import command as cmd
from safepulse_device import state as st
from safepulse_device.band import drift_when, edge_uc, rounded_shift_uc
from safepulse_device.compat import const
from safepulse_device.errors import InputError
from safepulse_device.inbox import UNSAVED, Inbox
from safepulse_device.progress import IS_LOSING, follow_room, forget_room, new_progress
from safepulse_device.readings import Readings
from safepulse_device.records import OWNER_FILE, SETPOINT_KEYS, Records
from safepulse_device.settings import modes_of, setpoint_range_c
from safepulse_device.wake import NEVER_S

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from safepulse_device.scheduler import Scheduler
    from safepulse_device.storage import Flash

_DIGEST_PRIME = const(16_777_213)  # times 31, still a small integer


def _to_uc(degrees_c: float) -> int:
    """By way of thousandths, so that the board's single precision and the host's double agree."""
    return round(degrees_c * 1_000) * 1_000


def _mixed(digest: int, value: object) -> int:
    return (digest * 31 + hash(value) % _DIGEST_PRIME) % _DIGEST_PRIME


def _is_on(text: str, name: str) -> bool:
    text = text.strip().lower()
    if text not in ("on", "off"):
        raise InputError(f"The {name} is on or off.")
    return text == "on"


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
        self._frost_uc = _to_uc(settings["frost_c"] or 0)
        self.setpoint_range_c = setpoint_range_c(settings)
        self.reading_uc = 0
        self.has_reading = False
        self._progress = new_progress()

        step_uc = 62_500 if settings["sensor"] == "ds18b20" else 10_000
        controller.fit_equipment(state, settings["min_off_s"], settings["min_on_s"], step_uc)
        comfort_uc = _to_uc(settings["comfort_c"])
        controller.enrol(
            state, settings["position"], settings["dither"], comfort_uc, settings["events_per_day"]
        )
        from safepulse_device.choices import load_choices

        # The flashed set points: the only one or the heater's, and the cooler's on a board that has both
        self._flashed_uc = _to_uc(settings["setpoint_c"]), _to_uc(settings.get("cool_setpoint_c", 0))
        self._owner, self._owner_problem = load_choices(self._records, settings, self._flashed_uc)
        self._scheduler: Scheduler | None = None
        if "schedule" in settings:
            from safepulse_device.scheduler import Scheduler as Loaded

            self._scheduler = Loaded(settings, state, self._owner.get("held"), self._save)
        state[st.SERVED_MODE] = self._wanted_mode()
        self._apply_mode(self._first_setpoint_uc())
        controller.set_opt_out(state, self._owner["opted_out"])
        state[st.SKIP_UNTIL_S] = NEVER_S if self._owner.get("skips") is True else 0
        controller.boot(state, 0)
        self.readings = Readings(state[st.SETPOINT_UC], _to_uc(settings["sensor_offset_c"] or 0))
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
        if not self.has_reading and self.now_s > controller.STALE_AFTER_S:  # a boot needs a few seconds
            return "The sensor gives no good reading, so the relay stays off: check its wiring."
        if self._progress[IS_LOSING]:
            return "The equipment runs, but the temperature has gone far the wrong way: check it."
        return self._records.problem or self._owner_problem

    def _wanted_mode(self) -> int:
        """Equipment that can do both waits as a heater while it is off, for the frost floor's sake."""
        return st.COOL if self._equipment == "cool" or self._owner["mode"] == "cool" else st.HEAT

    def _is_second_mode(self) -> bool:
        return self._owner["mode"] == "cool" != self._equipment

    def _first_setpoint_uc(self) -> int:
        """Of the wanted mode. Heating and cooling each have their own."""
        if self._scheduler:
            return self._scheduler.begin(self._wanted_mode(), self._flashed_uc[self._is_second_mode()])
        return int(self._owner[SETPOINT_KEYS[self._is_second_mode()]])

    def _apply_mode(self, setpoint_uc: int) -> None:
        state, mode = self.state, self._wanted_mode()
        if mode != state[st.SERVED_MODE]:
            mode = st.OFF
        controller.set_frost_floor(state, self._frost_uc if mode == st.HEAT else 0)
        controller.set_band(state, mode * (self._owner["mode"] != "off"), setpoint_uc, self._deadband_uc)

    def _save(self, key: str, value: object) -> None:
        if self._owner.get(key) != value:
            self._owner[key] = value
            self._records.save(OWNER_FILE, self._owner)

    def _choose(self, key: str, value: object) -> None:
        if self._owner_problem or OWNER_FILE in (self._records.problem or ""):
            self._owner_problem = self._owner[key] = None
        self._save(key, value)

    def set_setpoint(self, text: str) -> None:
        text, (least_c, most_c) = text.strip(), self.setpoint_range_c
        whole, point, fraction = text.partition(".")
        digits = whole[1:] if whole.startswith("-") else whole
        if (
            len(text) <= 24
            and digits
            and (fraction or not point)
            and not (digits + fraction).strip("0123456789")
        ):
            setpoint_mc = int(whole + (fraction + "000")[:3])
            if least_c * 1_000 <= setpoint_mc <= most_c * 1_000:
                self._apply_mode(setpoint_mc * 1_000)
                if self._scheduler:
                    self._owner_problem = None
                    self._scheduler.hold(self.now_s)
                else:
                    self._choose(SETPOINT_KEYS[self._is_second_mode()], setpoint_mc * 1_000)
                return
        raise InputError(f"A set point is degrees C from {least_c} to {most_c}, such as 21.5.")

    def set_mode(self, text: str) -> None:
        text, wired = text.strip().lower(), modes_of(self._equipment)
        if text != "off" and text not in wired:
            raise InputError(f"The mode is {' or '.join(wired)}, which is what is wired, or off.")
        is_same = len(wired) == 1 or (text == "cool") == self._is_second_mode()
        if not is_same:  # in the same write, or a power cut could leave a cooler's 30 °C to the heater
            self._owner.pop("held", None)
        self._choose("mode", text)
        self._apply_mode(self.state[st.SETPOINT_UC] if is_same else self._first_setpoint_uc())

    def set_opt_out(self, text: str) -> None:
        is_on = _is_on(text, "opt-out")
        controller.set_opt_out(self.state, is_on)
        self._choose("opted_out", is_on)

    def set_skip(self, text: str) -> None:
        if _is_on(text, "skip"):
            controller.skip(self.state, self.now_s)
        else:
            self.state[st.SKIP_UNTIL_S] = 0
        self._choose("skips", self.state[st.SKIP_UNTIL_S] == NEVER_S)

    def step(self, now_s: int, reading_uc: int, age_s: int) -> int:
        """Obey what is due, then decide the relay. Allocates only to save a record."""
        state = self.state
        if state[st.FIRMWARE] >= 2:
            readings = self.readings
            readings.see(reading_uc, now_s - age_s, now_s - self.now_s)
            reading_uc = readings.believed_uc
            age_s = max(age_s, now_s - readings.at_s)
        self.now_s = now_s
        self.reading_uc = reading_uc
        self.has_reading = controller.is_sound(reading_uc, age_s)
        mode = self._wanted_mode()
        if mode != state[st.SERVED_MODE] and controller.change_over(state, now_s, mode):
            self._apply_mode(state[st.SETPOINT_UC])
            forget_room(self._progress)
        try:
            if self._scheduler:
                self._scheduler.follow(now_s, self.inbox.boot_unix_s)
            self.inbox.obey_due(now_s, self.has_reading)
            if self._owner.get("skips") and state[st.SKIP_UNTIL_S] != NEVER_S:
                self._save("skips", False)
        except MemoryError:  # before the command has changed anything, so only it is lost
            self._records.problem = UNSAVED
        relay = controller.tick(state, now_s, reading_uc, age_s)
        if self.has_reading:  # a lost reading, and the rest after it, do not end the run
            # Switching it off and on is the first thing that an owner tries, and mends nothing.
            is_wanted = relay or state[st.IS_LATE] or (self._progress[IS_LOSING] and not state[st.MODE])
            follow_room(self._progress, now_s, state[st.SERVED_MODE] * reading_uc, is_wanted)
        return relay

    def _event_left_s(self) -> int:
        return protocols.event_ends_s(self.state, self.now_s) - self.now_s

    def _holding(self) -> str | None:
        """The relay's state, if an event keeps it so where the owner's band alone would not."""
        state = self.state
        relay, phase = state[st.RELAY], state[st.PHASE]
        drift = drift_when(state, relay)
        own_edge_uc = state[st.SETPOINT_UC] + drift * state[st.HALF_BAND_UC]
        is_pulse = phase in (protocols.SP1_OUT, protocols.SP3_HOLD, protocols.SP3_KEPT)
        is_shifted = drift * (edge_uc(state, drift) - own_edge_uc) > 0
        is_past = drift * (self.reading_uc - own_edge_uc) >= 0
        if self.has_reading and ((is_pulse and relay == state[st.FAVOURED]) or (is_shifted and is_past)):
            return "on" if relay else "off"
        return None

    def _is_ordinary(self) -> bool:
        state = self.state
        is_idle = state[st.PHASE] == protocols.IDLE or protocols.is_scattering(state)
        return is_idle and not state[st.ASKED_SHIFT_UC]

    def digest(self) -> int:
        """Changes with anything in `status` but the temperature and the passing time. Allocates nothing."""
        state, left_s, entry = self.state, self._event_left_s(), self.inbox.next_event()
        digest = state[st.RELAY] + 2 * state[st.OPTED_OUT] + 4 * self.has_reading
        digest = _mixed(digest, state[st.MODE] + 3 * state[st.SERVED_MODE] + 4)
        digest = _mixed(_mixed(digest, self._owner["mode"]), controller.is_skipping(state, self.now_s))
        digest = _mixed(digest, self._scheduler and self._scheduler.next_change(self.now_s))
        digest = _mixed(_mixed(digest, state[st.SETPOINT_UC]), rounded_shift_uc(state))
        digest = _mixed(digest, self.now_s + left_s if left_s else self._is_ordinary())
        digest = _mixed(_mixed(digest, self._holding()), self.problem)
        for field in range(agenda.ENTRY_FIELDS if entry else 0):
            digest = _mixed(digest, entry and entry[field])
        return _mixed(digest, self.inbox.event)

    def status(self) -> "dict[str, Any]":
        state, left_s = self.state, self._event_left_s()
        name = in_s = direction = length_s = None
        entry = self.inbox.next_event()
        if entry and state[st.MODE] and state[st.EVENTS_PER_DAY] and not state[st.OPTED_OUT]:
            name = cmd.PROTOCOL_NAMES[cmd.protocol_of(entry)]
            in_s = max(0, entry[agenda.START_S] - self.now_s)
            direction = cmd.DIRECTION_NAMES[entry[cmd.DIRECTION]]
            if protocols.protocol_for(state, entry) != cmd.SP1:  # a hybrid is SP-1 on some boards
                length_s = entry[cmd.HOLD_S] or entry[cmd.WIDTH_S]
        status = {
            "temperature_c": self.reading_uc / 1e6 if self.has_reading else None,
            "setpoint_c": state[st.SETPOINT_UC] / 1e6,
            "setpoint_in_force_c": (state[st.SETPOINT_UC] + rounded_shift_uc(state)) / 1e6,
            "setpoint_range_c": list(self.setpoint_range_c),
            "mode": self._owner["mode"],
            "serving": "cool" if state[st.SERVED_MODE] == st.COOL else "heat",
            "relay": bool(state[st.RELAY]),
            "opted_out": bool(state[st.OPTED_OUT]),
            "skipping": controller.is_skipping(state, self.now_s),
            "event": cmd.PROTOCOL_NAMES[self.inbox.event] if left_s else None,
            "event_ends_in_s": left_s or None,
            "returning": not (left_s or self._is_ordinary()),
            "next_event": name,
            "next_event_in_s": in_s,
            "next_event_direction": direction,
            "next_event_length_s": length_s,
            "next_change_in_s": None,
            "next_change_setpoint_c": None,
            "holding": self._holding(),
            "problem": self.problem,
        }
        if self._scheduler:
            self._scheduler.add_to(status, self.now_s)
        return status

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
        elif verb == "skip" and self.state[st.FIRMWARE] >= 3:
            self.set_skip(rest)
        else:
            raise InputError("There is no such request; see docs/reference/serial.md.")
        return None
