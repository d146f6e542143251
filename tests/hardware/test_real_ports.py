"""What real chips' USB ports and real MicroPython builds do to the flasher, on ptys and mocks."""

import os
import termios
import tty
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest
import serial

from safepulse.boards.settings_file import load_installation
from safepulse_device import settings
from safepulse_device.errors import SafepulseError
from safepulse_hardware import flashing, ports, prompt
from safepulse_hardware.flashing import Installation, flash
from safepulse_hardware.image import check_image
from safepulse_hardware.link import Link
from safepulse_hardware.virtual import VirtualBoard
from support.certificates import Authority
from support.firmware import key
from support.serial_line import Cable, fake_image
from support.tools import find_tool

ESPRESSIF, SILICON_LABS = 0x303A, 0x10C4


def usb(device, location="1-3:1.0", vid=ESPRESSIF):
    return SimpleNamespace(device=device, vid=vid, location=location)


@pytest.fixture
def listed(monkeypatch):
    found = []
    monkeypatch.setattr(ports.list_ports, "comports", lambda: list(found))
    return found


@contextmanager
def port_that_takes_no_bytes():
    near, far = os.openpty()
    try:
        tty.setraw(far)
        termios.tcflow(far, termios.TCOOFF)
        yield os.ttyname(far)
    finally:
        os.close(near)
        os.close(far)


def test_a_blank_s3_takes_no_bytes_gets_its_image_and_returns_under_another_name(
    tmp_path, monkeypatch, listed
):
    find_tool("micropython")
    said = []
    with ExitStack() as stack, pytest.MonkeyPatch.context() as hurry:
        hurry.setattr(flashing, "_GREETING_S", 0.05)
        hurry.setattr(ports, "_LONGEST_WRITE_S", 0.05)
        hurry.setattr(prompt, "_SILENCE_S", 0.05)
        blank = stack.enter_context(port_that_takes_no_bytes())
        with ports.open_port(blank) as port, pytest.raises(serial.SerialTimeoutException):
            port.write(b"?")
        board = stack.enter_context(VirtualBoard(tmp_path))
        listed.append(usb(blank))

        def write_image(port, image, erase):
            assert port == blank
            hurry.undo()
            listed[:] = [usb(board.port)]

        monkeypatch.setattr(flashing, "write_image", write_image)
        wanted = Installation(settings.validate({"equipment": "cool", "chip": "esp32s3"}), warnings=("mind",))
        hello = flash(blank, wanted, check_image(fake_image(9, 0), "s3.bin"), say=said.append)
    assert (hello["port"], hello["settings"]["chip"]) == (board.port, "esp32s3")
    assert (said[0], said[-1]) == ("Warning: mind", f"The board is now on {board.port}")


@pytest.mark.parametrize(
    ("after", "expected"),
    [
        ([usb("new", "1-3:1.2")], "new"),
        ([usb("new", None)], "new"),
        ([usb("old")], "old"),
        ([], "old"),
        ([usb("plugged in meanwhile", "1-5:1.0")], "old"),
        ([usb("adapter", None, SILICON_LABS)], "old"),
        ([usb("one", None), usb("another", None)], "old"),
    ],
)
def test_no_other_board_is_taken_for_the_one_that_was_reset(listed, after, expected):
    listed += [usb("old"), neighbour := usb("neighbour", None)]
    follower = ports.PortFollower("old")
    listed[:] = [neighbour, *after]
    assert follower.name_now() == expected


class WindowsPort(serial.SerialBase):
    """A CP210x, whose driver moves the lines in the order that resets a board whenever it is left to it."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.lines, self.resets = {"rts": False, "dtr": False}, 0

    def _move(self, line, is_set):
        self.lines[line] = is_set
        self.resets += self.lines == {"rts": True, "dtr": False}

    def _update_rts_state(self):
        self._move("rts", self._rts_state)

    def _update_dtr_state(self):
        self._move("dtr", self._dtr_state)

    def open(self):
        self.is_open = True
        self._update_rts_state()
        self._update_dtr_state()

    def close(self):
        self._move("dtr", False)
        self._move("rts", False)


def test_on_windows_neither_opening_nor_closing_resets_the_board(monkeypatch, listed):
    plain = WindowsPort()
    plain.open()
    plain.close()
    assert plain.resets == 2
    listed.append(usb("COM5", vid=SILICON_LABS))
    monkeypatch.setattr(ports, "_IS_WINDOWS", True)
    monkeypatch.setattr(ports.serial, "Serial", WindowsPort)
    with Link("com5") as link:
        port = link._serial
        assert port.lines == {"rts": True, "dtr": True}
    assert (port.resets, port.lines) == (0, {"rts": False, "dtr": False})


def test_tls_needs_micropython_1_23(tmp_path, monkeypatch):
    find_tool("micropython")
    monkeypatch.setattr(flashing, "_GREETING_S", 0.05)
    given = {"equipment": "cool", "wifi_ssid": "home", "public_key": key().modulus.hex()}
    given |= {"ntp_host": "127.0.0.1", "broker_host": "127.0.0.1", "broker_ca_file": flashing.CA_FILE}
    with VirtualBoard(tmp_path) as board, Cable(board.port) as cable:
        cable.to_board = lambda data: data.replace(b"sys.implementation.version[:2]", b"(1, 22)".ljust(30))
        with pytest.raises(SafepulseError, match=r"MicroPython 1.23 or later, and the board has 1.22; add"):
            flash(cable.port, Installation(settings.validate(given)))
    assert list(tmp_path.iterdir()) == []
    for version, other in [((1, 23), {}), ((1, 19), {"broker_tls": False}), ((1, 19), {"broker_host": None})]:
        found = SimpleNamespace(platform="esp32", chip="esp32", bytecode_version=6, version=version)
        flashing._check_board("port", found, settings.validate(given | other), 6)  # not refused


def test_a_certificate_that_is_not_a_root_is_taken_with_a_warning(tmp_path):
    file, authority = tmp_path / "board.toml", Authority()
    file.write_text('version = 1\nequipment = "cool"\nbroker_ca_file = "ca.pem"\n')
    (tmp_path / "ca.pem").write_bytes(authority.pem)
    assert load_installation(file).warnings == ()
    issued = authority.issue("intermediate", tmp_path / "issued.pem").read_text()
    (tmp_path / "ca.pem").write_text(issued.partition("-----BEGIN PRIVATE")[0])
    loaded = load_installation(file)
    (warning,) = loaded.warnings
    assert loaded.ca_der and "not a root" in warning and "test authority" in warning
