"""Follows a page of the manual literally, as a reader with a terminal and an empty folder would.

    def test_the_guide(wheel, tmp_path):
        page = follow_page("docs/study/planning.md", wheel, tmp_path)
        assert "is met" in page.said("safepulse plan")
        assert (tmp_path / "plan.png").exists()

Every ```sh block runs in bash, in order, and must succeed. `cd` and `export` carry over to the next block.
Other blocks are passed over. A mark is an HTML comment on a line of its own, which readers do not see.

Marks that go above a block:

    <!-- save as fleet.toml -->                         The block, in any language, is written to that file.
    <!-- runs in a second terminal; wait for TEXT -->   It is left running, and the page goes on at TEXT.
    <!-- exits with 2 -->                               The page shows an error on purpose.
    <!-- installs safepulse -->                         Passed over: the `wheel` fixture has done it.
    <!-- not run: REASON -->                            Only for real hardware, root or an outside service.

Marks that stand alone, for what the page's sentences tell the reader to do:

    <!-- wait for TEXT -->                    Until any second terminal has printed TEXT.
    <!-- press Enter in COMMAND -->           COMMAND is a part of the terminal's block: `safepulse vtn`.
    <!-- press Ctrl-C in COMMAND -->          At the page's end this is done in every terminal, last first.
    <!-- the reader: NAME -->                 Calls `actions[NAME](page)`, as for a click in a browser.

Each port in `127.0.0.1:N`, `localhost:N`, `--port N` or `--metrics-port N` is swapped for a free one, in
blocks and marks alike, and `page.ports[N]` tells which. A default port cannot be swapped, and may be another
program's, so a command that uses a broker must name it.

With SAFEPULSE_NO_WHEEL=1 the `wheel` fixture builds nothing, and runs this checkout in the present
environment. That is for writing a page, and proves nothing about the wheel.
"""

import re
import shlex
import signal
import subprocess
import tempfile
import textwrap
from contextlib import ExitStack, suppress
from os import killpg
from pathlib import Path

from support.mosquitto import free_port
from support.tools import ROOT, wait_for

PATIENCE_S = 600
STEP = re.compile(
    r"^ *<!-- *(?P<mark>[^\n]*?) *--> *$"
    r"|^(?P<indent> *)```(?P<language>\w*)\n(?P<block>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
PORT = re.compile(r"(127\.0\.0\.1:|localhost:|-port[ =])(\d{2,5})\b")
DEFAULT_BROKER = re.compile(
    r"\bsafepulse (broker(?!.*--(port|mosquitto|help))"
    r"|(send|listen|dispatch|keys rotate)\b(?!.*--(broker|dry-run|help)))"
)
ABOVE_A_BLOCK = ("save as ", "runs in a second terminal; wait for ", "exits with ", "installs ", "not run: ")


class Terminal:
    """One block, running in bash."""

    def __init__(self, block, prelude, folder, environment, log):
        self.block, self.log = block, log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                ["bash", "-e", "-o", "pipefail", "-c", prelude + block],
                cwd=folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=file,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job's is off
            )

    @property
    def said(self):
        """What it has printed, with its lines joined again wherever the terminal's width broke them."""
        return " ".join(self.log.read_text(errors="replace").split())

    @property
    def is_running(self):
        return self.process.poll() is None

    def finish(self, *statuses):
        self.process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(PATIENCE_S)
        assert self.process.returncode in statuses, f"{self.block}\n{self.log.read_text()}"

    def interrupt(self):
        if self.is_running:
            killpg(self.process.pid, signal.SIGINT)
        self.finish(0, 130, -signal.SIGINT)

    def close(self):
        if self.is_running:
            killpg(self.process.pid, signal.SIGKILL)
        self.process.stdin.close()
        self.process.wait()


