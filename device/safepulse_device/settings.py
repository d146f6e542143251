"""A board's settings: their defaults and limits, checked alike by the host and by the board."""

from safepulse_device.errors import InputError
from safepulse_device.frame import FLEET_ALPHABET, fleet_field
from safepulse_device.schedule import ENTRIES, RULE_FIELDS, UNUSED
from safepulse_device.timetable import MOST_RECOVERY_S, USUAL_RECOVERY_S, new_timetable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FILE = "settings.json"
VERSION = 1

# The default relay, DS18B20, SDA and SCL pins, then every usable pin. Left out: strapping, flash, PSRAM,
# USB and console pins, pins that are only inputs, and pins that are driven while the chip boots.
PINS = {
    "esp32": ((26, 4, 21, 22), (4, 13, 18, 19, 21, 22, 23, 25, 26, 27, 32, 33)),
    "esp32s3": ((4, 5, 8, 9), (1, 2, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 21, 47)),
    "esp32c3": ((10, 3, 4, 5), (0, 1, 3, 4, 5, 6, 7, 10)),
}
# For a simulated room: the kind of LED that the chip's commonest board has, its pin, then other boards' pins.
# They may be strapping pins, as an LED that glows for a moment at the boot does no harm.
_LEDS = {"esp32": ("high", 2, 5, 16), "esp32s3": ("rgb", 48, 38), "esp32c3": ("rgb", 8, 2)}
LED_KEYS = ("led", "led_pin")
PIN_KEYS = ("relay_pin", "sensor_pin", "sda_pin", "scl_pin")
# A board has these, like the LED's, only if it uses them.
OUTPUT_KEYS = ("cool_pin", "valve_pin", "fan_pin", "valve_on", "cool_setpoint_c")
SCHEDULE_KEYS = ("schedule", "weekend_schedule", "recovery_s", "time_zone", "clock_rule")
OPTIONAL_KEYS = LED_KEYS + OUTPUT_KEYS + SCHEDULE_KEYS
EQUIPMENT = ("cool", "heat", "both", "heat-pump")
LEAST_SETPOINT_C = -30
MOST_SETPOINT_C = 85
_HEX_DIGITS = "0123456789abcdefABCDEF"

# The first choice is the default.
_CHOICES = (
    ("chip", ("esp32", "esp32s3", "esp32c3")),
    ("sensor", ("ds18b20", "sht3x", "sht4x", "simulated")),
    ("relay_active_low", (False, True)),
    ("broker_tls", (True, False)),
)
# Key, default, least, most. Keys that end in _c take fractions.
_NUMBERS = (
    ("setpoint_c", 21, LEAST_SETPOINT_C, MOST_SETPOINT_C),
    ("deadband_c", 1, 0.125, 20),
    ("comfort_c", 2, 0, 10),
    ("frost_c", None, 1, 20),
    ("sensor_offset_c", None, -5, 5),
    ("events_per_day", 24, 0, 100),
    ("min_off_s", 300, 0, 3_600),
    ("min_on_s", 120, 0, 3_600),
    ("position", 0, 0, 65_535),
    ("dither", 0, 0, 1_023),
    ("ntp_port", 123, 1, 65_535),
    ("broker_port", 8_883, 1, 65_535),
    ("ha_port", 1_883, 1, 65_535),
)
# Key, default, most bytes
_TEXTS = (
    ("fleet", "default", 16),
    ("public_key", None, 512),
    ("wifi_ssid", None, 32),
    ("wifi_password", None, 64),
    ("ntp_host", None, 128),
    ("broker_host", None, 128),
    ("broker_user", None, 64),
    ("broker_password", None, 128),
    ("broker_ca_file", None, 64),
    ("ha_host", None, 128),
    ("ha_user", None, 64),
    ("ha_password", None, 128),
    ("ha_name", "safepulse", 32),
)
# The first key is of no use without the second.
_NEEDS = (
    ("wifi_password", "wifi_ssid"),
    ("broker_host", "wifi_ssid"),
    ("broker_host", "ntp_host"),
    ("broker_host", "public_key"),
    ("broker_password", "broker_user"),
    ("ha_host", "wifi_ssid"),
    ("ha_password", "ha_user"),
    ("weekend_schedule", "schedule"),
)


