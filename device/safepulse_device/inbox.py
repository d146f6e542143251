"""What becomes of the operator's frames on a board: its key, its waiting commands and its replay record."""

import struct
from array import array
from binascii import hexlify, unhexlify

from safepulse_device import agenda, controller, frame, receiver
from safepulse_device import command as cmd
from safepulse_device import state as st
from safepulse_device.compat import Ints, const
from safepulse_device.errors import InputError
from safepulse_device.records import RECORD_VERSION, Records
from safepulse_device.signature import MODULUS_BYTES, key_id

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

REPLAY_FILE = "replay.json"
KEY_FILE = "key.json"
UNSAVED = REPLAY_FILE + " cannot be saved: out of memory."
_IDLE_CANCEL_SAVE_S = const(900)  # no daily cap limits cancels, so this does
_WITHDRAWALS_AT_ONCE = const(8)  # saved without that pause
_QUIET_S = const(3)  # after which the broker is taken to have handed over all that it keeps
_LONGEST_HOLD_S = const(60)  # a flood must not hold up cancels, nor make a command start late
_MOST_CANCELS = const(8)  # that are remembered one by one
_NO_OUTCOME = const(-1)
_NOT_SAVED = const(-2)
_FAR_S = const(0x3FFF_FFFF)  # the ESP32's largest small integer


def _small(time_s: int) -> int:
    return max(-_FAR_S, min(time_s, _FAR_S))


