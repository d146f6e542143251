"""A real Mosquitto on loopback."""

import getpass
import socket
import subprocess
import time
from contextlib import contextmanager

from support.tools import find_tool

START_WAIT_S = 10


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def mosquitto(tmp_path, extra_config="", port=None):
    """Yield the broker's URL. Clients may be anonymous unless `extra_config` sets allow_anonymous."""
    port = port or free_port()
    config = tmp_path / f"mosquitto-{port}.conf"
    anonymous = "" if "allow_anonymous" in extra_config else "allow_anonymous true"
    # Started by root, Mosquitto would become a user that cannot read tmp_path.
    config.write_text(f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\n{anonymous}\n{extra_config}\n")
    with running_mosquitto(config):
        yield f"mqtt://127.0.0.1:{port}"


@contextmanager
def running_mosquitto(config):
    program, log = find_tool("mosquitto"), config.with_suffix(".log")
    with log.open("w") as output:
        process = subprocess.Popen([program, "-c", config], stdout=output, stderr=output)
    try:
        deadline_s = time.monotonic() + START_WAIT_S
        while " running" not in log.read_text():
            if process.poll() is not None or time.monotonic() > deadline_s:
                raise RuntimeError(f"Mosquitto did not start:\n{log.read_text()}")
            time.sleep(0.01)
        yield
    finally:
        process.kill()
        process.wait()
