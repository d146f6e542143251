import subprocess
import sys
import time

import psutil
import pytest

from safepulse_device.errors import InputError
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from support.firmware import Terminal, settings
from support.tools import find_tool

NO_TIMERS = {"min_off_s": 0, "min_on_s": 0}


@pytest.fixture(autouse=True)
def _micropython():
    find_tool("micropython")


def wait_for(condition):
    deadline_s = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.005)


def mpremote(board, *words):
    arguments = [find_tool("mpremote"), "connect", board.port, *words]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=60, check=True).stdout


def test_mpremote_fills_a_blank_board_whose_files_then_boot(tmp_path):
    source = tmp_path / "source.py"
    source.write_text("import machine\nmachine.Pin(4, machine.Pin.OUT, value=1)\n")
    with VirtualBoard(tmp_path / "flash") as board:
        mpremote(board, "cp", source, ":/main.py")
        assert mpremote(board, "eval", "__import__('os').listdir('/')").strip() == "['main.py']"
        assert board.pin(4) is None  # a soft reset from the raw prompt skips main.py
        mpremote(board, "reset")
        wait_for(lambda: board.pin(4) == 1)
        assert board.boots == 2


def test_the_host_moves_the_temperature_pulls_the_sensor_and_cuts_the_power(tmp_path):
    install_firmware(tmp_path, settings(relay_active_low=True, **NO_TIMERS))
    with VirtualBoard(tmp_path, temperature_c=25, speed=200) as board:
        wait_for(lambda: board.relay)
        assert board.pin(26) == 0
        board.set_sensor("pulled")
        wait_for(lambda: not board.relay)
        board.set_sensor("ok")
        wait_for(lambda: board.relay)
        board.set_temperature(15)
        board.cut_power()
        assert (board.relay, board.boots) == (False, 2)
        wait_for(lambda: board.pin(26) == 1)
        with pytest.raises(InputError, match="pulled"):
            board.set_sensor("melted")


def test_ctrl_c_opens_the_relay_and_the_watchdog_brings_the_thermostat_back(tmp_path):
    install_firmware(tmp_path, settings(**NO_TIMERS))
    with VirtualBoard(tmp_path, temperature_c=25, speed=200) as board:
        terminal = Terminal(board)
        wait_for(lambda: board.relay)
        terminal.type("\x03", ">>> ")
        assert not board.relay
        terminal.type("\x04", "type help")
        wait_for(lambda: board.relay)
        assert terminal.ask("maintenance") == "ok"
        terminal.expect("restarts in 600 s")
        assert mpremote(board, "eval", "6 * 7").strip() == "42"
        assert (board.relay, board.boots) == (False, 1)
        wait_for(lambda: board.relay)  # the upload was abandoned
        assert board.boots == 2


def test_the_watchdog_resets_a_hung_board(tmp_path):
    (tmp_path / "main.py").write_text("import machine, time\nmachine.WDT(timeout=100)\ntime.sleep(60)\n")
    with VirtualBoard(tmp_path) as board:
        wait_for(lambda: board.boots >= 2)


def test_a_board_does_not_outlive_a_killed_host(tmp_path):
    install_firmware(tmp_path, settings())
    script = "import sys; from safepulse_hardware.virtual import VirtualBoard\n"
    script += "with VirtualBoard(sys.argv[1]): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as host:
        host.stdout.readline()
        (board,) = psutil.Process(host.pid).children()
        host.kill()

    def has_ended():
        try:
            return board.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(has_ended)


def test_the_host_drops_the_wifi(tmp_path):
    with VirtualBoard(tmp_path) as board:
        terminal = Terminal(board)
        terminal.type("import network; w = network.WLAN(); w.active(True); w.connect('a'); 6 * 7\r", "42")
        terminal.type("w.isconnected()\r", "True")
        board.set_wifi(False)
        terminal.type("w.isconnected()\r", "False")
