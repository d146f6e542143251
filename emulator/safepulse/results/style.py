"""One look for every figure."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.rcsetup import cycler
from matplotlib.ticker import Locator
from numpy.typing import NDArray

from safepulse.scenario.clock import Clock
from safepulse.scenario.model import Scenario

# From the Okabe-Ito palette, which stays distinct in colour blindness and in grey.
SAFE, NAIVE, GREY, INK = "#0072B2", "#D55E00", "#777777", "#222222"
ON, OFF, THIRD = "#009E73", "#E69F00", "#CC79A7"
SHADE = "#E8E8E8"
WIDTH_IN, _NARROW_WIDTH_IN = 10.0, 4.6
_is_narrow = ContextVar("is_narrow", default=False)

_DAY_S = 86_400
_TICK_GAPS_S = tuple(60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720))
_UNIT_NAMES = {1: "s", 60: "min", 3600: "h"}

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
def narrow() -> Iterator[None]:
    """Figures that are drawn in here suit a phone, with letters of the usual size."""
    token = _is_narrow.set(True)
    try:
        yield
    finally:
        _is_narrow.reset(token)


def is_narrow() -> bool:
    return _is_narrow.get()


def title(text: str) -> str:
    return textwrap.fill(text, 42) if is_narrow() else text


def legend(canvas: Figure, *entries: Any, ncols: int, **options: Any) -> None:
    """Above the panels, or under them where it takes several rows."""
    place = "outside lower center" if is_narrow() else "outside upper right"
    canvas.legend(*entries, loc=place, ncols=min(ncols, 2) if is_narrow() else ncols, **options)  # type: ignore[call-overload]


@contextmanager
def figure(path: Path | BinaryIO, height_in: float, title: str | None = None) -> Iterator[Figure]:
    """`title` goes into the file's metadata, by which it can be known again."""
    with matplotlib.rc_context(_SETTINGS):
        layout = ConstrainedLayoutEngine()
        size_in = (_NARROW_WIDTH_IN, height_in + 0.4) if is_narrow() else (WIDTH_IN, height_in)
        canvas = Figure(figsize=size_in, dpi=160, layout=layout)
        FigureCanvasAgg(canvas)
        yield canvas
        layout.execute(canvas)
        canvas.set_layout_engine(None)  # or saving would draw everything twice
        canvas.savefig(path, format="png", metadata={"Title": title}, pil_kwargs={"compress_level": 3})


class _RoundTimes(Locator):
    """Ticks at round times of day, on an axis whose 0 is `origin_s` after a midnight."""

    def __init__(self, origin_s: float, unit_s: int, most: int) -> None:
        self._origin_s, self._unit_s, self._most = origin_s, unit_s, most

    def __call__(self) -> list[float]:
        assert self.axis
        first_s, last_s = (self._origin_s + self._unit_s * end for end in self.axis.get_view_interval())
        least_s = (last_s - first_s) / self._most
        gap_s = next((gap for gap in _TICK_GAPS_S if gap >= least_s), -(-least_s // _DAY_S) * _DAY_S)
        ticks_s = np.arange(-(-first_s // gap_s) * gap_s, last_s + 1, gap_s)
        return list((ticks_s - self._origin_s) / self._unit_s)


def time_unit_s(duration_s: float) -> int:
    return 3600 if duration_s > 2 * 3600 else 60


def time_axis(
    axes: Axes, source: Scenario | Clock | None, unit_s: int = 3600, zero_s: int = 0, most_ticks: int = 12
) -> None:
    """Label an x axis that counts `unit_s` from the run's `zero_s`: by the clock, if there is one."""
    clock = source.clock if isinstance(source, Scenario) else source
    if clock is None:
        axes.set_xlabel(f"Time ({_UNIT_NAMES[unit_s]})")
        return

    def spell(place: float, _: object) -> str:
        time_s = round(zero_s + place * unit_s)
        day, minutes = divmod(round(clock.time_of_day_s + clock.shown_s(time_s)) // 60, 24 * 60)
        text = f"{minutes // 60:02}:{minutes % 60:02}"
        if minutes:
            return text
        return f"{text}\n" + (f"{clock.moment(time_s):%d %b}" if clock.has_date else f"day {day + 1}")

    axes.xaxis.set_major_locator(
        _RoundTimes(clock.time_of_day_s + zero_s, unit_s, 5 if is_narrow() else most_ticks)
    )
    axes.xaxis.set_major_formatter(spell)
    axes.set_xlabel("Time of day" + (f", from {clock.moment(zero_s):%d %b}" if clock.has_date else ""))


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
