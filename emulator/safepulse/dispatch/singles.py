"""`safepulse send` of one command. It goes in the ledger too, even while a dispatcher runs."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from safepulse.dispatch.journal import Journal
from safepulse.scenario.command import Command
from safepulse_broker.sender import Sender
from safepulse_device.errors import SafepulseError


def send_single(
    sender: Sender, command: Command, key_path: Path, fleet: str, speed: float, warn: Callable[[str], None]
) -> int:
    """Returns the frame's sequence number. It may be an emergency's cancel, so no journal may stop it."""
    lead_s, now_unix_s, entry = command.lead_s if speed == 1 else 0, time.time(), None
    with ExitStack() as stack:
        try:
            journal = stack.enter_context(Journal.beside_key(key_path, fleet, is_guest=True))
            entry = journal.add_single(command, int(now_unix_s) + lead_s, now_unix_s, speed)
        except SafepulseError as error:
            warn(f"a dispatcher will not know of this command: {error}")
        sequence = sender.send(command.encode(), lead_s, command.life_s)
        if entry:
            with suppress(SafepulseError):  # it then stays unconfirmed, which counts as sent
                journal.note_sent(entry, time.time())
    return sequence
