"""Small JSON records in the board's working directory, each replaced whole or not at all."""

import json
import os
from errno import ENOENT

from safepulse_device.compat import const
from safepulse_device.errors import InputError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_MAX_BYTES = const(4_096)


class Flash:
    """The part of a dict that a thermostat uses, so that a dict can stand in for it."""

    def get(self, name: str) -> "dict[str, Any] | None":
        """None if the file is missing."""
        try:
            size = os.stat(name)[6]
            if size > _MAX_BYTES:
                raise InputError(f"{name} is larger than {_MAX_BYTES} bytes.")
            with open(name, "rb") as file:
                data = file.read(size)
            record = json.loads(data[3:] if data.startswith(b"\xef\xbb\xbf") else data)
        except OSError as error:
            if error.args[0] == ENOENT:
                return None
            record = None
        except (ValueError, RuntimeError):  # the second is nesting too deep for the stack
            record = None
        if not isinstance(record, dict):
            raise InputError(f"{name} is damaged: it is not a JSON object in UTF-8.")
        return record

    def __setitem__(self, name: str, record: "dict[str, Any]") -> None:
        with open(name + ".new", "w") as file:
            file.write(json.dumps(record))
        os.rename(name + ".new", name)  # atomic on littlefs, even across a power cut