def modes_of(equipment: str) -> tuple[str, ...]:
    return (equipment,) if equipment in ("cool", "heat") else ("heat", "cool")


def setpoint_range_c(settings: "dict[str, Any]") -> tuple[int, int]:
    """A room's, widened around a freezer's or a tank's: "70", meant in °F, must not cook a home."""
    flashed_c = round(settings["setpoint_c"])
    return max(LEAST_SETPOINT_C, min(5, flashed_c - 10)), min(MOST_SETPOINT_C, max(35, flashed_c + 10))


def _refusal(key: str, cause: str) -> InputError:
    return InputError(f"Setting {key}: {cause}.")


def _choose(settings: "dict[str, Any]", key: str, default: object, choices: "tuple[Any, ...]") -> None:
    value = settings.setdefault(key, default)
    if type(value) is not type(choices[0]) or value not in choices:
        raise _refusal(key, "use one of " + ", ".join([str(choice).lower() for choice in choices]))


def _check_number(settings: "dict[str, Any]", key: str, default: object, least: float, most: float) -> None:
    value = settings.setdefault(key, default)
    kinds, noun = ((int, float), "number") if key.endswith("_c") else ((int,), "whole number")
    if value is not None and (type(value) not in kinds or not least <= value <= most):
        raise _refusal(key, f"use a {noun} from {least} to {most}")


def _check_equipment(settings: "dict[str, Any]") -> None:
    """A wrong guess at the wiring would run away, so none of it has a default."""
    equipment = settings["equipment"]
    for key, user in (("cool_pin", "both"), ("valve_pin", "heat-pump"), ("valve_on", "heat-pump")):
        if (key in settings) != (equipment == user):
            mend = "leave it out" if key in settings else "add it"
            raise _refusal(key, f"it goes with equipment = {user}; {mend}")
    if equipment == "heat-pump":
        _choose(settings, "valve_on", None, EQUIPMENT[:2])
    if equipment in EQUIPMENT[2:]:
        _check_number(settings, "cool_setpoint_c", 24, *setpoint_range_c(settings))
    elif "cool_setpoint_c" in settings:
        raise _refusal("cool_setpoint_c", "it is for equipment that heats and cools; leave it out")
    if settings["frost_c"] and equipment == "cool":
        raise _refusal("frost_c", "it is for a heater; leave it out")


def _check_schedule(settings: "dict[str, Any]") -> None:
    _check_number(settings, "recovery_s", USUAL_RECOVERY_S, 0, MOST_RECOVERY_S)
    rule = settings.get("clock_rule")
    if not (
        type(rule) is list and [type(n) is int and abs(n) < 20_000 for n in rule] == [True] * RULE_FIELDS
    ):
        raise _refusal("time_zone", "schedule needs it; add it")
    try:
        table = new_timetable(settings["schedule"], settings.get("weekend_schedule"), 0, rule)
    except (ValueError, OverflowError, AttributeError):
        raise _refusal("schedule", 'use 1 to 8 times in order, with setbacks: "06:00=0, 22:00=3"') from None
    least_c, most_c = setpoint_range_c(settings)
    for mode in modes_of(settings["equipment"]):
        plain_c = settings["setpoint_c"]
        plain_uc = (
            round((settings.get("cool_setpoint_c", plain_c) if mode == "cool" else plain_c) * 1_000) * 1_000
        )
        for field in range(ENTRIES + 1, len(table), 2):
            setpoint_uc = plain_uc + (table[field] if mode == "cool" else -table[field])
            if table[field] != UNUSED and not least_c * 1_000_000 <= setpoint_uc <= most_c * 1_000_000:
                raise _refusal("schedule", f"keep every set point from {least_c} to {most_c}")


