"""The settings, the owner's choices and the serial lines that are new in firmware 3."""

import json
from datetime import datetime

from safepulse.boards.settings_file import load_installation
from safepulse_device.settings import validate
from safepulse_device.thermostat import Thermostat
from support.stored import V3, assert_same_replies


def stored(name):
    return json.loads((V3 / name).read_text())


def test_a_settings_file_with_a_schedule_and_a_heat_pump_gives_the_settings_that_it_gave():
    drawn = {key: stored("settings.json")[key] for key in ("position", "dither")}
    assert load_installation(V3 / "board.toml").settings | drawn == validate(stored("settings.json"))


def test_a_board_keeps_its_mode_its_skip_and_its_change_by_hand_and_follows_its_schedule():
    board = Thermostat(validate(stored("settings.json")), {"owner.json": stored("owner.json")})
    board.inbox.set_clock(int(datetime.fromisoformat("2027-07-03 12:00+02:00").timestamp()))  # a Saturday
    board.step(0, 25_000_000, 0)
    wanted = {"mode": "cool", "setpoint_c": 26.5, "skipping": True, "problem": None}
    wanted |= {"next_change_in_s": 11 * 3_600, "next_change_setpoint_c": 27.5}
    assert wanted.items() <= board.status().items()


def test_the_serial_lines_of_firmware_3_get_the_replies_that_they_got():
    assert_same_replies(V3 / "serial.txt")
