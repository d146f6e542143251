"""Runs safepulse as someone who has installed it does: in its own process, environment and folder."""

import re
import subprocess
from contextlib import contextmanager

from support.tools import wait_for

PATIENCE_S = 600


class User:
    def __init__(self, python, folder, environment):
        self.python, self.folder, self.environment = python, folder, environment
        self.program = [python, "-u", "-m", "safepulse"]
        self.commands = set()  # those that have been run

    def try_python(self, *words):
        return self._try(self.python, *words)

    def run_python(self, *words):
        return self._run(self.python, *words)

    def run(self, *words):
        self.commands.add(words[0])
        return self._run(*self.program, *words)

    @contextmanager
    def running(self, *words):
        """Yields a function that waits for a pattern in the command's output, and returns the match."""
        self.commands.add(words[0])
        log = self.folder / f"{words[0]}.log"
        arguments = [*self.program, *map(str, words)]

        def said(pattern):
            wait_for(lambda: re.search(pattern, log.read_text()) or process.poll() is not None, 120)
            found = re.search(pattern, log.read_text())
            assert found, log.read_text()
            return found[0]

        with (
            log.open("w") as file,
            subprocess.Popen(
                arguments, cwd=self.folder, env=self.environment, stdout=file, stderr=file
            ) as process,
        ):
            try:
                yield said
            finally:
                process.terminate()
        assert process.returncode == 0, log.read_text()

    def _try(self, *words):
        options = {"cwd": self.folder, "env": self.environment, "timeout": PATIENCE_S}
        return subprocess.run([*map(str, words)], capture_output=True, text=True, **options)

    def _run(self, *words):
        done = self._try(*words)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout
