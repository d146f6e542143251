"""The controller, with its owner, its broadcasts and what must outlast a power cut. No hardware, no clock."""

from array import array
from binascii import hexlify, unhexlify

from safepulse_device import agenda, controller, handover, protocols, receiver
from safepulse_device import command as cmd
from safepulse_device import state as st
from safepulse_device.compat import Ints, const
from safepulse_device.errors import InputError
from safepulse_device.frame import MAX_CLOCK_SKEW_S
from safepulse_device.settings import LEAST_SETPOINT_C, MOST_SETPOINT_C
from safepulse_device.signature import key_id

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from safepulse_device.storage import Flash

OWNER_FILE = "owner.json"
REPLAY_FILE = "replay.json"
KEY_FILE = "key.json"
_RECORD_VERSION = const(1)
_IDLE_CANCEL_SAVE_S = const(900)  # no daily cap limits cancels, so this does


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
        self.problem: str | None = None
        self._files = files
        self._equipment: str = settings["equipment"]
        self._deadband_uc = _to_uc(settings["deadband_c"])
        # A room's range, widened around a freezer's or a tank's: "70", meant in °F, must not cook a home.
        self._least_c = max(LEAST_SETPOINT_C, min(5, round(settings["setpoint_c"]) - 10))
        self._most_c = min(MOST_SETPOINT_C, max(35, round(settings["setpoint_c"]) + 10))
        self._reading_uc = controller.NO_READING_UC
        self._agenda = agenda.new_agenda()
        # One more than the slots, for the frame that is being heard
        self._entries = [array("i", [0] * agenda.ENTRY_FIELDS) for _ in range(agenda.SLOTS + 1)]
        self._before = st.new_state()
        self._event = cmd.CANCEL
        self._outcome: str | None = None
        self._boot_unix_s: int | None = None
        self._cancel_save_at_s = 0
        self._is_cancel_unsaved = False

        step_uc = 62_500 if settings["sensor"] == "ds18b20" else 10_000
        controller.fit_equipment(state, settings["min_off_s"], settings["min_on_s"], step_uc)
        comfort_uc = _to_uc(settings["comfort_c"])
        controller.enrol(
            state, settings["position"], settings["dither"], comfort_uc, settings["events_per_day"]
        )
        first = {"setpoint_uc": _to_uc(settings["setpoint_c"]), "mode": settings["mode"], "opted_out": False}
        self._owner = self._load(OWNER_FILE, first)
        self._apply_owner()
        controller.boot(state, 0)

        modulus = unhexlify(settings["public_key"] or "")
        self._fleet: str = settings["fleet"]
        self.flashed_key_id = hexlify(key_id(modulus)).decode() if modulus else None
        self._take_key(modulus)
        # A key that was handed over outlasts a flash with the key it descends from, but not with another.
        handed = self._load(KEY_FILE, {"flashed_key_id": "", "modulus": ""})
        if handed["flashed_key_id"] == self.flashed_key_id:
            try:
                self._take_key(unhexlify(handed["modulus"]))
            except (ValueError, InputError):
                self.problem = f"{KEY_FILE} is damaged: the flashed key is in use."
        blank = {"key_id": "", "sequence": 0, "events": 0, "day_ends_unix_s": 0}
        self._replay = self._load(REPLAY_FILE, blank)
        self._is_replay_lost = REPLAY_FILE in (self.problem or "")
        if self._receiver and self._replay["key_id"] == self.key_id:
            self._receiver.sequence = self._replay["sequence"]

    def _take_key(self, modulus: bytes) -> None:
        self._receiver = (
            receiver.Receiver(self._fleet, modulus, 0, self.state[st.FIRMWARE]) if modulus else None
        )
        self._modulus = modulus
        self.key_id = hexlify(key_id(modulus)).decode() if modulus else None

    def hand_over(self, data: bytes | memoryview) -> bool:
        """Move to the operator's next key. True if this was its hand-over, and it is saved."""
        modulus = handover.successor(bytes(data), self._fleet, self._modulus)
        if modulus is None:
            return False
        record = {
            "flashed_key_id": self.flashed_key_id,
            "modulus": hexlify(modulus).decode(),
            "version": _RECORD_VERSION,
        }
        if not self._save(KEY_FILE, record):
            return False
        self._take_key(modulus)
        return True

    def _load(self, name: str, default: "dict[str, Any]") -> "dict[str, Any]":
        """Keys that this version does not know are kept, and saved again."""
        default["version"] = _RECORD_VERSION
        try:
            record = self._files.get(name)
        except InputError:
            record = {}
        if record is None:
            return default
        is_whole = all([type(record.get(key)) is type(default[key]) for key in default])  # noqa: C419
        if is_whole and record["version"] == _RECORD_VERSION:
            setpoint_uc = record.get("setpoint_uc", 0)
            if LEAST_SETPOINT_C * 1_000_000 <= setpoint_uc <= MOST_SETPOINT_C * 1_000_000:
                return record.copy()
        self.problem = f"{name} is damaged or from a later version: its first values are in use."
        return default

    def _save(self, name: str, record: "dict[str, Any]") -> bool:
        try:
            self._files[name] = record.copy()
        except OSError:
            self.problem = f"{name} cannot be saved: the flash is full or worn."
            return False
        if name in (self.problem or ""):
            self.problem = None
        return True

    def _apply_owner(self) -> None:
        mode = st.COOL if self._equipment == "cool" else st.HEAT
        is_on = self._owner["mode"] == self._equipment  # the wiring may have changed since the owner chose
        controller.set_band(
            self.state, mode if is_on else st.OFF, self._owner["setpoint_uc"], self._deadband_uc
        )
        controller.set_opt_out(self.state, self._owner["opted_out"])

    def _choose(self, key: str, value: object) -> None:
        if self._owner[key] != value or OWNER_FILE in (self.problem or ""):
            self._owner[key] = value
            self._apply_owner()
            self._save(OWNER_FILE, self._owner)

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

    def receive(self, data: bytes | bytearray | memoryview, now_unix_s: int) -> int:
        """Check a frame, and keep its command if it is for this board. Returns the receiver's reason."""
        decoder, state = self._receiver, self.state
        if decoder is None:
            return receiver.UNKNOWN_KEY
        reason = decoder.accept(data, now_unix_s)
        if reason != receiver.ACCEPTED:
            return reason
        boot_unix_s = now_unix_s - self.now_s
        if self._boot_unix_s is None:  # only now can the saved day be placed on the uptime
            state[st.EVENTS] = max(0, min(self._replay["events"], state[st.EVENTS_PER_DAY]))
            state[st.DAY_ENDS_S] = max(
                0, min(self._replay["day_ends_unix_s"] - boot_unix_s, controller.DAY_S)
            )
        self._boot_unix_s = boot_unix_s
        if self._is_replay_lost and decoder.issued_unix_s <= boot_unix_s + MAX_CLOCK_SKEW_S:
            return receiver.REPLAYED
        row = min(set(range(len(self._entries))) - set(self._agenda[: self._agenda[agenda.WAITING]]))
        entry = self._entries[row]
        entry[: cmd.FIELDS] = decoder.command
        entry[agenda.START_S] = decoder.start_unix_s - boot_unix_s
        entry[agenda.EXPIRES_S] = decoder.expires_unix_s - boot_unix_s
        if agenda.hear(self._agenda, self._entries, row, state) == row:
            self._outcome = controller.OUTCOME_NAMES[self._agenda[agenda.FATE]]
        return reason

    def _save_replay(self) -> bool:
        record = self._replay
        record["key_id"] = self.key_id
        record["sequence"] = self._receiver.sequence if self._receiver else 0
        record["events"] = self.state[st.EVENTS]
        record["day_ends_unix_s"] = (self._boot_unix_s or 0) + self.state[st.DAY_ENDS_S]
        self._is_cancel_unsaved = False
        return self._save(REPLAY_FILE, record)

    def _obey(self, command: Ints) -> None:
        state, protocol = self.state, cmd.protocol_of(command)
        self._before[:] = state
        outcome = controller.obey(state, self.now_s, command, allow_naive=False)
        self._outcome = controller.OUTCOME_NAMES[outcome]
        if outcome != controller.OBEYED:
            return
        if protocol == cmd.CANCEL:
            self._is_cancel_unsaved = True
        elif self._save_replay():
            self._event = protocol
            self._cancel_save_at_s = 0  # the first cancel after an event is saved at once
        else:  # a command that cannot be recorded could be obeyed twice
            state[:] = self._before
            self._outcome = "not-saved"

    def step(self, now_s: int, reading_uc: int, age_s: int) -> int:
        """Obey what is due, then decide the relay. Allocates only to save the record of a command."""
        self.now_s = now_s
        while (row := agenda.take_next(self._agenda, self._entries, now_s)) != agenda.NO_ROW:
            if self._agenda[agenda.FATE] == agenda.DUE:
                self._obey(self._entries[row])
        if self._is_cancel_unsaved and now_s >= self._cancel_save_at_s:
            self._cancel_save_at_s = now_s + _IDLE_CANCEL_SAVE_S
            self._save_replay()
        self._reading_uc = reading_uc if age_s <= controller.STALE_AFTER_S else controller.NO_READING_UC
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

    def status(self) -> "dict[str, Any]":
        state, ends_s = self.state, self._event_ends_s()
        has_reading = controller.TOO_COLD_UC < self._reading_uc < controller.TOO_HOT_UC
        shift_uc = (state[st.LOW_SHIFT_UC] + state[st.HIGH_SHIFT_UC]) // 2
        return {
            "temperature_c": self._reading_uc / 1e6 if has_reading else None,
            "setpoint_c": state[st.SETPOINT_UC] / 1e6,
            "setpoint_in_force_c": (state[st.SETPOINT_UC] + shift_uc) / 1e6,
            "mode": self._equipment if state[st.MODE] else "off",
            "relay": bool(state[st.RELAY]),
            "opted_out": bool(state[st.OPTED_OUT]),
            "event": None if ends_s is None else cmd.PROTOCOL_NAMES[self._event],
            "event_ends_in_s": None if ends_s is None else max(0, ends_s - self.now_s),
        }

    def report(self) -> "dict[str, Any]":
        """The status, and what helps to find a fault."""
        report, decoder = self.status(), self._receiver
        report["events_today"] = controller.events_today(self.state, self.now_s)
        if self._boot_unix_s is None and self._replay["events"]:
            report["events_today"] = None  # only a frame tells whether the saved day is over
        report["key_id"] = self.key_id
        report["waiting"] = self._agenda[agenda.WAITING]
        report["sequence"] = decoder.sequence if decoder else 0
        counts = zip(receiver.REASON_NAMES, decoder.counts if decoder else ())
        report["frames"] = {name: count for name, count in counts if count}
        report["outcome"] = self._outcome
        report["uptime_s"] = self.now_s
        report["problem"] = self.problem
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
            raise InputError("There is no such request; see docs/serial.md.")
        return None
