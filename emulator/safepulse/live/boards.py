"""Boards beside the emulated fleet. Each hears the broker by itself; its status is read over serial."""

import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from safepulse.boards.settings_file import read_certificate
from safepulse_broker.address import parse_broker_url
from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware.link import Link
from safepulse_hardware.virtual import VirtualBoard, install_firmware
from safepulse_hardware.virtual.time_server import time_server

VIRTUAL = "virtual"
_LOOK_EVERY_S = 0.5
_SHOWN = ("temperature_c", "setpoint_c", "setpoint_in_force_c", "relay", "event")
# The paper's mean house, in real time. It starts warm, so that the board switches on at once.
_START_C, _AMBIENT_C, _PULL_C, _TIME_CONSTANT_S = 20.5, 32, 28, 6 * 3600
_SETTINGS = {"equipment": "cool", "setpoint_c": 20, "min_off_s": 0, "min_on_s": 0, "wifi_ssid": "virtual"}


class Boards:
    def __init__(self, ports: Sequence[str], url: str, fleet: str, modulus: bytes) -> None:
        self._ports, self._address = ports, parse_broker_url(url)
        self._settings = _SETTINGS | {"fleet": fleet, "public_key": modulus.hex()}
        self._stop = threading.Event()
        self._statuses: list[dict[str, Any]] = [{"name": port, "connected": False} for port in ports]

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for number, port in enumerate(self._ports):
                board = self._start_virtual(stack, number) if port == VIRTUAL else None
                if board is None:
                    Link(port).close()  # a mistyped port is an error now, rather than a silent row
                thread = threading.Thread(target=self._watch, args=(number, board), daemon=True)
                thread.start()
                stack.callback(thread.join, 10)
                stack.callback(self._stop.set)
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def status(self) -> list[dict[str, Any]]:
        return list(self._statuses)

    def _start_virtual(self, stack: ExitStack, number: int) -> VirtualBoard:
        folder, address = Path(stack.enter_context(tempfile.TemporaryDirectory())), self._address
        settings = self._settings | {
            "position": 65_536 * (2 * number + 1) // (2 * len(self._ports)),
            "ntp_host": "127.0.0.1",
            "ntp_port": stack.enter_context(time_server()),
            "broker_host": address.host,
            "broker_port": address.port,
            "broker_tls": address.uses_tls,
            "broker_user": address.username,
            "broker_password": address.password,
        }
        if address.uses_tls:
            if not address.ca_file:
                raise InputError(
                    "--board virtual: a board has no list of authorities; add ?ca=FILE to the URL"
                )
            (folder / "ca.der").write_bytes(read_certificate(address.ca_file))
            settings["broker_ca_file"] = "ca.der"
        install_firmware(folder, settings)
        return stack.enter_context(VirtualBoard(folder, temperature_c=_START_C))

    def _watch(self, number: int, board: VirtualBoard | None) -> None:
        name, temp_c, looked_s = self._ports[number], _START_C, time.monotonic()
        while not self._stop.wait(_LOOK_EVERY_S):
            try:
                with Link(board.port if board else name) as link:
                    while not self._stop.wait(_LOOK_EVERY_S):
                        status = link.status()
                        is_listening = bool((status.get("network") or {}).get("broker"))
                        shown = {key: status[key] for key in _SHOWN}
                        self._statuses[number] = {
                            "name": name,
                            "connected": True,
                            "listening": is_listening,
                            **shown,
                        }
                        if board:
                            elapsed_s, looked_s = time.monotonic() - looked_s, time.monotonic()
                            temp_c += (
                                (_AMBIENT_C - temp_c - _PULL_C * board.relay) * elapsed_s / _TIME_CONSTANT_S
                            )
                            board.set_temperature(temp_c)
            except SafepulseError:
                self._statuses[number] = {"name": name, "connected": False}
