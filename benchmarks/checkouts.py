"""For the benchmarks that run another release beside this one."""

import os
from pathlib import Path


def environment_of(checkout: Path) -> dict[str, str]:
    """In which `python -m safepulse` is that checkout's."""
    packages = (str(checkout / name) for name in ("device", "broker", "hardware", "emulator"))
    return os.environ | {"PYTHONPATH": os.pathsep.join(packages)}
