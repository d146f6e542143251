"""A board's settings from the user's TOML file, with the key and the certificate that go with them."""

import os
import re
import unicodedata
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import serialization

from safepulse.scenario.files import read_toml
from safepulse.scenario.schedule import for_a_board
from safepulse.tables.grid import STATES
from safepulse.tables.text import guess_encoding
from safepulse.units import parse_duration_s
from safepulse.units.keys import suggest
from safepulse_broker.keys import DER_SEQUENCE, load_public_modulus, read_public_pem
from safepulse_device import settings
from safepulse_device.errors import InputError
from safepulse_hardware.flashing import CA_FILE, Installation
from safepulse_hardware.held import DURATIONS

_TEMPLATE = Path(__file__).with_name("board.toml")
_WORDS = ("chip", "equipment", "sensor", "mode", "led", "valve_on")  # in any case, as in a scenario
_NOT_IN_THE_FILE = ("position", "dither", "public_key", "clock_rule", *DURATIONS.values())
KEYS = (
    *(
        key
        for key in (*settings.validate({"equipment": "cool"}), *settings.OPTIONAL_KEYS)
        if key not in _NOT_IN_THE_FILE
    ),
    *DURATIONS,
)
_SWITCHES = ("relay_active_low", "broker_tls")
_NUMBER_ENDINGS = ("_c", "_pin", "_port", "_per_day")
TYPED_KEYS = (*(key for key in KEYS if key != "version"), "public_key")  # those of `parse_setting`


def write_template(path: Path) -> None:
    try:
        # Readable by its owner alone, as passwords will go into it.
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(_TEMPLATE.read_bytes())
    except FileExistsError:
        raise InputError(f"{path}: exists already; name another file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {str(error.strerror).lower()}") from None


def load_installation(path: Path, public_key: Path | None = None) -> Installation:
    """Raises InputError, which never repeats a password."""
    return to_installation(read_settings(path, public_key), str(path))


def read_settings(path: Path, public_key: Path | None = None) -> dict[str, Any]:
    """In the board's terms, but with a Path for `broker_ca_file`. They may yet be incomplete."""
    if not os.path.lexists(path):
        raise InputError(f"{path}: there is no such file; write one to start from by adding --new")
    given = _in_the_boards_terms(path, read_toml(path))
    foreign = [key for key, value in given.items() if not str(value).isascii()]
    if foreign and guess_encoding(path.read_bytes()) == "cp1252":  # a wrong guess would lock the board out
        raise InputError(f"{path}: {foreign[0]}: its letters depend on the file's encoding; save it as UTF-8")
    if public_key:
        given["public_key"] = load_public_modulus(public_key).hex()
    if "broker_ca_file" in given:
        name = given["broker_ca_file"]
        if not isinstance(name, str) or not name.isprintable() or not name:
            raise InputError(f'{path}: broker_ca_file: use the name of a file, like "ca.pem"')
        given["broker_ca_file"] = path.parent / name
    return given


def to_installation(given: dict[str, Any], place: str, ca_der: bytes | None = None) -> Installation:
    """`ca_der` is a certificate that the board has already. A Path in `broker_ca_file` replaces it."""
    if given.get("broker_host") and "public_key" not in given:
        raise InputError(f"{place}: broker_host needs the operator's key; add --public-key public.pem")
    warnings: tuple[str, ...] = ()
    if isinstance(ca_file := given.get("broker_ca_file"), Path):
        ca_der = read_certificate(ca_file)
        certificate = x509.load_der_x509_certificate(ca_der)
        if certificate.issuer != certificate.subject:
            warnings = (
                f"{ca_file}: is not a root certificate, but was issued by "
                f"{certificate.issuer.rfc4514_string()!r:.100}. Intermediate certificates get replaced, and "
                "the board then loses its broker; give the root of the broker's chain",
            )
        given = given | {"broker_ca_file": CA_FILE}
    given = for_a_board(given, place)
    if given["schedule"] and not (given.get("ntp_host") and given.get("wifi_ssid")):
        warnings += ("without ntp_host and Wi-Fi the board has no clock, so it will not follow its schedule",)
    try:
        return Installation(settings.validate(given), ca_der if ca_file else None, warnings)
    except InputError as error:
        cause = re.sub(
            r"^(min_o\w+|recovery)_s: .* to (\d+)",
            r"\1: use at most \2s",
            str(error).removeprefix("Setting "),
        )
        raise InputError(f"{place}: {cause.rstrip('.')}") from None


