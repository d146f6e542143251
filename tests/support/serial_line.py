"""Serial ports that a test makes for itself, and what can be put behind them."""

import os
import random
import select
import subprocess
import threading
import time
import tty
from contextlib import contextmanager

from support.tools import find_tool


class Cable:
    """A pty that leads to another, or nowhere. `to_board` and `to_host` may spoil what passes."""

    def __init__(self, far_port=None):
        self._near, self._held = os.openpty()
        tty.setraw(self._held)
        self.port = os.ttyname(self._held)
        self.to_board = self.to_host = lambda data: data
        self.sent = b""
        self._far_ends = []
        self._is_plugged = True
        self._thread = threading.Thread(target=self._carry, daemon=True)
        if far_port:
            self.lead_to(far_port)

    def lead_to(self, far_port):
        far = os.open(far_port, os.O_RDWR | os.O_NOCTTY)
        tty.setraw(far)
        self._far_ends.append(far)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.unplug()

    def unplug(self):
        if self._is_plugged:
            self._is_plugged = False
            self._thread.join()
            for end in (self._near, self._held, *self._far_ends):
                os.close(end)

    def _carry(self):
        while self._is_plugged:
            far = self._far_ends[-1:]
            for end in select.select([self._near, *far], [], [], 0.02)[0]:
                data = os.read(end, 4096)
                if end != self._near:
                    os.write(self._near, self.to_host(data))
                    continue
                self.sent += data
                if far:
                    os.write(far[0], self.to_board(data))


def fake_image(chip_id, offset):
    """Like MicroPython's: a bootloader's header, and the partition table at 0x8000 of the flash."""
    data = bytearray(random.Random(chip_id).randbytes(0x9000))
    data[:24] = b"\xe9\x00\x02\x20" + bytes(8) + chip_id.to_bytes(2, "little") + bytes(10)
    data[24:48] = bytes(24)
    data[0x8000 - offset : 0x8002 - offset] = b"\xaa\x50"
    return bytes(data)


@contextmanager
def mock_bootloader(chip, tmp_path):
    """Yield the pty of a chip's ROM."""
    named = tmp_path / "bootloader-port"
    words = [find_tool("esp32-mock-bootloader"), "run", "--pty", "--chip", chip, "--port-file", named]
    # It keeps a list of its instances in the temporary folder.
    process = subprocess.Popen(words, env=os.environ | {"TMPDIR": str(tmp_path)}, stdout=subprocess.DEVNULL)
    try:
        deadline_s = time.monotonic() + 30
        while not (named.exists() and named.read_text().strip()):
            assert process.poll() is None and time.monotonic() < deadline_s, "the mock did not start"
            time.sleep(0.02)
        yield named.read_text().strip()
    finally:
        process.kill()
        process.wait()
