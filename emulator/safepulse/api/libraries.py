"""The libraries that requirements-boards.txt leaves out, and what to say when one of them is needed."""

import shlex
import sys
from importlib.util import find_spec

from safepulse_device.errors import SafepulseError

# Each one's module, and its name to pip
LEFT_OUT = {
    "numpy": "numpy",
    "numba": "numba",
    "llvmlite": "numba",  # which brings it
    "scipy": "scipy",
    "matplotlib": "matplotlib",
    "highspy": "highspy",
    "plotly": "plotly",
    "prometheus_client": "prometheus-client",
}


class MissingLibrary(SafepulseError, ModuleNotFoundError):
    def __init__(self, user: str, module: str) -> None:
        # By its path, since the environment need not be the one that a bare `pip` belongs to
        python = f'"{sys.executable}"' if sys.platform == "win32" else shlex.quote(sys.executable)
        super().__init__(
            f"{user} needs {LEFT_OUT[module]}, which the install for boards leaves out.\n"
            f"To add the rest, run this in safepulse's checkout: {python} -m pip install ."
        )
        self.name = module


def is_left_out(module: str) -> bool:
    """False for any other module, and for a library that is there but broken: those are real faults."""
    return module in LEFT_OUT and find_spec(module) is None


def check_all_installed(user: str) -> None:
    for module in filter(is_left_out, LEFT_OUT):
        raise MissingLibrary(user, module)
