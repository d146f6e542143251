"""The command line. It only parses, calls and prints; each command imports what it needs when it runs."""

import atexit
import gc
import io
import logging
import sys
from typing import Annotated, cast

import typer

from safepulse.api.libraries import MissingLibrary, is_left_out
from safepulse.cli import (
    boards,
    delivered,
    dispatch,
    emulate,
    estimate,
    flash,
    live,
    operator,
    planning,
    rehearse,
    scale,
    table,
    trials,
    vtn,
)
from safepulse.cli.console import NoteHandler, note, say, suit_the_terminal
from safepulse.cli.numbers import ReadsNumbers
from safepulse.cli.overview import InSections
from safepulse.fleet.caches import place_matplotlib_cache
from safepulse_device.errors import InputError, SafepulseError

# Typer gives it no public name, and takes it from Click or from its own copy, by its version.
_USAGE_ERROR = cast(type[typer.BadParameter], typer.BadParameter.__base__)

app = typer.Typer(
    help="Turn one-way broadcasts to thermostats into clean power pulses.",
    cls=InSections,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 80},
)
_EMULATE, _STUDY, _OPERATE, _BOARDS = "Emulate a fleet", "Plan and estimate", "Operate a fleet", "Boards"
for _subject, _section in (
    (emulate, _EMULATE),
    (planning, _STUDY),
    (rehearse, _STUDY),
    (estimate, _STUDY),
    (live, _OPERATE),
    (operator, _OPERATE),
    (dispatch, _OPERATE),
    (delivered, _OPERATE),
    (flash, _BOARDS),
    (boards, _BOARDS),
    (trials, _BOARDS),
    (scale, _EMULATE),
    (vtn, _OPERATE),
):
    for _command in _subject.COMMANDS:
        # So that the -18 of `board setpoint -18` is a value
        _settings = {"ignore_unknown_options": _command is boards.board}
        app.command(cls=ReadsNumbers, context_settings=_settings, rich_help_panel=_section)(_command)
app.command("table", rich_help_panel=_STUDY)(table.show_table)
app.add_typer(operator.keys_app, name="keys", cls=InSections, rich_help_panel=_OPERATE)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"safepulse {version('safepulse')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # Numba and Matplotlib load a million objects that live to the end. Looking for garbage among them,
    # as they load and again at exit, would be a fifth of a small run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    suit_the_terminal()
    place_matplotlib_cache()
    logging.getLogger("safepulse").addHandler(NoteHandler())
    logging.getLogger("safepulse").setLevel(logging.INFO)
    try:
        sys.exit(app(prog_name="safepulse", standalone_mode=False))
    except _USAGE_ERROR as error:  # the parser would print it in one line, however long
        error.show(shown := io.StringIO())
        note(shown.getvalue().rstrip())
        sys.exit(2)
    except typer.Abort:
        note("error: the input ended before the question was answered")
        sys.exit(1)
    except UnicodeEncodeError as error:  # a file's name, under a locale that cannot spell it
        near = error.object[max(error.start - 40, 0) : error.end + 20]
        note(f"error: this locale cannot encode {near!r}; set PYTHONUTF8=1")
        sys.exit(2)
    except ModuleNotFoundError as error:
        if not (error.name and is_left_out(error.name)):
            raise
        note(f"error: {MissingLibrary('this command', error.name)}")
        sys.exit(1)
    except (SafepulseError, OSError, MemoryError) as error:
        note(f"error: {str(error) or 'out of memory'}")
        sys.exit(2 if isinstance(error, InputError) else 1)
