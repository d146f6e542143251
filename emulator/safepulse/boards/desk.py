"""A bare board's first run: a key, a broker and a time server here, and a simulated room on the board."""

import ipaddress
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from safepulse.boards.board import VIRTUAL
from safepulse.boards.check import examine
from safepulse.boards.check_report import as_text, save_report
from safepulse.tables.text import read_bytes
from safepulse_broker import keys
from safepulse_broker.address import parse_broker_url
from safepulse_broker.embedded import embedded_broker
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.settings import validate
from safepulse_hardware import flashing
from safepulse_hardware.held import Held
from safepulse_hardware.image import MAX_IMAGE_BYTES, check_image
from safepulse_hardware.link import Link, NoReply
from safepulse_hardware.ports import find_port
from safepulse_hardware.prompt import stopped_at_prompt
from safepulse_hardware.virtual import VirtualBoard
from safepulse_hardware.virtual.time_server import time_server

_JOINING_S = 60
_LED_FOLLOWS_S = 1.5  # the board decides its relay each second


@dataclass(frozen=True, repr=False)  # no repr: it holds a password
class DeskOptions:
    port: str | None
    wifi: str | None
    password: str | None
    host: str
    broker_port: int
    image: Path | None
    led_pin: int | None
    led: str | None
    replaces_a_real_room: bool


class Desk:
    def __init__(self, folder: Path, options: DeskOptions, say: Callable[[str], None]) -> None:
        self._folder, self._options, self._say = folder, options, say
        self._virtual: VirtualBoard | None = None
        self._said: tuple[bool, str | None] | None = None
        self._was_true_s = 0.0

    def __enter__(self) -> Self:
        """Returns once the board has subscribed."""
        options = self._options
        _check_network(options)
        image = check_image(read_bytes(path, MAX_IMAGE_BYTES), str(path)) if (path := options.image) else None
        with ExitStack() as stack:
            self.url = stack.enter_context(embedded_broker(options.broker_port, options.host))
            port = options.port or find_port()
            if port == VIRTUAL:
                self._virtual = stack.enter_context(
                    VirtualBoard(stack.enter_context(tempfile.TemporaryDirectory()))
                )
                port = self._virtual.port
            else:
                with suppress(NoReply), Link(port) as link:  # before anything stops its thermostat
                    self._refuse_a_real_room(port, link.hello()["settings"])
            if not (self._folder / keys.PUBLIC_FILE).exists():
                keys.create_key_folder(self._folder)
            settings = {
                "chip": image.chip.name if image else _chip_on(port),
                "equipment": "cool",
                "sensor": "simulated",
                "led": options.led,
                "led_pin": options.led_pin,
                "wifi_ssid": options.wifi or VIRTUAL,
                "wifi_password": options.password or None,
                "ntp_host": options.host,
                "ntp_port": stack.enter_context(time_server(options.host)),
                "broker_host": options.host,
                "broker_port": parse_broker_url(self.url).port,
                "broker_tls": False,
                "public_key": keys.load_public_modulus(self._folder).hex(),
                "events_per_day": 100,
            }
            installation = flashing.Installation(validate(settings))

            def choose(held: Held) -> flashing.Installation:
                self._refuse_a_real_room(port, held.settings)  # it may have been at the prompt, and silent
                return installation

            hello = flashing.flash_chosen(port, choose, image, False, self._say)
            self._led_pin = hello["settings"]["led_pin"]
            cable = stack.enter_context(ExitStack())
            self._link = cable.enter_context(Link(hello["port"]))
            if not self._reaches_broker():
                cable.close()
                raise self._diagnose(hello["port"])
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def news(self) -> str | None:
        """A change of the LED at once. A change of the event alone, once the LED has had time to follow."""
        pin = self._virtual and self._virtual.led  # first, so that the status holds the cause of a change
        status, now_s = self._link.status(), time.monotonic()
        is_on = bool(pin if self._virtual else status["relay"])
        if self._said == (is_on, status["event"]):
            self._was_true_s = now_s
        if self._said and self._said[0] == is_on and now_s - self._was_true_s < _LED_FOLLOWS_S:
            return None
        self._said, self._was_true_s = (is_on, status["event"]), now_s
        event = f", during {status['event']}" if status["event"] else ""
        return f"The LED on pin {self._led_pin} is {'on' if is_on else 'off'}{event}."

    def _refuse_a_real_room(self, port: str, settings: dict[str, Any] | None) -> None:
        if settings and settings.get("sensor") != "simulated" and not self._options.replaces_a_real_room:
            raise InputError(f"{port}: it is set up for a real room; --replace drops those settings")

    def _reaches_broker(self) -> bool:
        self._say("Waiting for the board to reach the broker")
        until_s = time.monotonic() + _JOINING_S
        while not (self._link.status()["network"] or {}).get("broker"):
            if time.monotonic() > until_s:
                return False
            time.sleep(0.2)
        return True

    def _diagnose(self, port: str) -> SafepulseError:
        """Now, as a later `board check` would find the servers gone, and blame them."""
        self._say("It has not reached the broker. Checking the board")
        seen, lines = examine(port, self._say)
        self._say(as_text(seen, lines))
        save_report(seen, lines, report := self._folder / "board-check.json")
        return SafepulseError(
            f"{port}: the board has not reached the broker; check the Wi-Fi's name and password, --host, "
            f"and this computer's firewall. The report, with no secret in it, is {report}"
        )


def _check_network(options: DeskOptions) -> None:
    try:
        address = ipaddress.IPv4Address(options.host)
    except ValueError:
        raise InputError(f"--host: {options.host!r:.40} is not an address like 192.168.1.20") from None
    is_pty = (options.port or "").startswith("/dev/pts/")  # a virtual board's
    if address.is_unspecified or (
        options.port != VIRTUAL and not is_pty and (address.is_loopback or not options.wifi)
    ):
        raise InputError("a board needs --wifi NAME, and --host with this computer's address on that network")


def _chip_on(port: str) -> str:
    with stopped_at_prompt(port) as prompt:
        return prompt.chip or "esp32"
