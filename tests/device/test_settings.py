import pytest

from safepulse_device.errors import InputError
from safepulse_device.settings import PINS, validate
from safepulse_device.thermostat import Thermostat
from support.firmware import on_board

SECRET = "hunter2-hunter2"
BROKER = {"wifi_ssid": "home", "broker_host": "127.0.0.1", "ntp_host": "127.0.0.1", "public_key": "f" * 512}
BAD = [
    ({"equipment": None}, "equipment"),
    ({"mode": "heat"}, "mode"),
    ({"version": 2}, "version"),
    ({"chip": "esp8266"}, "chip"),
    ({"relay_pin": 12}, "relay_pin"),
    ({"relay_pin": 34}, "relay_pin"),
    ({"chip": "esp32c3", "relay_pin": 9}, "relay_pin"),
    ({"chip": "esp32c3", "relay_pin": True}, "relay_pin"),
    ({"sensor_pin": 26}, "sensor_pin"),
    ({"sensor": "sht4x", "scl_pin": 21}, "scl_pin"),
    ({"relay_active_low": 1}, "relay_active_low"),
    ({"min_off_s": -1}, "min_off_s"),
    ({"min_on_s": 1.5}, "min_on_s"),
    ({"position": 65_536}, "position"),
    ({"deadband_c": 0}, "deadband_c"),
    ({"setpoint_c": "21"}, "setpoint_c"),
    ({"wifi_ssid": "home", "ha_host": "homeassistant.local"}, "ha_host"),
    ({"ha_host": "127.0.0.1", "broker_host": "127.0.0.1"}, "ha_host"),
    ({"fleet": "a/#"}, "fleet"),
    ({"public_key": "f" * 511 + "E"}, "public_key"),
    ({"public_key": "7" + "f" * 511}, "public_key"),
    ({"public_key": "f" * 200 + "g" + "f" * 311}, "public_key"),
    ({"wifi_pasword": SECRET}, "'wifi_pasword'"),
    ({"wifi_password": SECRET}, "wifi_ssid"),
    ({"wifi_ssid": "home", "wifi_password": SECRET * 5}, "wifi_password"),
    ({"wifi_ssid": "home", "wifi_password": SECRET + "\n"}, "wifi_password"),
    ({**BROKER, "broker_host": f"mqtt://me:{SECRET}@localhost"}, "broker_host"),
    ({**BROKER, "broker_host": "küche"}, "broker_host"),
    ({**BROKER, "ntp_host": None}, "ntp_host"),
    (BROKER, "broker_ca_file"),
]


@pytest.mark.parametrize("chip", PINS)
@pytest.mark.parametrize("sensor", ["ds18b20", "sht3x"])
def test_defaults_are_valid_and_name_no_host(chip, sensor):
    settings = validate({"equipment": "heat", "chip": chip, "sensor": sensor})
    assert validate(settings) == settings
    assert [settings[key] for key in ("mode", "min_off_s", "min_on_s", "comfort_c")] == ["heat", 300, 120, 2]
    assert {value for key, value in settings.items() if key.endswith("_host")} == {None}


def test_the_brokers_port_follows_tls():
    assert validate({"equipment": "cool", **BROKER, "broker_tls": False})["broker_port"] == 1_883
    assert validate({"equipment": "cool", **BROKER, "broker_ca_file": "ca.der"})["broker_port"] == 8_883


def test_nan_is_refused():
    with pytest.raises(InputError, match="comfort_c"):
        validate({"equipment": "cool", "comfort_c": float("nan")})


def test_both_pythons_name_the_key_and_never_the_secret(tmp_path):
    cases = [{"equipment": "cool", **given} for given, _ in BAD]
    script = f"""
        from safepulse_device.settings import InputError, validate
        for given in {cases}:
            try:
                validate(given)
            except InputError as error:
                show(str(error))
    """
    for given, (_, key), (on_micropython,) in zip(cases, BAD, on_board(tmp_path, script), strict=True):
        with pytest.raises(InputError) as error:
            validate(given)
        assert str(error.value) == on_micropython
        assert on_micropython.startswith(f"Setting {key}: ") and SECRET not in on_micropython


def test_a_file_cut_off_anywhere_is_refused_and_one_with_a_bom_is_read(tmp_path):
    script = r"""
        text = b'\xef\xbb\xbf{"equipment": "cool",\r\n "min_off_s": 300, "relay_active_low": true}'
        for length in range(len(text) + 1):
            with open("settings.json", "wb") as file:
                file.write(text[:length])
            show(Rig().pin)
    """
    *cut_off, whole = on_board(tmp_path, script)
    assert (cut_off, whole) == ([[-1]] * len(cut_off), [1]) and cut_off


@pytest.mark.parametrize(("installed_c", "least_c", "most_c"), [(21, 5, 35), (52, 5, 62), (-18, -28, 35)])
def test_the_owners_set_point_stays_near_what_was_installed(installed_c, least_c, most_c):
    thermostat = Thermostat(validate({"equipment": "heat", "setpoint_c": installed_c}), {})
    for setpoint_c in (least_c, most_c):
        thermostat.set_setpoint(str(setpoint_c))
        assert thermostat.status()["setpoint_c"] == setpoint_c
    for setpoint_c in (least_c - 0.001, most_c + 0.001, 70):
        with pytest.raises(InputError, match=f"from {least_c} to {most_c}"):
            thermostat.set_setpoint(f"{setpoint_c:.3f}")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"led_pin": 2}, "led_pin: it is for a simulated room"),
        ({"sensor": "simulated", "led_pin": 26}, "the same pin as relay_pin"),
        ({"sensor": "simulated", "led_pin": 6}, "led_pin: use one of"),
        ({"sensor": "simulated", "led": "blue"}, "high, low, rgb"),
    ],
)
def test_an_led_is_for_a_simulated_room_and_never_on_the_relays_pin(given, cause):
    with pytest.raises(InputError, match=cause):
        validate({"equipment": "cool"} | given)