def parse_setting(key: str, text: str, folder: Path) -> dict[str, Any]:
    """One setting as typed, with no quotes, as `read_settings` would give it. The key decides the type."""
    word = unicodedata.normalize("NFKC", text).strip().lower().replace("\u2212", "-")
    if key == "public_key":
        return {key: load_public_modulus(folder / text).hex()}
    if key == "broker_ca_file":
        read_certificate(folder / text)
        return {key: folder / text}
    if key in _SWITCHES:
        if (state := (STATES | {"1": 1, "0": 0}).get(word)) is None:
            raise InputError(f"{key}: use true or false")
        return {key: bool(state)}
    if key.endswith(_NUMBER_ENDINGS):
        if re.fullmatch(r"[-+]?\d{1,9}(\.0{1,2})?", word):
            return {key: int(float(word))}
        if re.fullmatch(r"[-+]?(\d{0,9}\.\d+(e[-+]?\d\d?)?|\d{1,9},\d{1,2}|0,\d+)", word):
            return {key: float(word.replace(",", "."))}
        raise InputError(f"{key}: use a plain number, with no unit")
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"{key}: its letters are not UTF-8; set the terminal to UTF-8")
    return _converted(key, text)


def overridden(given: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A real sensor takes away the LED, which only a simulated room has."""
    if changes.get("sensor", "simulated") != "simulated":
        given = {key: value for key, value in given.items() if key not in settings.LED_KEYS}
    return given | changes


def _converted(key: str, value: Any) -> dict[str, Any]:
    """From the file's key and value to the board's."""
    if key in _WORDS and isinstance(value, str):
        value = unicodedata.normalize("NFKC", value).strip().lower()
        value = re.sub("[-_ ]", "-" * (key == "equipment"), value)
    try:
        return {DURATIONS.get(key, key): parse_duration_s(value) if key in DURATIONS else value}
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


def _in_the_boards_terms(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    if table.get("version") == str(settings.VERSION):
        raise InputError(
            f"{path}: version: write numbers without quotes, as in `version = {settings.VERSION}`"
        )
    if table.get("version") != settings.VERSION:
        raise InputError(
            f"{path}: version: this safepulse reads settings that begin with `version = {settings.VERSION}`; "
            "add that line, or upgrade safepulse"
        )
    given: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            raise InputError(f"{path}: [{key:.40}]: the settings have no tables; write plain keys")
        if key not in KEYS:
            mend = "give the file with --public-key" if key == "public_key" else suggest(key, KEYS)
            raise InputError(f"{path}: unknown key {key!r:.40}; {mend}")
        try:
            given |= _converted(key, value)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return given


def read_certificate(path: Path) -> bytes:
    """As DER, which every build of MicroPython reads."""
    data = read_public_pem(path)
    try:
        is_der = data.startswith(DER_SEQUENCE)
        found = [x509.load_der_x509_certificate(data)] if is_der else x509.load_pem_x509_certificates(data)
    except (ValueError, x509.InvalidVersion):
        raise InputError(
            f"{path}: not a certificate; give the root certificate of the broker's chain"
        ) from None
    if len(found) > 1:
        raise InputError(f"{path}: holds {len(found)} certificates; keep only the root of the broker's chain")
    if (expiry := found[0].not_valid_after_utc) < datetime.now(UTC):
        raise InputError(f"{path}: expired on {expiry:%Y-%m-%d}; ask the operator for the current one")
    return found[0].public_bytes(serialization.Encoding.DER)
