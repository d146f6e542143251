"""The command line. It only parses, calls and prints; each command imports what it needs when it runs."""

import atexit
import gc
import logging
import sys
from typing import Annotated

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
from safepulse.cli.console import suit_the_terminal
from safepulse.cli.numbers import ReadsNumbers
from safepulse.fleet.caches import place_matplotlib_cache
from safepulse_device.errors import InputError, SafepulseError

app = typer.Typer(
    help="Turn one-way broadcasts to thermostats into clean power pulses.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _subject in (
    emulate,
    planning,
    rehearse,
    estimate,
    live,
    operator,
    dispatch,
    delivered,
    flash,
    boards,
    trials,
    scale,
    vtn,
):
    for _command in _subject.COMMANDS:
        # So that the -18 of `board setpoint -18` is a value
        _settings = {"ignore_unknown_options": _command is boards.board}
        app.command(cls=ReadsNumbers, context_settings=_settings)(_command)
app.command("table")(table.show_table)
app.add_typer(operator.keys_app, name="keys")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("safepulse", version("safepulse"))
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
    logging.getLogger("safepulse").addHandler(logging.StreamHandler(sys.stdout))
    logging.getLogger("safepulse").setLevel(logging.INFO)
    try:
        app(prog_name="safepulse")
    except UnicodeEncodeError as error:  # a file's name, under a locale that cannot spell it
        near = error.object[max(error.start - 40, 0) : error.end + 20]
        print(f"error: this locale cannot encode {near!r}; set PYTHONUTF8=1", file=sys.stderr)
        sys.exit(2)
    except ModuleNotFoundError as error:
        if not (error.name and is_left_out(error.name)):
            raise
        print(f"error: {MissingLibrary('this command', error.name)}", file=sys.stderr)
        sys.exit(1)
    except (SafepulseError, OSError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
