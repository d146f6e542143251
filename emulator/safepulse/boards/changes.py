"""Flashes that start from the board's own settings: an upgrade, and a change to one of them."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from safepulse.boards.settings_file import TYPED_KEYS, overridden, parse_setting, to_installation
from safepulse.units.keys import suggest
from safepulse_device import settings
from safepulse_device.errors import InputError, SafepulseError
from safepulse_hardware.flashing import Installation, WrongMicroPython, check_image_fits, flash_chosen
from safepulse_hardware.held import DURATIONS, Held
from safepulse_hardware.image import Image
from safepulse_hardware.prompt import NoPrompt

_FLASH_AFRESH = "flash it with a settings file, as in `safepulse flash board.toml`"
# Their defaults depend on another setting.
_FOLLOWERS = ("mode", "cool_setpoint_c", "broker_port", *settings.PIN_KEYS, *settings.LED_KEYS)


def upgrade(port: str, image: Image | None, say: Callable[[str], None]) -> dict[str, Any]:
    """Installs this release's firmware under the board's own settings. Returns what `flash` does."""

    def choose(held: Held) -> Installation:
        given = _settings_of(port, held)
        try:
            installation = _installation(given, "its settings cannot be kept", held)
        except InputError as error:
            raise InputError(f"{port}: {error}. Use `safepulse board set`, or {_FLASH_AFRESH}") from None
        check_image_fits(installation, image, erase=False)
        return installation

    try:
        hello = flash_chosen(port, choose, image, False, say)
    except NoPrompt:
        raise _no_micropython(port) from None
    say("Kept every setting")
    return hello


def check_key(key: str) -> None:
    if key not in TYPED_KEYS:
        raise InputError(f"there is no setting {key!r:.40}; {suggest(key, TYPED_KEYS)}")


def change_setting(port: str, key: str, text: str | None, say: Callable[[str], None]) -> None:
    """All or nothing. `key` and `text` are spelled as in the settings file, and no text removes the key."""
    check_key(key)
    if text is None and key == "equipment":
        raise InputError("equipment has no default, so it cannot be removed; set it to cool or heat")
    if text == "":
        raise InputError(f"{key}: the value is empty; give one, or remove the setting with --remove")
    change = {DURATIONS.get(key, key): None} if text is None else parse_setting(key, text, Path())

    def choose(held: Held) -> Installation:
        given = overridden(_without_followers(_settings_of(port, held)), change)
        try:
            installation = _installation(given, "nothing was changed", held)
        except InputError as error:
            raise InputError(f"{port}: {_with_mend(str(error), key, text is None)}") from None
        for warning in installation.warnings:
            say(f"Warning: {warning}")
        return installation

    try:
        hello = flash_chosen(port, choose, None, False, say)
    except NoPrompt:
        raise _no_micropython(port) from None
    except WrongMicroPython as error:
        cause = str(error).partition("; add --image")[0]
        raise SafepulseError(
            f"{cause}; flash it with a settings file and --image, a current MicroPython"
        ) from None
    say("The board is running with the change" if hello["changes"] else f"{key} was so already")


def _no_micropython(port: str) -> SafepulseError:
    return SafepulseError(
        f"{port}: no MicroPython answers; check the port. A new board needs a settings file and an image, "
        "as in `safepulse flash board.toml --image FILE`"
    )


def _settings_of(port: str, held: Held) -> dict[str, Any]:
    if not held.settings:
        fault = "'s settings are damaged" if settings.FILE in held.records else " has no settings"
        raise InputError(f"{port}: the board{fault}; {_FLASH_AFRESH}")
    if isinstance(version := held.settings.get("version"), int) and version > settings.VERSION:
        raise InputError(f"{port}: the board's settings are from a later release; upgrade safepulse")
    return {"public_key": None} | held.settings


def _installation(given: dict[str, Any], place: str, held: Held) -> Installation:
    installation = to_installation(given, place, held.ca_der)
    if installation.settings["broker_ca_file"] and not installation.ca_der:
        raise InputError(f"{place}: broker_ca_file: the board has lost its root certificate; add it")
    return installation


def _without_followers(given: dict[str, Any]) -> dict[str, Any]:
    """A board stores its defaults too. Left out, they follow the change, as they would in a file."""
    for key in _FOLLOWERS:
        rest = {other: value for other, value in given.items() if other != key}
        with suppress(InputError):
            if settings.validate(rest).get(key) == given.get(key):
                given = rest
    return given


def _with_mend(refusal: str, key: str, is_removal: bool) -> str:
    """The mends of the settings' own check are for someone who edits a file."""
    found = re.fullmatch(r"(.*?: (\w+): (\w+).*); (add it|leave it out)", refusal)
    if not found:
        return refusal.replace(", or leave it out", "")
    cause, faulty, user, mend = found.groups()
    if "goes with equipment" in cause:
        return f"{cause}; the two change together, so {_FLASH_AFRESH}"
    if faulty != key:
        return f"{cause}; {'set' if mend == 'add it' else 'remove'} {faulty} first"
    if is_removal:
        return f"{cause}; remove {'broker_host' if user == 'TLS' else user} first"
    return f"{cause}; change {'sensor' if key in settings.LED_KEYS else 'equipment'} first"
