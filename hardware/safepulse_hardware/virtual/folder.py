"""Fills a virtual board's flash without the flasher."""

import json
import shutil
from pathlib import Path
from typing import Any

import safepulse_device
from safepulse_device.settings import FILE, validate

MAIN_PY = "from safepulse_device import firmware\nfirmware.main()\n"


def install_firmware(folder: str | Path, settings: dict[str, Any]) -> None:
    """The firmware's source, main.py and these settings. The owner's files stay."""
    text = json.dumps(validate(settings), ensure_ascii=False)
    shutil.copytree(
        Path(safepulse_device.__file__).parent,
        Path(folder, "safepulse_device"),
        ignore=shutil.ignore_patterns("__pycache__"),
        dirs_exist_ok=True,
    )
    Path(folder, "main.py").write_text(MAIN_PY)
    Path(folder, FILE).write_text(text, encoding="utf-8")
