"""All that commands print goes through here, and so fits the terminal. Results go to standard output."""

import codecs
import getpass
import io
import logging
import math
import os
import re
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from safepulse.cli import folding
from safepulse.results.verdict import MARK, Judgement

_MOST_COLUMNS, _LEAST_COLUMNS = 80, 40
_BOLD, _RED = "1", "1;31"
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
            note(line)

    yield log


def ask_secret(question: str) -> str:
    """Unseen at a terminal, or else a line of standard input: a command line would show it to others."""
    return getpass.getpass(f"{question}: ") if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")


def columns() -> int:
    """COLUMNS may ask for more than 80, as for a log that is to have one line for each record."""
    found = shutil.get_terminal_size().columns
    is_asked = os.environ.get("COLUMNS") == str(found)
    return max(found if is_asked else min(found, _MOST_COLUMNS), _LEAST_COLUMNS)


def _as_shown(text: str, stream: TextIO) -> str:
    """Respelled before it is measured, since "deg C" is longer than "°C"."""
    if stream.errors != "safepulse":
        return text
    return text.encode(stream.encoding, "safepulse").decode(stream.encoding, "surrogateescape")


def _painted(text: str, colour: str) -> str:
    is_plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    return text if is_plain else f"\x1b[{colour}m{text}\x1b[0m"


def _folded(text: str, stream: TextIO) -> str:
    return "\n".join(folding.fold(_as_shown(text, stream), columns()))


def print_data(text: str) -> None:
    """As it is, for another program to read. Flushed, since that program may be waiting for it."""
    sys.stdout.write(f"{text}\n")
    sys.stdout.flush()


def say(*lines: str) -> None:
    for line in lines:
        print_data(_folded(line, sys.stdout))


def note(*lines: str) -> None:
    """On standard error, so that standard output opens with the verdict."""
    for line in lines:
        sys.stderr.write(_folded(line, sys.stderr) + "\n")
        sys.stderr.flush()


def warn(*cautions: str) -> None:
    note(*(f"warning: {caution}" for caution in cautions))


class NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(self.format(record))


def print_verdict(judgement: Judgement) -> None:
    if sys.stdout.isatty():  # apart from the notes
        say("")
    for line in judgement.lines:
        print_data(_painted(_folded(line, sys.stdout), _RED if line.startswith(MARK) else _BOLD))
    say("")


def print_written(*paths: Path) -> None:
    """A path is never folded, even at a space."""
    line = "Wrote " + " and ".join(map(str, paths))
    print_data(line if folding.size(line) <= columns() else "\n".join(f"Wrote {path}" for path in paths))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], is_text: bool = False) -> None:
    """Numbers line up on the right, and text on the left. An empty header is left out."""
    header, *cells = ([_as_shown(cell, sys.stdout) for cell in row] for row in (header, *rows))
    for line in folding.lay_out(header, cells, columns(), is_text):
        print_data(re.sub(rf"{MARK}\S+(?: \S+)*", lambda cell: _painted(cell[0], _RED), line))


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
