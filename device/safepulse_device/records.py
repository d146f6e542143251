"""The versioned records that outlast a power cut, and what has gone wrong with them."""

from safepulse_device.compat import const
from safepulse_device.errors import InputError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from safepulse_device.storage import Flash

RECORD_VERSION = const(1)
OWNER_FILE = "owner.json"
SETPOINT_KEYS = ("setpoint_uc", "cool_setpoint_uc")  # the second is for equipment that also heats


class Records:
    def __init__(self, files: "Flash | dict[str, Any]") -> None:
        self.problem: str | None = None
        self._files = files

    def load(self, name: str, default: "dict[str, Any]") -> "dict[str, Any]":
        """Keys that this version does not know are kept, and saved again."""
        default["version"] = RECORD_VERSION
        try:
            record = self._files.get(name)
        except InputError:
            record = {}
        if record is None:
            return default
        is_whole = all([type(record.get(key)) is type(default[key]) for key in default])  # noqa: C419
        if is_whole and record["version"] == RECORD_VERSION:
            return record.copy()
        self.problem = f"{name} is damaged or from a later version: its first values are in use."
        return default

    def save(self, name: str, record: "dict[str, Any]") -> bool:
        try:
            self._files[name] = record.copy()
        except OSError:
            self.problem = f"{name} cannot be saved: the flash is full or worn."
            return False
        if name in (self.problem or ""):
            self.problem = None
        return True
