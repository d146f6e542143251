"""One look for every figure."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.rcsetup import cycler
from numpy.typing import NDArray

# From the Okabe-Ito palette, which stays distinct in colour blindness and in grey.
SAFE, NAIVE, GREY, INK = "#0072B2", "#D55E00", "#777777", "#222222"
ON, OFF, THIRD = "#009E73", "#E69F00", "#CC79A7"
SHADE = "#E8E8E8"
WIDTH_IN = 10.0

_SETTINGS: Any = {
    "font.size": 10,
    "axes.prop_cycle": cycler(color=[SAFE, OFF, ON, THIRD, NAIVE, "#56B4E9", INK]),
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "text.parse_math": False,  # a "$" in a user's text stays text
}


@contextmanager
def figure(path: Path, height_in: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_SETTINGS):
        layout = ConstrainedLayoutEngine()
        canvas = Figure(figsize=(WIDTH_IN, height_in), dpi=160, layout=layout)
        FigureCanvasAgg(canvas)
        yield canvas
        layout.execute(canvas)
        canvas.set_layout_engine(None)  # or saving would draw everything twice
        canvas.savefig(path, pil_kwargs={"compress_level": 3})


def thinned(
    time: NDArray[Any], values: NDArray[np.float64], most: int = 4000
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Each stretch's lowest and highest point, so that a short pulse survives in a long run."""
    stride = len(values) // (most // 2)
    if stride < 2:
        return time, values
    stretches = values[: len(values) // stride * stride].reshape(-1, stride)
    starts = np.arange(len(stretches)) * stride
    kept = np.unique(
        [*(starts + stretches.argmin(axis=1)), *(starts + stretches.argmax(axis=1)), len(values) - 1]
    )
    return time[kept], values[kept]
