"""A fleet's frames as a board would judge them, by the wall clock."""

import time

from safepulse_broker.rotation import KeyChain
from safepulse_device.receiver import REASON_NAMES, Receiver

HANDED_OVER = "handed-over"


class Listener:
    def __init__(self, fleet: str, modulus: bytes) -> None:
        self.receiver = Receiver(fleet, modulus)
        self._fleet, self._chain = fleet, KeyChain(fleet, modulus)

    @property
    def modulus(self) -> bytes:
        return self._chain.modulus

    def judge(self, data: bytes) -> str | None:
        """The decoder's verdict, HANDED_OVER, or None for a hand-over that does not concern this key."""
        if not KeyChain.is_handover(data):
            return REASON_NAMES[self.receiver.accept(data, int(time.time()))]
        if not self._chain.offer(data):
            return None
        counts, self.receiver = self.receiver.counts, Receiver(self._fleet, self.modulus)
        self.receiver.counts = counts
        return HANDED_OVER
