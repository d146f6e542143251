"""The `board` fixture, which pytest finds wherever safepulse is installed. Its imports are put off."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from safepulse.boards.board import Board


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("safepulse").addoption(
        "--board-port",
        default="virtual",
        metavar="virtual|PORT",
        help="The serial port of the `board` fixture's flashed board. By default it starts a virtual one.",
    )


@pytest.fixture(scope="session")
def safepulse_connection(request: pytest.FixtureRequest) -> Iterator["Board"]:
    """One for all tests, as opening a port can reset its board."""
    from safepulse.boards.board import Board
    from safepulse_device.errors import SafepulseError

    port = request.config.getoption("--board-port")
    if port != "virtual" and hasattr(request.config, "workerinput"):
        pytest.fail("workers cannot share one board; add -n 0", pytrace=False)
    try:
        connection = Board(port)
    except SafepulseError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    with connection:
        yield connection


@pytest.fixture
def board(safepulse_connection: "Board") -> Iterator["Board"]:
    """A `safepulse.Board` in a fresh test with the default settings, so that nothing is saved on it."""
    safepulse_connection.start_test()
    yield safepulse_connection
    safepulse_connection.end_test()
