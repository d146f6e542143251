"""Signs the frames of a hardware-in-the-loop run, with a key that lasts as long as the run."""

from collections.abc import Sequence

from safepulse_broker.keys import OperatorKey
from safepulse_broker.signing import sign_frame


class ThrowawaySigner:
    def __init__(self) -> None:
        self._key = OperatorKey.generate()
        self.modulus = self._key.modulus

    def sign(self, fleet: str, sequence: int, command: Sequence[int], times_unix_s: Sequence[int]) -> bytes:
        issued, start, expires = times_unix_s
        return sign_frame(
            self._key,
            fleet,
            sequence,
            command,
            issued_unix_s=issued,
            start_unix_s=start,
            expires_unix_s=expires,
        )
