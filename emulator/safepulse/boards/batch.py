"""Flashes a board for each row of a table, in turn as they are plugged in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from safepulse.boards.batch_progress import BatchProgress, Entry, progress_beside
from safepulse.boards.table import BoardRow, name_key
from safepulse_device.errors import SafepulseError
from safepulse_hardware.flashing import Installation, check_image_fits, flash_chosen
from safepulse_hardware.held import Held
from safepulse_hardware.image import Image
from safepulse_hardware.plugging import wait_for_board, wait_for_change
from safepulse_hardware.ports import PortFollower


class _LeftAlone(SafepulseError):
    """This board is to get no row."""


def flash_in_turn(
    rows: list[BoardRow],
    table: Path,
    port: str | None,
    image: Image | None,
    erase: bool,
    say: Callable[[str], None],
) -> None:
    """Returns when every row is done."""
    for row in rows:
        check_image_fits(row.installation, image, erase)
    for warning in dict.fromkeys(warning for row in rows for warning in row.installation.warnings):
        say(f"Warning: {warning}")
    with progress_beside(table) as progress:
        batch = _Batch({name_key(row.name): row for row in rows}, progress, image, erase, say)
        batch.run(port)
        say(f"Every row of {table} is done, as {progress.path} records")


@dataclass
class _Batch:
    rows: dict[str, BoardRow]
    progress: BatchProgress
    image: Image | None
    erase: bool
    say: Callable[[str], None]
    _chip_id: str | None = None  # of the board that was seen last
    _is_left_in: bool = False  # it may have stayed on the port since

    def _free(self) -> list[BoardRow]:
        taken = {name_key(entry.name) for entry in self.progress.entries.values()}
        return [row for key, row in self.rows.items() if key not in taken]

    def _unchecked(self) -> list[Entry]:
        return [e for e in self.progress.entries.values() if not e.done and name_key(e.name) in self.rows]

    def _say_what_is_next(self) -> None:
        free, unchecked = self._free(), self._unchecked()
        for entry in unchecked:
            self.say(
                f"{entry.name} was interrupted, and is kept for board {entry.chip_id}: plug that one in "
                f"again. If it is lost, stop, and delete its line from {self.progress.path}"
            )
        if free:
            done = len(self.rows) - len(free) - len(unchecked)
            self.say(f"Next: {free[0].name} ({done} of {len(self.rows)} done). Plug in its board")

    def run(self, port: str | None) -> None:
        follower, has_news = None, True
        while self._free() or self._unchecked():
            if has_news:
                self._say_what_is_next()
            if follower:
                self._is_left_in = not wait_for_change(follower)
            found = wait_for_board(port, self.say, is_first=follower is None)
            follower = PortFollower(found)
            has_news = self._take(found)

    def _take(self, port: str) -> bool:
        """False if there is nothing new to say, as the board is the same one as before."""
        entry: Entry | None = None
        seen_before, self._chip_id = self._chip_id, None

        def is_same_board() -> bool:
            return self._is_left_in and self._chip_id == seen_before

        def choose(held: Held) -> Installation:
            nonlocal entry
            self._chip_id = held.chip_id
            if is_same_board():
                raise _LeftAlone
            row = self._row_for(held)
            if entry is None:
                self.say(f"Flashing board {held.chip_id} as {row.name}")
            entry = Entry(row.name, held.chip_id, done=False)
            return row.installation

        def reserve() -> None:
            assert entry
            self.progress.note(entry)

        def say_once_chosen(line: str) -> None:
            if entry or not line.startswith("Looking for"):
                self.say(f"  {line}")

        # A silent board that has failed must not have its image written over and over.
        image = None if self._is_left_in and seen_before is None else self.image
        try:
            hello = flash_chosen(port, choose, image, self.erase and bool(image), say_once_chosen, reserve)
        except SafepulseError as error:
            if entry:
                self.progress.forget(entry.chip_id)
            if is_same_board():
                return False
            self.say(str(error) if isinstance(error, _LeftAlone) else f"Failed: {error}")
            self.say("Unplug it" if isinstance(error, _LeftAlone) else "Its row stays open. Unplug it")
            return True
        assert entry
        self.progress.note(replace(entry, done=True))
        if hello["problem"]:
            self.say(f"Warning: {entry.name} says: {hello['problem']}")
        self.say(f"Done: {entry.name} runs firmware {hello['firmware']}. Label it, and unplug it")
        return True

    def _row_for(self, held: Held) -> BoardRow:
        if known := self.progress.entries.get(held.chip_id):
            if known.done and held.settings:
                raise _LeftAlone(f"This board is {known.name}, which is done already")
            if own := self.rows.get(name_key(known.name)):  # it was interrupted, or has been wiped
                return own
        if not (free := self._free()):
            raise _LeftAlone("No row is left for this board")
        return free[0]
