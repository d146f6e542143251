"""The real mpy-cross and mpremote against the virtual board."""

import json

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from safepulse_device import settings
from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware import flashing, prompt
from safepulse_hardware.bytecode import compile_firmware
from safepulse_hardware.flashing import Installation, flash
from safepulse_hardware.image import check_image, write_image
from safepulse_hardware.link import Link
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.fleets import cli
from support.serial_line import Cable, fake_image, mock_bootloader
from support.tools import find_tool

PASSWORD = "correct horse é"
IMAGE = check_image(fake_image(0, 0x1000), "mp.bin")


def installation(**keys):
    return Installation(settings.validate({"equipment": "cool", **keys}))


def contents(folder):
    files = (path for path in folder.rglob("*") if path.suffix in (".py", ".mpy", ".json"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def assert_holds_only_the_firmware(folder):
    found = {path: data for path, data in contents(folder).items() if path.startswith("safepulse_device/")}
    assert found == compile_firmware()
    assert len(list((folder / "safepulse_device").rglob("*.*"))) == len(found)


@pytest.fixture
def folder(tmp_path):
    find_tool("micropython")
    (tmp_path / "flash").mkdir()
    return tmp_path / "flash"


def test_flash_a_new_board_then_again_with_its_watchdog_running(folder, tmp_path):
    file, pem = tmp_path / "board.toml", tmp_path / "public.pem"
    key = rsa.generate_private_key(65537, 2048).public_key()
    pem.write_bytes(key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo))
    text = f'version = 1\nequipment = "cool"\nwifi_ssid = "home"\nwifi_password = "{PASSWORD}"\n'
    file.write_text(text, encoding="utf-8")
    (folder / "main.py").write_text("print('mine')\n")
    with VirtualBoard(folder) as board:
        done = cli("flash", file, "--port", board.port, "--public-key", pem)
        assert done.returncode == 0, done.stderr
        assert "horse" not in done.stdout + done.stderr
        first = json.loads((folder / "settings.json").read_bytes())
        assert (int(first["public_key"], 16), first["wifi_password"]) == (key.public_numbers().n, PASSWORD)
        assert (first["position"], first["dither"]) != (0, 0)
        assert (folder / "main.py.bak").read_text() == "print('mine')\n"
        assert_holds_only_the_firmware(folder)

        with Link(board.port) as link:
            status = link.status()
        assert status["network"] and "module" not in str(status)

        assert "from 5 to 35" in cli("board", "setpoint", "-18", "--port", board.port).stderr
        assert "23.5" in cli("board", "--port", board.port, "setpoint", "23.5").stdout
        with Link(board.port) as link:
            link.ask("optout on")
        hello = flash(board.port, installation(min_off_s=240))
        assert hello["settings"]["min_off_s"] == 240
        assert [hello["settings"][key] for key in ("position", "dither")] == [
            first["position"],
            first["dither"],
        ]
        with Link(board.port) as link:
            status = link.status()
        assert (status["setpoint_c"], status["opted_out"]) == (23.5, True)


def test_a_board_without_micropython_gets_the_image_first(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(flashing, "_GREETING_S", 0.2)
    monkeypatch.setattr(prompt, "_SILENCE_S", 0.2)
    with mock_bootloader("esp32", tmp_path) as rom, VirtualBoard(folder) as board, Cable(rom) as cable:

        def write_then_start(*arguments):
            write_image(*arguments)
            monkeypatch.undo()
            cable.lead_to(board.port)

        monkeypatch.setattr(flashing, "write_image", write_then_start)
        hello = flash(cable.port, Installation(installation().settings, ca_der=b"\x30\x82\x03\x04"), IMAGE)
    assert hello["settings"]["equipment"] == "cool"
    assert (folder / flashing.CA_FILE).read_bytes() == b"\x30\x82\x03\x04"


@pytest.mark.release
def test_a_power_cut_in_mid_upload_leaves_the_old_firmware_and_the_next_try_works(folder, monkeypatch):
    install_firmware(folder, {"equipment": "cool"})
    with (folder / "safepulse_device/loop.mpy").open("ab") as file:
        file.write(b"another version")
    (folder / "safepulse_device/left_over.py").write_text("")
    before = contents(folder)
    with VirtualBoard(folder) as board, Cable(board.port) as cable:

        def cut_once(data):
            if len(cable.sent) > 6000:
                cable.to_board = lambda data: data
                monkeypatch.setattr(prompt, "_LONGEST_ANSWER_S", 0.2)
                board.cut_power()
            return data

        cable.to_board = cut_once
        with pytest.raises(SafepulseError, match="run the same command again"):
            flash(cable.port, installation())
        monkeypatch.undo()
        assert contents(folder) == before
        # A board that has MicroPython keeps it: esptool would find no ROM here, and fail.
        assert flash(cable.port, installation(deadband_c=0.7), IMAGE)["settings"]["deadband_c"] == 0.7
    assert_holds_only_the_firmware(folder)


def test_a_file_that_arrives_damaged_replaces_nothing(folder):
    with VirtualBoard(folder) as board, Cable(board.port) as cable:
        cable.to_board = lambda data: data.replace(b"The relay is off", b"The relay is 0ff")
        with pytest.raises(SafepulseError, match="arrived damaged"):
            flash(cable.port, installation())
    assert contents(folder) == {}


def test_a_board_with_another_chip_is_left_alone(folder, monkeypatch):
    monkeypatch.setattr(flashing, "_GREETING_S", 0.1)
    monkeypatch.setattr(prompt, "chip_named", lambda _: "esp32s3")
    with VirtualBoard(folder) as board, pytest.raises(InputError, match="the board is an esp32s3"):
        flash(board.port, installation())
    assert contents(folder) == {}


def test_a_board_that_cannot_load_the_bytecode_is_left_alone(folder, monkeypatch):
    monkeypatch.setattr(flashing, "_GREETING_S", 0.1)
    monkeypatch.setattr(flashing, "bytecode_version", lambda _: 7)
    with VirtualBoard(folder) as board, pytest.raises(SafepulseError, match=r"\.mpy version 7; add --image"):
        flash(board.port, installation())
    assert contents(folder) == {}


def test_a_silent_port_asks_for_an_image(monkeypatch):
    monkeypatch.setattr(flashing, "_GREETING_S", 0.1)
    monkeypatch.setattr(prompt, "_SILENCE_S", 0.1)
    with Cable() as cable, pytest.raises(SafepulseError, match=r"no MicroPython answers.*--image"):
        flash(cable.port, installation())


def test_bad_input_never_touches_the_board(tmp_path):
    (tmp_path / "board.toml").write_text('version = 1\nequipment = "cold"\n')
    with Cable() as cable:
        done = cli("flash", tmp_path / "board.toml", "--port", cable.port)
        with pytest.raises(InputError, match="`chip` in the settings is esp32c3"):
            flash(cable.port, installation(chip="esp32c3"), IMAGE)
        with pytest.raises(InputError, match="add --image"):
            flash(cable.port, installation(), erase=True)
    assert (done.returncode, len(done.stderr.splitlines()), cable.sent) == (2, 1, b"")
