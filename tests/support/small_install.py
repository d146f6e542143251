"""What the install for boards must be able to do, whether it is real or made by hiding libraries."""

import json
import re

from support.tools import ROOT


def broadcast(user):
    user.run("keys", "new", "keys")
    with user.running("broker", "--port", 0) as broker_said:
        broker = ("--broker", broker_said(r"mqtt://127\.0\.0\.1:\d+"))
        with user.running("listen", "--public-key", "keys", *broker) as heard:
            heard("Listening")
            user.run("send", "sp3", "--direction", "down", "--width", "3min", "--key", "keys", *broker)
            heard("SP-3 down")
        user.run("keys", "rotate", "keys", "next", *broker)
    assert "RSA-2048" in user.run("keys", "show", "next")
    user.run("broker", "--mosquitto", "mosquitto")


def flash(user):
    user.run("flash", "board.toml", "--new")
    with user.running("virtual", "board") as said:
        port = ("--port", said(r"/dev/\S+(?=:)"))
        assert "is running" in user.run("flash", "board.toml", *port)
        assert re.search(r"setpoint_c +21", user.run("board", "status", *port))


def light_the_led(user):
    with user.running("desk", "desk", "--port", "virtual", "--broker-port", 0) as said:
        said("The board is listening")


def run_own_tests(user):
    example = user.folder / "test_my_board.py"
    example.write_text((ROOT / "examples" / example.name).read_text())
    assert "2 passed" in user.run_python("-m", "pytest", example.name)


def check_hil_without_a_picture(folder, said):
    assert json.loads((folder / "out/hil/hil.json").read_text())["passed"] is True
    assert not (folder / "out/hil/hil.png").exists()
    assert "pip install matplotlib" in said
