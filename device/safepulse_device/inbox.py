"""What becomes of the operator's frames on a board: its key, its waiting commands and its replay record."""

import struct
from array import array
from binascii import hexlify, unhexlify

from safepulse_device import agenda, controller, frame, handover, receiver
from safepulse_device import command as cmd
from safepulse_device import state as st
from safepulse_device.compat import Ints, const
from safepulse_device.errors import InputError
from safepulse_device.records import RECORD_VERSION, Records
from safepulse_device.signature import key_id

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

REPLAY_FILE = "replay.json"
KEY_FILE = "key.json"
_IDLE_CANCEL_SAVE_S = const(900)  # no daily cap limits cancels, so this does
_WITHDRAWALS_AT_ONCE = const(8)  # saved without that pause
_QUIET_S = const(3)  # after which the broker is taken to have handed over all that it keeps
_LONGEST_GATHERING_S = const(60)  # a flood must not hold up the agenda
_MOST_GATHERED = const(16)
_FAR_S = const(0x3FFF_FFFF)  # the ESP32's largest small integer


def _small(time_s: int) -> int:
    return max(-_FAR_S, min(time_s, _FAR_S))


class Inbox:
    def __init__(self, settings: "dict[str, Any]", records: Records, state: Ints) -> None:
        self.state = state
        self.now_s = 0
        self._records = records
        self._agenda = agenda.new_agenda()
        # One more than the slots, for the frame that is being heard
        self._entries = [array("i", [0] * agenda.ENTRY_FIELDS) for _ in range(agenda.SLOTS + 1)]
        self._gathered: list[tuple[int, Ints]] = []  # by sequence, until the broker has handed over all
        self._owed: list[int] = []
        self._quiet_at_s = self._gather_until_s = 0
        self._placed_day_ends_s = state[st.DAY_ENDS_S]
        self._withdrawal_save_at_s = -_FAR_S
        self._is_withdrawal_unsaved = False
        self._before = st.new_state()
        self.event = cmd.CANCEL
        self._outcome: str | None = None
        self._boot_unix_s: int | None = None
        self._cancel_save_at_s = 0
        self._is_unsaved = False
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
            self._receiver.sequence = self._settled = self._replay["sequence"]
            owed = self._replay.get("waiting")
            if isinstance(owed, list):
                self._owed = owed[: agenda.SLOTS]

    def _take_key(self, modulus: bytes) -> None:
        self._receiver = (
            receiver.Receiver(self._fleet, modulus, 0, self.state[st.FIRMWARE]) if modulus else None
        )
        self._modulus = modulus
        self._sequences = [0] * (agenda.SLOTS + 1)  # of the entries
        # Up to this sequence a kept frame is old news, unless a power cut took it from the agenda.
        self._settled = 0
        self._owed = []
        self.key_id: str | None = hexlify(key_id(modulus)).decode() if modulus else None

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
        self.catch_up()
        self._take_key(modulus)
        return True

    def set_clock(self, now_unix_s: int) -> None:
        """Place on the uptime, again, all that was given in Unix time."""
        state, boot_unix_s, before_unix_s = self.state, now_unix_s - self.now_s, self._boot_unix_s
        self._boot_unix_s = boot_unix_s
        if before_unix_s is None:
            state[st.EVENTS] = max(0, min(self._replay["events"], state[st.EVENTS_PER_DAY]))
        elif before_unix_s == boot_unix_s or state[st.FIRMWARE] < 2:
            return
        else:
            for entry in self._entries + [pair[1] for pair in self._gathered]:
                for field in (agenda.START_S, agenda.EXPIRES_S):
                    entry[field] = _small(entry[field] + before_unix_s - boot_unix_s)
            if state[st.DAY_ENDS_S] != self._placed_day_ends_s:
                # A day that began since the boot has the right length, but was saved with the wrong end.
                self._is_unsaved |= abs(before_unix_s - boot_unix_s) > frame.MAX_CLOCK_SKEW_S
                return
        ends_s = max(0, min(self._replay["day_ends_unix_s"] - boot_unix_s, controller.DAY_S))
        state[st.DAY_ENDS_S] = self._placed_day_ends_s = ends_s

    def recall(self, data: bytes | memoryview, now_unix_s: int) -> None:
        """Take a frame that the broker kept. These come in any order, so they are gathered first."""
        self._quiet_at_s = self.now_s + _QUIET_S
        if len(data) != frame.FRAME_BYTES or self.state[st.FIRMWARE] < 2:
            return
        sequence = struct.unpack_from(frame.SCHEDULE_FORMAT, data, frame.SCHEDULE_AT)[0]
        command: Any = struct.unpack_from(frame.COMMAND_FORMAT, data, frame.COMMAND_AT)
        if (
            (sequence > self._settled or sequence in self._owed)
            and sequence not in [pair[0] for pair in self._gathered]
            and cmd.addresses(command, self.state[st.POSITION])
        ):
            self.receive(data, now_unix_s, sequence)

    def receive(self, data: bytes | bytearray | memoryview, now_unix_s: int, kept_sequence: int = 0) -> int:
        """Check a frame, and keep its command if it is for this board. Returns the receiver's reason."""
        decoder, gathered = self._receiver, self._gathered
        if decoder is None:
            return receiver.UNKNOWN_KEY
        reason = decoder.accept(data, now_unix_s, kept_sequence > 0)
        if reason != receiver.ACCEPTED:
            return reason
        self.set_clock(now_unix_s)
        boot_unix_s = now_unix_s - self.now_s
        if self._is_replay_lost and decoder.issued_unix_s <= boot_unix_s + frame.MAX_CLOCK_SKEW_S:
            return receiver.REPLAYED
        entry = array("i", decoder.command)
        entry.append(_small(decoder.start_unix_s - boot_unix_s))
        entry.append(_small(decoder.expires_unix_s - boot_unix_s))
        if kept_sequence and decoder.start_unix_s < now_unix_s:
            if entry[cmd.PROTOCOL] != cmd.CANCEL:
                return receiver.EXPIRED  # a street that comes back together must not start it late, together
            entry[agenda.EXPIRES_S] = entry[agenda.START_S] - 1  # which marks it as past
        if not (kept_sequence or gathered):
            self._settled = decoder.sequence
            self._hear(decoder.sequence, entry)
        elif cmd.addresses(entry, self.state[st.POSITION]):
            self._gather(kept_sequence or decoder.sequence, entry)
        return reason

    def _gather(self, sequence: int, entry: Ints) -> None:
        gathered = self._gathered
        if not gathered:
            self._gather_until_s = self.now_s + _LONGEST_GATHERING_S
        gathered.append((sequence, entry))
        gathered.sort(key=lambda pair: pair[0])
        if len(gathered) > _MOST_GATHERED:
            # Hearing the oldest now shuts out older cancels, which is safe only if no command waits.
            events = [at for at, pair in enumerate(gathered) if pair[1][cmd.PROTOCOL] != cmd.CANCEL]
            if events and (events[0] == 0 or self._agenda[agenda.WAITING]):
                gathered.pop(events[-1])
            else:
                self.catch_up(_MOST_GATHERED)

    def catch_up(self, leaving: int = 0) -> None:
        """Hear the gathered frames, in the order in which they were sent."""
        waiting = self._agenda
        while len(self._gathered) > leaving:
            sequence, entry = self._gathered.pop(0)
            self._settled = max(self._settled, sequence)
            self._owed = []
            if entry[agenda.EXPIRES_S] >= entry[agenda.START_S]:
                self._hear(sequence, entry)
                continue
            self._is_unsaved = True
            while agenda.withdraw(waiting, self._entries, entry, waiting[agenda.WAITING]) != agenda.NO_ROW:
                self._is_withdrawal_unsaved = True
                self._outcome = controller.OUTCOME_NAMES[controller.WITHDRAWN]
            if self.event != cmd.CANCEL:  # an event has begun since the boot, and may still run
                self._obey(entry)

    def _waiting_rows(self) -> list[int]:
        return list(self._agenda[: self._agenda[agenda.WAITING]])

    def _hear(self, sequence: int, entry: Ints) -> None:
        row = min(set(range(len(self._entries))) - set(self._waiting_rows()))
        self._entries[row], self._sequences[row] = entry, sequence
        if agenda.hear(self._agenda, self._entries, row, self.state) == row:
            self._outcome = controller.OUTCOME_NAMES[self._agenda[agenda.FATE]]
        elif entry[cmd.PROTOCOL] == cmd.CANCEL:
            self._owed = []  # it cannot withdraw what comes back after it

    def _save_replay(self) -> bool:
        record = self._replay
        record["key_id"] = self.key_id
        record["sequence"] = self._receiver.sequence if self._receiver else 0
        record["events"] = self.state[st.EVENTS]
        record["day_ends_unix_s"] = (self._boot_unix_s or 0) + self.state[st.DAY_ENDS_S]
        record.pop("waiting", None)
        waiting = [self._sequences[row] for row in self._waiting_rows()] + self._owed
        if waiting and self.state[st.FIRMWARE] >= 2:
            record["waiting"] = waiting[: agenda.SLOTS]
        self._is_unsaved = self._is_withdrawal_unsaved = False
        return self._records.save(REPLAY_FILE, record)

    def _obey(self, command: Ints) -> None:
        state, protocol = self.state, cmd.protocol_of(command)
        self._before[:] = state
        outcome = controller.obey(state, self.now_s, command, allow_naive=False)
        self._outcome = controller.OUTCOME_NAMES[outcome]
        if outcome != controller.OBEYED:
            return
        if protocol == cmd.CANCEL:
            self._is_unsaved = True
        elif self._save_replay():
            self.event = protocol
            self._cancel_save_at_s = 0  # the first cancel after an event is saved at once
        else:  # a command that cannot be recorded could be obeyed twice
            state[:] = self._before
            self._outcome = "not-saved"

    def obey_due(self, now_s: int, has_reading: bool) -> None:
        """Allocates only to hear gathered frames, and to save the record of a command."""
        self.now_s = now_s
        if self._gathered:
            if now_s < min(self._quiet_at_s, self._gather_until_s):
                return  # a cancel may be among those still to come
            self.catch_up()
        if not has_reading and now_s <= controller.STALE_AFTER_S and self.state[st.FIRMWARE] >= 2:
            return  # the sensor is still starting, and the controller would drop the event
        while (row := agenda.take_next(self._agenda, self._entries, now_s)) != agenda.NO_ROW:
            if self._agenda[agenda.FATE] == agenda.DUE:
                self._obey(self._entries[row])
            elif self._agenda[agenda.FATE] == controller.WITHDRAWN and self.state[st.FIRMWARE] >= 2:
                self._is_withdrawal_unsaved = True
        if self._is_withdrawal_unsaved and now_s >= self._withdrawal_save_at_s:
            from_s = max(self._withdrawal_save_at_s, now_s - (_WITHDRAWALS_AT_ONCE - 1) * _IDLE_CANCEL_SAVE_S)
            self._withdrawal_save_at_s = from_s + _IDLE_CANCEL_SAVE_S
            self._save_replay()
        if self._is_unsaved and now_s >= self._cancel_save_at_s:
            self._cancel_save_at_s = now_s + _IDLE_CANCEL_SAVE_S
            self._save_replay()

    def next_event(self) -> Ints | None:
        """The waiting entry that starts first, of those that no waiting cancel withdraws before then."""
        waiting, entries, first = self._agenda, self._entries, None
        for slot in range(waiting[agenda.WAITING]):
            entry = entries[waiting[slot]]
            for later in range(slot, waiting[agenda.WAITING]):
                other = entries[waiting[later]]
                is_before = other is entry or other[agenda.START_S] < entry[agenda.START_S]
                if other[cmd.PROTOCOL] == cmd.CANCEL and is_before and cmd.covers(other, entry):
                    break
            else:
                if first is None or entry[agenda.START_S] < first[agenda.START_S]:
                    first = entry
        return first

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
