"""Ports that are missing, busy, silent or pulled out."""

from types import SimpleNamespace

import pytest

from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware import ports
from safepulse_hardware.link import Link, NoReply
from support.serial_line import Cable


def test_a_missing_port_and_a_plain_file(tmp_path):
    with pytest.raises(SafepulseError, match="no such port"):
        Link(str(tmp_path / "ttyUSB0"))
    (tmp_path / "file").touch()
    with pytest.raises(SafepulseError, match="cannot be opened as a serial port"):
        Link(str(tmp_path / "file"))


def test_a_busy_port():
    with Cable() as cable, Link(cable.port), pytest.raises(SafepulseError, match="busy"):
        Link(cable.port)


def test_a_silent_port_is_asked_again_with_the_same_line():
    with Cable() as cable, Link(cable.port, patience_s=0.5) as link, pytest.raises(NoReply):
        link.hello()
    assert len(set(cable.sent.split(b"\n")) - {b""}) == 1
    assert cable.sent.count(b"hello") == link.resends + 1


def test_a_pulled_cable():
    with Cable() as cable, Link(cable.port) as link:
        cable.unplug()
        with pytest.raises(SafepulseError, match="connection was lost"):
            link.status()


@pytest.mark.parametrize("request_", ["setpoint \x03", "setpoint 1\nreset", "setpoint 21°", "x" * 200])
def test_what_would_upset_a_board_is_not_sent(request_):
    with Cable() as cable, Link(cable.port) as link, pytest.raises(InputError):
        link.ask(request_)
    assert cable.sent == b""


def test_the_port_is_found_only_when_there_is_no_doubt(monkeypatch):
    listed = [SimpleNamespace(device="built-in", vid=None), SimpleNamespace(device="modem", vid=0x1199)]
    monkeypatch.setattr(ports.list_ports, "comports", lambda: listed)
    with pytest.raises(SafepulseError, match="no board found"):
        ports.find_port()
    listed.append(SimpleNamespace(device="first", vid=0x303A))
    assert ports.find_port() == "first"
    listed.append(SimpleNamespace(device="second", vid=0x10C4))
    with pytest.raises(InputError, match="first, second"):
        ports.find_port()
