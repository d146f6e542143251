"""What commands print while they work and when they are done."""

import codecs
import getpass
import io
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

_LOG_EVERY_S = 5
_SAME_SIGNAL_S = 0.5  # `timeout` and `make` pass one signal on twice
_IN_ASCII = {
    "²": "^2",
    "°": "deg ",
    "±": "+/-",
    "\u2013": "-",
    "\u2212": "-",
    "\xd7": "x",
    "…": "...",
    "·": "*",
}


def _respell(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letter = error.object[error.start]
    if "\udc80" <= letter <= "\udcff":  # a byte of a file's name, which goes out as it came in
        return letter.encode("ascii", "surrogateescape"), error.start + 1
    return _IN_ASCII.get(letter) or letter.encode("ascii", "backslashreplace").decode(), error.start + 1


def suit_the_terminal() -> None:
    """What its encoding lacks is spelled in ASCII, as in "21 deg C"."""
    codecs.register_error("safepulse", _respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="safepulse")


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal; elsewhere a line every few seconds. Both on standard error, and never back."""
    furthest = 0.0
    with _display(label) as show:

        def advance(share: float) -> None:
            nonlocal furthest
            furthest = max(furthest, share)
            show(furthest)

        yield advance


@contextmanager
def _display(label: str) -> Iterator[Callable[[float], None]]:
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda share: bar.update(task, total=1, completed=share)
        return
    logged_at_s, logged = time.monotonic(), ""

    def log(share: float) -> None:
        nonlocal logged_at_s, logged
        if time.monotonic() - logged_at_s >= _LOG_EVERY_S and (line := f"{label}: {share:.0%}") != logged:
            logged_at_s, logged = time.monotonic(), line
            print(line, file=sys.stderr)

    yield log


def ask_secret(question: str) -> str:
    """Unseen at a terminal, or else a line of standard input: a command line would show it to others."""
    return getpass.getpass(f"{question}: ") if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")


def warn(*cautions: str) -> None:
    for caution in cautions:
        print(f"warning: {caution}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], is_text: bool = False) -> None:
    """Numbers line up on the right, and text on the left."""
    align = str.ljust if is_text else str.rjust
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *others in lines:
        cells = (align(cell, width) for cell, width in zip(others, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())


@contextmanager
def until_stopped() -> Iterator[threading.Event]:
    """For commands whose ordinary end is Ctrl-C or SIGTERM. A second one stops them at once."""
    stop, first_s = threading.Event(), math.inf

    def on_signal(*_: object) -> None:
        nonlocal first_s
        first_s = min(first_s, time.monotonic())
        if time.monotonic() > first_s + _SAME_SIGNAL_S:
            raise KeyboardInterrupt
        # From a thread: the code that this handler interrupts may hold the event's lock.
        threading.Thread(target=stop.set).start()

    before = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