class Page:
    def __init__(self, wheel, folder, scratch, cleanup):
        self.folder, self.ports, self.terminals = folder, {}, []
        self._environment, self._scratch, self._cleanup = wheel.environment, scratch, cleanup
        self._second_terminals = []
        self._state, self._directory = scratch / "state", scratch / "directory"
        self._state.touch()
        self._directory.write_text(str(folder))

    def said(self, command=""):
        """The output of every block that contains `command`, with single spaces between its words."""
        found = [terminal.said for terminal in self.terminals if command in terminal.block]
        assert found, f"no block ran {command!r}"
        return "\n".join(found)

    def wait_for(self, text, terminals=None):
        terminals = terminals or self._second_terminals

        def is_printed():
            return any(text in terminal.said for terminal in terminals)

        with suppress(AssertionError):  # the next line explains more
            wait_for(lambda: is_printed() or not any(each.is_running for each in terminals), PATIENCE_S / 2)
        assert is_printed(), f"no {text!r} in:\n" + "\n".join(each.log.read_text() for each in terminals)

    def with_free_ports(self, text):
        return PORT.sub(lambda found: f"{found[1]}{self.ports.setdefault(int(found[2]), free_port())}", text)

    def take_block(self, mark, language, block):
        if name := _after(mark, "save as "):
            path = Path(self._directory.read_text().strip(), name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block)
        elif language != "sh":
            assert not mark, f"{mark!r} needs an sh block"
        elif text := _after(mark, "runs in a second terminal; wait for "):
            self._second_terminals.append(self._start(block))
            self.wait_for(text, self._second_terminals[-1:])
        elif not mark.startswith(("not run: ", "installs ")):
            state, directory = shlex.quote(str(self._state)), shlex.quote(str(self._directory))
            remember = shlex.quote(f"export -p > {state}; pwd > {directory}")
            terminal = self._start(block, f"source {state}; trap {remember} EXIT\n")
            terminal.finish(int(_after(mark, "exits with ") or 0))

    def take_mark(self, mark, actions):
        if text := _after(mark, "wait for "):
            self.wait_for(text)
        elif command := _after(mark, "press Enter in "):
            keyboard = self._running(command).process.stdin
            keyboard.write(b"\n")
            keyboard.flush()
        elif command := _after(mark, "press Ctrl-C in "):
            self._running(command).interrupt()
        elif name := _after(mark, "the reader: "):
            actions[name](self)
        else:
            raise AssertionError(f"{mark!r} is not a mark")

    def leave(self):
        for terminal in reversed(self._second_terminals):
            terminal.interrupt()

    def _running(self, command):
        return [terminal for terminal in self._second_terminals if command in terminal.block][-1]

    def _start(self, block, prelude=""):
        commands = re.sub(r"(^|\s)#.*", "", block.replace("\\\n", " "))
        assert not DEFAULT_BROKER.search(commands), f"give --port or --broker in:\n{block}"
        log = self._scratch / f"{len(self.terminals)}.log"
        terminal = Terminal(block, prelude, self._directory.read_text().strip(), self._environment, log)
        self._cleanup.callback(terminal.close)
        self.terminals.append(terminal)
        return terminal


def follow_page(path, wheel, folder, actions=None):
    """Do what the page at `path`, from the checkout's root, says. Its files are left in `folder`."""
    with ExitStack() as cleanup:
        page = Page(wheel, folder, Path(tempfile.mkdtemp(dir=wheel.folder)), cleanup)
        above = ""
        for step in STEP.finditer(page.with_free_ports((ROOT / path).read_text())):
            if step["mark"] is None:
                page.take_block(above, step["language"], textwrap.dedent(step["block"]))
                above = ""
                continue
            assert not above, f"{above!r} has no block"
            if step["mark"].startswith(ABOVE_A_BLOCK):
                above = step["mark"]
            else:
                page.take_mark(step["mark"], actions or {})
        assert not above, f"{above!r} has no block"
        page.leave()
    assert page.terminals, f"{path} has no sh block to run"
    return page


def _after(mark, opening):
    return mark.removeprefix(opening) if mark.startswith(opening) else ""
