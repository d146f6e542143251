"""Puts the firmware and its settings on a board, and checks that they boot."""

import json
import secrets
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from typing import Any

from safepulse_device import settings as board_settings
from safepulse_device.command import POSITIONS
from safepulse_device.errors import InputError, SafepulseError
from safepulse_device.records import OWNER_FILE
from safepulse_device.signature import key_id
from safepulse_device.state import DITHERS
from safepulse_hardware.bytecode import MAIN, bytecode_version, compile_firmware
from safepulse_hardware.held import Held, describe_changes, parse_record, read_held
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


class WrongMicroPython(SafepulseError):
    """It is too old for the firmware or for its settings."""


def flash(
    port: str,
    installation: Installation,
    image: Image | None = None,
    erase: bool = False,
    say: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Returns the booted firmware's hello, with its `key_in_force` and the `port` that it is on now."""
    check_image_fits(installation, image, erase)
    for warning in installation.warnings:
        say(f"Warning: {warning}")
    return flash_chosen(port, lambda _: installation, image, erase, say)


def check_image_fits(installation: Installation, image: Image | None, erase: bool) -> None:
    if erase and image is None:
        raise InputError("--erase removes MicroPython too; add --image")
    if image and image.chip.name != installation.settings["chip"]:
        raise InputError(
            f"{image.source}: is an image for the {image.chip.name}, but `chip` in the settings is "
            f"{installation.settings['chip']}; change whichever does not match the board"
        )


def flash_chosen(
    port: str,
    choose: Callable[[Held], Installation],
    image: Image | None,
    erase: bool,
    say: Callable[[str], None],
    before_commit: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    """As `flash`, with settings that depend on what the board holds. The hello also has the `changes`.

    `choose` may raise a SafepulseError to leave the board as it is, and is asked again after an image.
    `before_commit` is called at the last moment at which the board still has its old files.
    """
    upload = _Upload(compile_firmware(), choose, say, before_commit)
    follower = PortFollower(port)
    _stop_thermostat(port)
    written = None
    if erase:
        upload.name_what_erasing_loses(port)
    else:
        say(f"Looking for MicroPython on {port}, to copy the firmware")
        try:
            written = upload.run(port)
        except (NoPrompt, WrongMicroPython):
            if image is None:
                raise
    if written is None:
        assert image is not None
        say(f"{'Erasing the board and writing' if erase else 'It needs MicroPython: writing'} {image.source}")
        write_image(_wait_for_port(follower, time.monotonic() + _BOOT_S), image, erase)
        say("Copying the firmware")
        written = _upload_to_new_board(follower, upload)
    say("Every file's SHA-256 matches; restarting")
    hello = _check_boot(follower, written)
    if hello["port"] != port:
        say(f"The board is now on {hello['port']}")
    return hello | {"changes": upload.changes}


@dataclass(repr=False)
class _Upload:
    firmware: dict[str, bytes]
    choose: Callable[[Held], Installation]
    say: Callable[[str], None]
    before_commit: Callable[[], None]
    changes: Sequence[str] = ()
    _before_image: Held | None = None

    def name_what_erasing_loses(self, port: str) -> None:
        try:
            with stopped_at_prompt(port) as prompt:
                held = read_held(prompt)
        except SafepulseError:  # erasing is the cure for a board that cannot be read
            return
        self._name_changes(held, self.choose(held))
        if held.settings:
            self.say("Drops the owner's set point, mode and opt-out, and any key that was handed over")

    def _name_changes(self, held: Held, installation: Installation) -> None:
        for line in describe_changes(held, installation.settings, installation.ca_der):
            self.changes = (*self.changes, line)
            self.say(line)

    def run(self, port: str) -> dict[str, Any]:
        """Returns the settings as written."""
        stdout = sys.stdout  # the prompt mutes it for mpremote's sake, but the caller must be heard
        with stopped_at_prompt(port) as prompt:
            if prompt.platform not in _PLATFORMS:
                raise SafepulseError(
                    f"{port}: the board is a {prompt.platform}, not an ESP32; check the port"
                )
            prompt.postpone_watchdog()
            prompt.finish_earlier_install()
            held, files = read_held(prompt), dict(self.firmware)
            if self._before_image and not held.records:  # an image with other partitions loses the files
                held = self._before_image
                files |= held.records
            self._before_image = held
            with redirect_stdout(stdout):
                installation = self.choose(held)
            _check_board(port, prompt, installation.settings, bytecode_version(self.firmware))
            settings = installation.settings | _enrolment(held.settings)
            files |= _labelled_choices(parse_record(held.records.get(OWNER_FILE)), held.settings, settings)
            if installation.ca_der:
                files[installation.settings["broker_ca_file"] or CA_FILE] = installation.ca_der
            files[board_settings.FILE] = json.dumps(settings, ensure_ascii=False).encode()
            if (old_main := prompt.read("main.py")) not in (None, MAIN):
                files["main.py.bak"] = old_main or b""
            folders = sorted({path.rpartition("/")[0] for path in self.firmware})
            for folder in folders:
                prompt.make_folder(folder)
            # A .py left there would be imported before its .mpy.
            found = [path for folder in folders for path in prompt.files_in(folder)]
            found += [CA_FILE, *([held.settings["broker_ca_file"]] if held.ca_der else [])]
            obsolete = [path for path in found if path not in (*files, settings["broker_ca_file"])]

            def when_staged(paths: Sequence[str]) -> None:
                with redirect_stdout(stdout):
                    if held.settings and self.firmware.keys() & paths:
                        self.say("Upgrades the board's firmware to this release's")
                    self._name_changes(held, installation)
                self.before_commit()

            prompt.install(files, MAIN, obsolete, when_staged)
        return settings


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


def _upload_to_new_board(follower: PortFollower, upload: _Upload) -> dict[str, Any]:
    until_s = time.monotonic() + _FORMAT_S
    while True:
        port = _wait_for_port(follower, until_s)
        try:
            return upload.run(port)
        except NoPrompt:
            if time.monotonic() > until_s:
                raise SafepulseError(
                    f"{port}: the image is written, but MicroPython does not answer; press the reset button "
                    "and run this again. If the board held other firmware, add --erase"
                ) from None


def _check_board(port: str, prompt: Prompt, settings: dict[str, Any], needed_bytecode: int) -> None:
    chip = settings["chip"]
    if prompt.chip not in (None, chip):
        raise InputError(
            f"{port}: the board is an {prompt.chip}, but `chip` in the settings is {chip}; "
            "correct it, and check the pins"
        )
    if prompt.bytecode_version != needed_bytecode:
        raise WrongMicroPython(
            f"{port}: its MicroPython does not load .mpy version {needed_bytecode}; "
            "add --image with a current one from micropython.org/download"
        )
    if settings["broker_host"] and settings["broker_tls"] and prompt.version < _FIRST_WITH_TLS:
        needed, found = (f"{major}.{minor}" for major, minor in (_FIRST_WITH_TLS, prompt.version))
        raise WrongMicroPython(
            f"{port}: TLS needs MicroPython {needed} or later, and the board has {found}; "
            "add --image with a current one from micropython.org/download"
        )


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