def _check_pins(settings: "dict[str, Any]") -> None:
    defaults, usable = PINS[settings["chip"]]
    for key, default in zip(PIN_KEYS, defaults):
        _choose(settings, key, default, usable)
    taken = {settings["relay_pin"]: "relay_pin"}
    wired: tuple[str, ...] = PIN_KEYS[1:2] if settings["sensor"] == "ds18b20" else PIN_KEYS[2:]
    if settings["sensor"] == "simulated":
        leds, wired = _LEDS[settings["chip"]], LED_KEYS[1:]
        _choose(settings, "led", leds[0], ("high", "low", "rgb"))
        _choose(settings, "led_pin", leds[1], leds[1:] + usable)
    for key in LED_KEYS:
        if key in settings and settings["sensor"] != "simulated":
            raise _refusal(key, "it is for a simulated room; leave it out")
    for key in OUTPUT_KEYS[:3]:
        if key in settings:
            _choose(settings, key, None, usable)
            wired += (key,)
    for key in wired:
        if taken.setdefault(settings[key], key) != key:
            raise _refusal(key, f"it is the same pin as {taken[settings[key]]}; use another")


def _check_texts(settings: "dict[str, Any]") -> None:
    for key, default, most_bytes in _TEXTS:
        text = settings[key] = settings.get(key, default)
        if text is None:
            continue
        if not isinstance(text, str) or not 1 <= len(text.encode()) <= most_bytes or min(text) < " ":
            raise _refusal(key, f"use text of 1 to {most_bytes} bytes on one line, or leave it out")
        if key.endswith("_host") and text.lower().strip(FLEET_ALPHABET + "._"):
            raise _refusal(key, "use a bare host name or IPv4 address, without a scheme or a port")
        if key.endswith("_host") and text.lower().rstrip(".").endswith(".local"):
            raise _refusal(key, "the board cannot look up .local names; use the address")
    if settings["ha_host"] and settings["ha_host"] == settings["broker_host"]:
        raise _refusal(
            "ha_host", "it is the operator's broker, to which nothing may be published; use your own"
        )
    try:
        fleet_field(settings["fleet"])
    except InputError:
        raise _refusal("fleet", "use 1 to 16 of a-z, 0-9 and '-'") from None
    modulus = settings["public_key"]
    if modulus and (
        len(modulus) != 512 or modulus.strip(_HEX_DIGITS) or modulus < "8" or modulus[-1] in "02468aceACE"
    ):
        raise _refusal("public_key", "use an RSA-2048 modulus, as 512 hexadecimal digits")


def validate(given: "dict[str, Any]") -> "dict[str, Any]":
    """Every key, with defaults filled in and None for what is absent. No error repeats a value."""
    if not isinstance(given, dict):
        raise InputError("The settings are not a table of keys and values.")
    settings = given.copy()  # and not key by key, which would leave a board's heap full of outgrown tables
    known = [row[0] for table in (_CHOICES, _NUMBERS, _TEXTS) for row in table]
    for key in given:
        if given[key] is None:
            del settings[key]
        if (
            key not in known
            and key not in PIN_KEYS + OPTIONAL_KEYS
            and key not in ("version", "equipment", "mode")
        ):
            raise _refusal(repr(str(key)[:24]), "there is no such key; docs/reference/firmware.md lists them")
    _choose(settings, "version", VERSION, (VERSION,))
    _choose(settings, "equipment", None, EQUIPMENT)
    modes = modes_of(settings["equipment"]) + ("off",)
    _choose(settings, "mode", modes[0], modes)
    for key, choices in _CHOICES:
        _choose(settings, key, choices[0], choices)
    if not settings["broker_tls"]:
        settings.setdefault("broker_port", 1_883)
    for row in _NUMBERS:
        _check_number(settings, *row)
    _check_equipment(settings)
    if "schedule" in settings:
        _check_schedule(settings)
    _check_pins(settings)
    _check_texts(settings)
    for key, needed in _NEEDS:
        if settings.get(key) and not settings.get(needed):
            raise _refusal(needed, f"{key} needs it; add it")
    if settings["broker_host"] and settings["broker_tls"] and not settings["broker_ca_file"]:
        raise _refusal("broker_ca_file", "TLS needs the root certificate of the broker's chain; add it")
    return settings
