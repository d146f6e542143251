"""report.html and its figures."""

import io
from collections.abc import Callable
from typing import BinaryIO, TypeVar

_Shown = TypeVar("_Shown")

REPORT_FILES = (
    "report.html",
    "goal.png",
    "pulses.png",
    "power.png",
    "groups.png",
    "tracking.png",
    "houses.png",
    "distributions.png",
    "scattering.png",
)


def as_png(draw: Callable[[_Shown, BinaryIO], None], shown: _Shown) -> bytes:
    """A figure as a notebook takes it."""
    draw(shown, image := io.BytesIO())
    return image.getvalue()
