"""Whatever is printed fits 80 columns, and what a reader copies or a program parses stays usable."""

import ast
import json
import shlex
import subprocess
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import safepulse
from safepulse.cli import app, console
from safepulse.cli.folding import fold, lay_out, size
from support.fleets import cli

LONG_PATH = "/" + "folder-name/" * 8 + "report.html"


@pytest.fixture(autouse=True)
def _at_the_usual_width(monkeypatch, _print_whole_lines):
    monkeypatch.delenv("COLUMNS")


def widest(text):
    return max(map(size, text.splitlines()))


def test_only_the_console_prints():
    for path in Path(safepulse.__file__).parent.rglob("*.py"):
        names = {node.id for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Name)}
        assert "print" not in names, f"{path}: use `say` or `note` of cli/console.py"


def test_every_help_fits_and_the_overview_cuts_no_summary():
    commands = typer.main.get_command(app).commands
    overview = CliRunner().invoke(app, ["--help"]).stdout
    assert widest(overview) <= 80 and "Boards:" in overview and "Commands:" not in overview
    for name, command in commands.items():
        assert " ".join(command.help.split("\n\n")[0].split()) in " ".join(overview.split())
        assert widest(CliRunner().invoke(app, [name, "--help"]).stdout) <= 80


@pytest.mark.parametrize("flags", [["--engine", "long " * 20], ["--devices", "many " * 20]])
def test_errors_of_the_parser_and_our_own_fit(flags):
    done = cli("run", "s.toml", "--out", "out", *flags)
    assert (done.returncode, done.stdout) == (2, "")
    assert widest(done.stderr) <= 80 and done.stderr.count(flags[1][:4]) == 20


@pytest.mark.parametrize("lead", range(55, 80, 3))
def test_a_sentence_keeps_its_words_paths_and_units(lead):
    text = (
        f"{'x' * lead} at 1,234.50 MW with --prepare-ceiling in {LONG_PATH} or '住宅 の 冷房' " + "住宅 " * 30
    )
    lines = fold(text, 80)
    assert " ".join(lines).split() == text.split()
    assert all(size(line) <= 80 or line == f"  {LONG_PATH}" for line in lines)
    assert all(line.startswith("  ") for line in lines[1:])
    assert any("1,234.50 MW" in line for line in lines) and any("'住宅 の 冷房'" in line for line in lines)


def test_a_folded_command_means_the_same_to_a_shell():
    words = [
        "send",
        "sp3",
        "--width",
        "3min",
        "--key",
        "my  keys/" * 5,
        "--broker",
        "mqtts://a@b:1?ca=it's",
    ] * 2
    first, *command = fold(f"From another terminal: safepulse {shlex.join(words)}", 80)
    assert first == "From another terminal:" and len(command) > 1 and max(map(len, command)) <= 80
    script = 'safepulse() { printf "%s\\n" "$@"; }\n' + "\n".join(command)
    assert subprocess.check_output(["sh", "-c", script], text=True).splitlines() == words


def test_a_folded_value_is_still_json():
    value = {"errors": {"broker": 'it said "no" ' * 9}, "broker": True, "list": list(range(40))}
    lines = fold(f"{'network':<21}{json.dumps(value)}", 80)
    assert json.loads("\n".join(lines).removeprefix("network")) == value
    assert any('"broker": true' in line for line in lines)


@pytest.mark.parametrize("name", ["many words " * 9, "w" * 70])
@pytest.mark.parametrize("is_text", [False, True])
def test_a_table_fits_and_loses_nothing(name, is_text):
    lines = lay_out(("event", "depth", "rebound"), [(name, "12.00 MW", "!! 3.00 MW")], 80, is_text)
    text = "\n".join(lines)
    assert widest(text) <= 80 and "12.00 MW" in text and "!! 3.00 MW" in text
    assert text.count(name.split()[0]) == name.count(name.split()[0])


def test_data_and_paths_are_never_folded_and_columns_can_ask_for_more(capsys, monkeypatch):
    text = "some words " * 10 + "end"
    console.print_data(text)
    console.print_written(Path(text))
    monkeypatch.setenv("COLUMNS", "200")
    console.say(text)
    assert capsys.readouterr().out.splitlines() == [text, f"Wrote {text}", text]
