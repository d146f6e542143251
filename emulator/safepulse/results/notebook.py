"""Figures in a notebook."""

import io
from collections.abc import Callable
from typing import BinaryIO, TypeVar

_Shown = TypeVar("_Shown")


def as_png(draw: Callable[[_Shown, BinaryIO], None], shown: _Shown) -> bytes:
    """A figure as a notebook takes it."""
    draw(shown, image := io.BytesIO())
    return image.getvalue()
