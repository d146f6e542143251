"""Fills a virtual board's flash without the flasher."""

import json
from pathlib import Path
from typing import Any

from safepulse_device.settings import FILE, validate
from safepulse_hardware.bytecode import MAIN, compile_firmware


def install_firmware(folder: str | Path, settings: dict[str, Any]) -> None:
    """The files that `flash` installs, with these settings. The owner's files stay."""
    text = json.dumps(validate(settings), ensure_ascii=False)
    for name, data in (compile_firmware() | {"main.py": MAIN, FILE: text.encode()}).items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