class Inbox:
    """Kept frames come in any order, so each cancel is judged against each command, whichever comes first."""

    def __init__(self, settings: "dict[str, Any]", records: Records, state: Ints) -> None:
        self.state = state
        self.now_s = self._quiet_at_s = self._hold_until_s = self._cancel_save_at_s = 0
        self.event = cmd.CANCEL
        self._records = records
        self._agenda = agenda.new_agenda()
        # Row 0 is the entry that was last obeyed, at first a blank. The rest wait, in order of sequence.
        self._entries = [array("i", [0] * agenda.ENTRY_FIELDS)]
        self._placed_day_ends_s = state[st.DAY_ENDS_S]
        self._withdrawal_save_at_s = -_FAR_S
        self._is_unsaved = self._is_withdrawal_unsaved = False
        self._outcome = _NO_OUTCOME
        self.boot_unix_s: int | None = None
        self._fleet: str = settings["fleet"]
        self._take_key(unhexlify(settings["public_key"] or ""))
        self.flashed_key_id = self.key_id
        # A key that was handed over outlasts a flash with the key it descends from, but not with another.
        handed = records.load(KEY_FILE, {"flashed_key_id": "", "modulus": ""})
        if handed["flashed_key_id"] == self.flashed_key_id:
            try:
                self._take_key(unhexlify(handed["modulus"]))
            except (ValueError, InputError):
                records.problem = f"{KEY_FILE} is damaged: the flashed key is in use."
        blank = {"key_id": "", "sequence": 0, "events": 0, "day_ends_unix_s": 0}
        self._replay = replay = records.load(REPLAY_FILE, blank)
        self._is_replay_lost = REPLAY_FILE in (records.problem or "")
        if replay["key_id"] == self.key_id:
            self._receiver.sequence = self._settled = self._sequences[0] = replay["sequence"]
            owed = replay.get("waiting")
            if isinstance(owed, list):
                self._owed: list[int] = owed[: agenda.SLOTS]

    def _take_key(self, modulus: bytes) -> None:
        self._receiver: Any = modulus and receiver.Receiver(self._fleet, modulus, 0, self.state[st.FIRMWARE])
        self._sequences = [0] * len(self._entries)  # an earlier key's entries are older than any to come
        # Up to this sequence a kept frame gets no place in the agenda, unless a power cut took its place.
        self._settled = 0
        self._owed = []
        # Those heard since then: the cohort's size, the start in Unix time, the cohort, and the sequence
        self._cancels: list[Any] = []
        self.key_id: str | None = hexlify(key_id(modulus)).decode() if modulus else None

    def hand_over(self, data: bytes | memoryview) -> bool:
        """Move to the operator's next key. True if this was its hand-over, and it is saved."""
        from safepulse_device.handover import successor

        modulus = self._receiver and successor(
            bytes(data), self._fleet, self._receiver.key.modulus.to_bytes(MODULUS_BYTES, "big")
        )
        if not modulus:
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

    def set_clock(self, now_unix_s: int) -> None:
        """Place on the uptime, again, all that was given in Unix time."""
        state, boot_unix_s, before_unix_s = self.state, now_unix_s - self.now_s, self.boot_unix_s
        self.boot_unix_s = boot_unix_s
        if before_unix_s is None:
            state[st.EVENTS] = max(0, min(self._replay["events"], state[st.EVENTS_PER_DAY]))
        elif before_unix_s == boot_unix_s or state[st.FIRMWARE] < 2:
            return
        else:
            for entry in self._entries:
                for field in (agenda.START_S, agenda.EXPIRES_S):
                    entry[field] = _small(entry[field] + before_unix_s - boot_unix_s)
            if state[st.DAY_ENDS_S] != self._placed_day_ends_s:
                # A day that began since the boot has the right length, but was saved with the wrong end.
                self._is_unsaved |= abs(before_unix_s - boot_unix_s) > frame.MAX_CLOCK_SKEW_S
                return
        ends_s = max(0, min(self._replay["day_ends_unix_s"] - boot_unix_s, controller.DAY_S))
        state[st.DAY_ENDS_S] = self._placed_day_ends_s = ends_s

    def recall(self, data: bytes | memoryview, now_unix_s: int) -> None:
        """Take a frame that the broker kept. One that can change nothing is spared the costly signature."""
        if len(data) != frame.FRAME_BYTES or self.state[st.FIRMWARE] < 2 or not self._receiver:
            return
        sequence = struct.unpack_from(frame.SCHEDULE_FORMAT, data, frame.SCHEDULE_AT)[0]
        command: Any = struct.unpack_from(frame.COMMAND_FORMAT, data, frame.COMMAND_AT)
        is_owed = sequence in self._owed
        if sequence == self._receiver.sequence and not is_owed:
            return  # a listening board gets each copy right after its frame, and must not pause for it
        if self.now_s >= self._quiet_at_s:
            self._hold_until_s = self.now_s + _LONGEST_HOLD_S
        self._quiet_at_s = self.now_s + _QUIET_S
        oldest = self._settled
        if command[cmd.PROTOCOL] == cmd.CANCEL:
            oldest = min([oldest] + self._sequences + self._owed)
        if is_owed or (
            sequence > oldest
            and sequence not in self._sequences
            and cmd.addresses(command, self.state[st.POSITION])
        ):
            self.receive(data, now_unix_s, sequence)

    def receive(self, data: bytes | bytearray | memoryview, now_unix_s: int, kept_sequence: int = 0) -> int:
        """Check a frame, and keep its command if it is for this board. Returns the receiver's reason."""
        decoder = self._receiver
        if not decoder:
            return receiver.UNKNOWN_KEY
        reason: int = decoder.accept(data, now_unix_s, kept_sequence > 0)
        if reason != receiver.ACCEPTED:
            return reason
        self.set_clock(now_unix_s)
        boot_unix_s, start_unix_s = now_unix_s - self.now_s, decoder.start_unix_s
        if self._is_replay_lost and decoder.issued_unix_s <= boot_unix_s + frame.MAX_CLOCK_SKEW_S:
            return receiver.REPLAYED
        entry = array("i", decoder.command)
        entry.append(_small(start_unix_s - boot_unix_s))
        entry.append(_small(decoder.expires_unix_s - boot_unix_s))
        sequence, cancels = kept_sequence or decoder.sequence, self._cancels
        has_place = sequence > self._settled
        if sequence in self._owed:
            self._owed.remove(sequence)
            has_place = True
        if kept_sequence and start_unix_s < now_unix_s:
            has_place = False  # a street that comes back together must not start it late, together
        for cancel in cancels:
            if cancel[1] >= now_unix_s and cancel[4] in self._sequences:
                continue  # it waits in the agenda, and withdraws when it is due
            if has_place and cancel[4] > sequence and cancel[1] < start_unix_s and cmd.covers(cancel, entry):
                has_place = False
                self._is_withdrawal_unsaved = True
                self._outcome = controller.WITHDRAWN
        if entry[cmd.PROTOCOL] == cmd.CANCEL and cmd.addresses(entry, self.state[st.POSITION]):
            low, high = entry[cmd.COHORT_LOW], entry[cmd.COHORT_HIGH]
            cancel = [high - low, start_unix_s, low, high, sequence]
            if cancel not in cancels:
                cancels.append(cancel)
            cancels.sort()
            if len(cancels) > _MOST_CANCELS:  # the two narrowest become one that withdraws what either would
                for field, value in enumerate(cancels.pop(0)):
                    cancels[0][field] = (min if 0 < field < 3 else max)(cancels[0][field], value)
            if kept_sequence and not has_place:
                self._undo(sequence, entry)
        if has_place:
            self._hear(sequence, entry)
        if self.now_s >= self._quiet_at_s:
            self._settle()
        return reason

    def _undo(self, sequence: int, cancel: Ints) -> None:
        """Undo each older entry that the cancel, heard in time, would have withdrawn or ended by now."""
        self._is_unsaved = True
        row, start_s = len(self._entries), cancel[agenda.START_S]
        while row:
            row -= 1
            entry = self._entries[row]
            is_event = entry[cmd.PROTOCOL] != cmd.CANCEL
            if self._sequences[row] < sequence and (
                cmd.covers(cancel, entry)
                if start_s < entry[agenda.START_S]
                else is_event and start_s < self.now_s
            ):
                if row:
                    self._agenda[agenda.WAITING] -= 1
                    self._remove(row)
                    self._is_withdrawal_unsaved = True
                    self._outcome = controller.WITHDRAWN
                elif is_event:
                    self._obey(sequence, cancel)

    def _settle(self) -> None:
        """Shut out all commands that were sent so far, so that their cancels can be forgotten."""
        self._settled = self._receiver.sequence
        if self._cancels:
            self._cancels = []
            self._owed = []  # a forgotten cancel could not withdraw them

    def catch_up(self) -> None:
        """The broker has handed over all that it keeps."""
        self._quiet_at_s = 0

    def _hear(self, sequence: int, entry: Ints) -> None:
        entries = self._entries
        row = len(entries)
        turned_away = agenda.hear(self._agenda, entries + [entry], row, self.state)
        if turned_away == row:
            self._outcome = self._agenda[agenda.FATE]
            return
        if turned_away != agenda.NO_ROW:
            self._remove(turned_away)
            row -= 1
        while row > 1 and self._sequences[row - 1] > sequence:
            row -= 1
        entries.insert(row, entry)
        self._sequences.insert(row, sequence)

    def _remove(self, row: int) -> None:
        """Of an entry that the agenda has let go."""
        del self._entries[row], self._sequences[row]
        for slot in range(agenda.SLOTS):
            self._agenda[slot] = slot + 1

    def _write_replay(self) -> bool:
        record = self._replay
        record["key_id"] = self.key_id
        record["sequence"] = self._receiver.sequence
        record["events"] = self.state[st.EVENTS]
        record["day_ends_unix_s"] = (self.boot_unix_s or 0) + self.state[st.DAY_ENDS_S]
        record.pop("waiting", None)
        # The record holds no cancels, and any of them may withdraw a command that is owed.
        waiting = self._sequences[1:] + ([] if self._cancels else self._owed)
        if waiting and self.state[st.FIRMWARE] >= 2:
            record["waiting"] = waiting[: agenda.SLOTS]
        self._is_unsaved = self._is_withdrawal_unsaved = False
        return self._records.save(REPLAY_FILE, record)

    def _save_replay(self) -> bool:
        try:
            return self._write_replay()
        except MemoryError:
            self._records.problem = UNSAVED
            return False

    def _obey(self, sequence: int, entry: Ints) -> None:
        state, protocol = self.state, cmd.protocol_of(entry)
        if protocol != cmd.CANCEL:
            before = state[:]
            self._settle()  # or a clock that is set back would let its copy in again
        self._outcome = controller.obey(state, self.now_s, entry, False)
        if self._outcome != controller.OBEYED:
            return
        if protocol == cmd.CANCEL:
            self._is_unsaved = True
        elif self._save_replay():
            self.event = protocol
            self._cancel_save_at_s = 0  # the first cancel after an event is saved at once
        else:  # a command that cannot be recorded could be obeyed twice
            for field in range(st.FIELDS):
                state[field] = before[field]
            self._outcome = _NOT_SAVED
            return
        self._entries[0] = entry
        self._sequences[0] = sequence

    def obey_due(self, now_s: int, has_reading: bool) -> None:
        """Allocates only when an entry leaves the agenda, and to save the record."""
        self.now_s = now_s
        is_firmware_2 = self.state[st.FIRMWARE] >= 2
        is_unsure = now_s < self._quiet_at_s  # a cancel may be among the kept frames that are still to come
        if is_unsure and now_s < self._hold_until_s:
            return
        if not has_reading and now_s <= controller.STALE_AFTER_S and is_firmware_2:
            return  # the sensor is still starting, and the controller would drop the event
        while (row := agenda.take_next(self._agenda, self._entries, now_s)) != agenda.NO_ROW:
            fate = self._agenda[agenda.FATE]
            sequence = self._sequences[row]
            entry = self._entries[row]
            self._remove(row)
            if fate == controller.WITHDRAWN:
                self._is_withdrawal_unsaved |= is_firmware_2
            elif (fate == agenda.DUE and not is_unsure) or (
                entry[cmd.PROTOCOL] == cmd.CANCEL and is_firmware_2
            ):
                # A cancel acts even if it expired while the agenda was held.
                self._obey(sequence, entry)
        if self._is_withdrawal_unsaved and now_s >= self._withdrawal_save_at_s:
            from_s = max(self._withdrawal_save_at_s, now_s - (_WITHDRAWALS_AT_ONCE - 1) * _IDLE_CANCEL_SAVE_S)
            self._withdrawal_save_at_s = from_s + _IDLE_CANCEL_SAVE_S
            self._save_replay()
        if self._is_unsaved and now_s >= self._cancel_save_at_s:
            self._cancel_save_at_s = now_s + _IDLE_CANCEL_SAVE_S
            self._save_replay()

    def next_event(self) -> Ints | None:
        """The waiting entry that starts first, of those that no waiting cancel withdraws before then."""
        entries = self._entries
        first: Ints | None = None
        for entry in entries:  # without a slice, as every pass may ask
            start_s = entry[agenda.START_S]
            is_later = False
            if entry is entries[0] or entry[cmd.PROTOCOL] == cmd.CANCEL:
                continue
            if cmd.has(entry[cmd.PROTOCOL], cmd.IS_NAIVE):  # the controller will refuse it
                continue
            for other in entries:
                if (
                    is_later
                    and other[cmd.PROTOCOL] == cmd.CANCEL
                    and other[agenda.START_S] < start_s
                    and cmd.covers(other, entry)
                ):
                    break
                is_later |= other is entry
            else:
                if not first or start_s < first[agenda.START_S]:
                    first = entry
        return first

    def add_to(self, report: "dict[str, Any]") -> None:
        decoder = self._receiver
        report["events_today"] = controller.events_today(self.state, self.now_s)
        if self.boot_unix_s is None and self._replay["events"]:
            report["events_today"] = None  # only a frame tells whether the saved day is over
        report["key_id"] = self.key_id
        report["waiting"] = self._agenda[agenda.WAITING]
        report["sequence"] = decoder.sequence if decoder else 0
        report["frames"] = frames = {}
        for name, count in zip(receiver.REASON_NAMES, decoder.counts if decoder else ()):
            if count:
                frames[name] = count
        report["outcome"] = (controller.OUTCOME_NAMES + ("not-saved", None))[self._outcome]
