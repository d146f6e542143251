"""Puts the firmware and its settings on a board, and checks that they boot."""

import json
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from safepulse_device import settings as board_settings
from safepulse_device.command import POSITIONS
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.records import OWNER_FILE
from safepulse_device.signature import key_id
from safepulse_device.state import DITHERS
from safepulse_hardware.bytecode import MAIN, bytecode_version, compile_firmware
from safepulse_hardware.image import Image, write_image
from safepulse_hardware.link import Link, NoReply, Refusal
from safepulse_hardware.ports import PortFollower, close_port, open_port
from safepulse_hardware.prompt import NoPrompt, Prompt, stopped_at_prompt

CA_FILE = "broker-ca.der"
_PLATFORMS = ("esp32", "linux", "darwin")  # the last two are the virtual board's
_FIRST_WITH_TLS = (1, 23)  # the MicroPython that brought the `tls` module
_GREETING_S = 1.0
_BOOT_S = 30.0
_FORMAT_S = 30.0  # on its first start MicroPython makes its file system
_PORT_RETURNS_S = 0.2


@dataclass(frozen=True, repr=False)  # no repr: it holds passwords
class Installation:
    settings: dict[str, Any]  # validated
    ca_der: bytes | None = None
    warnings: tuple[str, ...] = ()


class _WrongMicroPython(SafepulseError):
    pass


