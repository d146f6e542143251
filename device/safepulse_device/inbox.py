"""What becomes of the operator's frames on a board: its key, its waiting commands and its replay record."""

from array import array
from binascii import hexlify, unhexlify

from safepulse_device import agenda, controller, handover, receiver
from safepulse_device import command as cmd
from safepulse_device import state as st
from safepulse_device.compat import Ints, const
from safepulse_device.errors import InputError
from safepulse_device.frame import MAX_CLOCK_SKEW_S
from safepulse_device.records import RECORD_VERSION, Records
from safepulse_device.signature import key_id

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

REPLAY_FILE = "replay.json"
KEY_FILE = "key.json"
_IDLE_CANCEL_SAVE_S = const(900)  # no daily cap limits cancels, so this does


class Inbox:
    def __init__(self, settings: "dict[str, Any]", records: Records, state: Ints) -> None:
        self.state = state
        self.now_s = 0
        self._records = records
        self._agenda = agenda.new_agenda()
        # One more than the slots, for the frame that is being heard
        self._entries = [array("i", [0] * agenda.ENTRY_FIELDS) for _ in range(agenda.SLOTS + 1)]
        self._before = st.new_state()
        self.event = cmd.CANCEL
        self._outcome: str | None = None
        self._boot_unix_s: int | None = None
        self._cancel_save_at_s = 0
        self._is_cancel_unsaved = False
        modulus = unhexlify(settings["public_key"] or "")
        self._fleet: str = settings["fleet"]
        self.flashed_key_id = hexlify(key_id(modulus)).decode() if modulus else None
        self._take_key(modulus)
        # A key that was handed over outlasts a flash with the key it descends from, but not with another.
        handed = self._records.load(KEY_FILE, {"flashed_key_id": "", "modulus": ""})
        if handed["flashed_key_id"] == self.flashed_key_id:
            try:
                self._take_key(unhexlify(handed["modulus"]))
            except (ValueError, InputError):
                self._records.problem = f"{KEY_FILE} is damaged: the flashed key is in use."
        blank = {"key_id": "", "sequence": 0, "events": 0, "day_ends_unix_s": 0}
        self._replay = self._records.load(REPLAY_FILE, blank)
        self._is_replay_lost = REPLAY_FILE in (self._records.problem or "")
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
            "version": RECORD_VERSION,
        }
        if not self._records.save(KEY_FILE, record):
            return False
        self._take_key(modulus)
        return True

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
        return self._records.save(REPLAY_FILE, record)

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
            self.event = protocol
            self._cancel_save_at_s = 0  # the first cancel after an event is saved at once
        else:  # a command that cannot be recorded could be obeyed twice
            state[:] = self._before
            self._outcome = "not-saved"

    def obey_due(self, now_s: int) -> None:
        """Allocates only to save the record of a command."""
        self.now_s = now_s
        while (row := agenda.take_next(self._agenda, self._entries, now_s)) != agenda.NO_ROW:
            if self._agenda[agenda.FATE] == agenda.DUE:
                self._obey(self._entries[row])
        if self._is_cancel_unsaved and now_s >= self._cancel_save_at_s:
            self._cancel_save_at_s = now_s + _IDLE_CANCEL_SAVE_S
            self._save_replay()

    def add_to(self, report: "dict[str, Any]") -> None:
        decoder = self._receiver
        report["events_today"] = controller.events_today(self.state, self.now_s)
        if self._boot_unix_s is None and self._replay["events"]:
            report["events_today"] = None  # only a frame tells whether the saved day is over
        report["key_id"] = self.key_id
        report["waiting"] = self._agenda[agenda.WAITING]
        report["sequence"] = decoder.sequence if decoder else 0
        counts = zip(receiver.REASON_NAMES, decoder.counts if decoder else ())
        report["frames"] = {name: count for name, count in counts if count}
        report["outcome"] = self._outcome
