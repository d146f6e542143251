"""Runs pytest with the given arguments. If only tests marked `wall_clock` fail, they run again, alone."""

import re
import subprocess
import sys

import pytest


class Failures:
    def __init__(self):
        self.by_the_clock, self.others, self.finished, self.collected = {}, [], set(), 0

    def pytest_collectreport(self, report):
        if report.failed:
            self.others.append(report.nodeid)

    def pytest_runtest_logreport(self, report):
        self.finished.add(report.nodeid)
        if report.failed and "wall_clock" in report.keywords:
            self.by_the_clock[re.sub(r"@[\w-]+$", "", report.nodeid)] = None  # xdist adds the group's name
        elif report.failed:
            self.others.append(report.nodeid)

    def pytest_sessionfinish(self, session):
        self.collected = session.testscollected

    @property
    def deserve_a_second_try(self):
        return self.by_the_clock and not self.others and len(self.finished) == self.collected


def main(arguments):
    failures = Failures()
    status = pytest.main(arguments, plugins=[failures])
    if status != pytest.ExitCode.TESTS_FAILED or not failures.deserve_a_second_try:
        return status
    print("Only tests that go by the wall clock failed. They now run alone.", flush=True)
    return subprocess.call([sys.executable, "-m", "pytest", "-m", "wall_clock", *failures.by_the_clock])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