def flash(
    port: str,
    installation: Installation,
    image: Image | None = None,
    erase: bool = False,
    say: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Returns the booted firmware's hello, with its `key_in_force` and the `port` that it is on now."""
    if erase and image is None:
        raise InputError("--erase removes MicroPython too; add --image")
    if image and image.chip.name != installation.settings["chip"]:
        raise InputError(
            f"{image.source}: is an image for the {image.chip.name}, but `chip` in the settings is "
            f"{installation.settings['chip']}; change whichever does not match the board"
        )
    for warning in installation.warnings:
        say(f"Warning: {warning}")
    firmware = compile_firmware()
    follower = PortFollower(port)
    _stop_thermostat(port)
    written = None
    if not erase:
        say(f"Looking for MicroPython on {port}, to copy the firmware")
        try:
            written = _upload(port, firmware, installation)
        except (NoPrompt, _WrongMicroPython):
            if image is None:
                raise
    if written is None:
        assert image is not None
        say(f"{'Erasing the board and writing' if erase else 'It needs MicroPython: writing'} {image.source}")
        write_image(port, image, erase)
        say("Copying the firmware")
        written = _upload_to_new_board(follower, firmware, installation)
    say("Every file's SHA-256 matches; restarting")
    hello = _check_boot(follower, written)
    if hello["port"] != port:
        say(f"The board is now on {hello['port']}")
    return hello


def _stop_thermostat(port: str) -> None:
    """Where none answers, mpremote's Ctrl-C stops whatever runs."""
    with Link(port, _GREETING_S) as link, suppress(NoReply, Refusal):
        link.ask("maintenance")


def _wait_for_port(follower: PortFollower, until_s: float) -> str:
    """A chip with its own USB vanishes from the host while it resets."""
    while True:
        try:
            close_port(open_port(port := follower.name_now()))
            return port
        except SafepulseError:
            if time.monotonic() > until_s:
                raise
            time.sleep(_PORT_RETURNS_S)


def _upload_to_new_board(
    follower: PortFollower, firmware: dict[str, bytes], installation: Installation
) -> dict[str, Any]:
    until_s = time.monotonic() + _FORMAT_S
    while True:
        port = _wait_for_port(follower, until_s)
        try:
            return _upload(port, firmware, installation)
        except NoPrompt:
            if time.monotonic() > until_s:
                raise SafepulseError(
                    f"{port}: the image is written, but MicroPython does not answer; press the reset button "
                    "and run this again. If the board held other firmware, add --erase"
                ) from None


def _upload(port: str, firmware: dict[str, bytes], installation: Installation) -> dict[str, Any]:
    """Returns the settings as written."""
    with stopped_at_prompt(port) as prompt:
        _check_board(port, prompt, installation.settings, bytecode_version(firmware))
        prompt.postpone_watchdog()
        prompt.finish_earlier_install()
        old = _record(prompt.read(board_settings.FILE))
        settings = installation.settings | _enrolment(old)
        files = firmware | _labelled_choices(_record(prompt.read(OWNER_FILE)), old, settings)
        if installation.ca_der:
            files[CA_FILE] = installation.ca_der
        files[board_settings.FILE] = json.dumps(settings, ensure_ascii=False).encode()
        if (old_main := prompt.read("main.py")) not in (None, MAIN):
            files["main.py.bak"] = old_main or b""
        folders = sorted({path.rpartition("/")[0] for path in firmware})
        for folder in folders:
            prompt.make_folder(folder)
        # A .py left there would be imported before its .mpy.
        obsolete = [path for folder in folders for path in prompt.files_in(folder) if path not in files]
        prompt.install(files, MAIN, obsolete)
    return settings


def _check_board(port: str, prompt: Prompt, settings: dict[str, Any], needed_bytecode: int) -> None:
    chip = settings["chip"]
    if prompt.platform not in _PLATFORMS:
        raise SafepulseError(f"{port}: the board is a {prompt.platform}, not an ESP32; check the port")
    if prompt.chip not in (None, chip):
        raise InputError(
            f"{port}: the board is an {prompt.chip}, but `chip` in the settings is {chip}; "
            "correct it, and check the pins"
        )
    if prompt.bytecode_version != needed_bytecode:
        raise _WrongMicroPython(
            f"{port}: its MicroPython does not load .mpy version {needed_bytecode}; "
            "add --image with a current one from micropython.org/download"
        )
    if settings["broker_host"] and settings["broker_tls"] and prompt.version < _FIRST_WITH_TLS:
        needed, found = (f"{major}.{minor}" for major, minor in (_FIRST_WITH_TLS, prompt.version))
        raise _WrongMicroPython(
            f"{port}: TLS needs MicroPython {needed} or later, and the board has {found}; "
            "add --image with a current one from micropython.org/download"
        )


def _record(data: bytes | None) -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    try:
        return dict(json.loads(data or b"{}"))
    except (ValueError, TypeError):
        return {}


def _labelled_choices(owner: dict[str, Any], old: dict[str, Any], new: dict[str, Any]) -> dict[str, bytes]:
    """Releases 1 and 2 did not note which settings a choice was made under, and the board must know."""
    try:
        then = board_settings.validate(old)
    except InputError:
        return {}
    if (
        not owner
        or "flashed_uc" in owner
        or all(then[key] == new[key] for key in ("equipment", "setpoint_c"))
    ):
        return {}
    labels = {"equipment": then["equipment"], "flashed_uc": round(then["setpoint_c"] * 1e6)}
    return {OWNER_FILE: json.dumps(owner | labels).encode()}


def _enrolment(old: dict[str, Any]) -> dict[str, int]:
    """The board's private place in the fleet: drawn once, then kept."""
    return {
        key: old[key] if type(old.get(key)) is int and 0 <= old[key] < count else secrets.randbelow(count)
        for key, count in (("position", POSITIONS), ("dither", DITHERS))
    }


def _check_boot(follower: PortFollower, written: dict[str, Any]) -> dict[str, Any]:
    until_s = time.monotonic() + _BOOT_S
    while True:
        port = follower.name_now()
        try:
            with Link(port, _GREETING_S) as link:
                hello = link.hello()
                hello["key_in_force"] = link.status()["key_id"] if hello["settings"] else None
            break
        except SafepulseError:
            if time.monotonic() > until_s:
                raise SafepulseError(
                    f"{port}: the files are in place, but the firmware does not answer; "
                    "press the reset button, and watch it start with `mpremote repl`"
                ) from None
            time.sleep(_PORT_RETURNS_S)
    if not hello["settings"]:
        raise SafepulseError(f"{port}: the firmware started, but refuses its settings: {hello['problem']}")
    wrong = [key for key, value in hello["settings"].items() if not _same(value, written.get(key))]
    modulus = written["public_key"]
    if hello["key_id"] != (key_id(bytes.fromhex(modulus)).hex() if modulus else None):
        wrong.append("public key")
    if wrong:
        raise SafepulseError(f"{port}: the firmware started with another {wrong[0]}; flash it again")
    return hello | {"port": port}


def _same(reported: object, written: object) -> bool:
    if isinstance(reported, float) and isinstance(written, int | float):
        return abs(reported - written) < 1e-3  # a board's floats are single precision
    return reported == written
