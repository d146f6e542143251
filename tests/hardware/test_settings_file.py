"""What `safepulse flash` checks before it touches a board."""

import re
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from safepulse.boards.settings_file import KEYS, load_installation, write_template
from safepulse_device import settings
from safepulse_device.errors import InputError
from support.tools import ROOT

LEAST = 'version = 1\nequipment = "cool"\n'
OPERATOR = rsa.generate_private_key(65537, 2048)


def public_pem(key):
    return key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def certificate(last_year=2100):
    name = x509.Name.from_rfc4514_string("CN=test")
    dates = datetime(2020, 1, 1, tzinfo=UTC), datetime(last_year, 1, 1, tzinfo=UTC)
    return x509.CertificateBuilder(name, name, OPERATOR.public_key(), 1, *dates).sign(
        OPERATOR, hashes.SHA256()
    )


def load(folder, text, key=None, encoding="utf-8"):
    (folder / "board.toml").write_text(text, encoding=encoding)
    if key:
        (folder / "public.pem").write_bytes(key)
    return load_installation(folder / "board.toml", key and folder / "public.pem")


def test_the_template_shows_every_key_and_the_true_defaults(tmp_path):
    write_template(tmp_path / "new.toml")
    defaults = load_installation(tmp_path / "new.toml").settings
    assert defaults == settings.validate({"equipment": "cool"})

    text = re.sub(r"(?m)^# (\w+ = )", r"\1", (tmp_path / "new.toml").read_text())
    assert sorted(re.findall(r"(?m)^(\w+) = ", text)) == sorted(KEYS)
    (tmp_path / "ca.pem").write_bytes(certificate().public_bytes(Encoding.PEM))
    text = text.replace('"ds18b20"', '"simulated"')  # for the LED
    text = text.replace('equipment = "cool"', 'equipment = "heat-pump"').replace("cool_pin = 27", "")
    full = load(tmp_path, text, public_pem(OPERATOR)).settings
    assert (full["schedule"], full["recovery_s"], full["cool_setpoint_c"]) == ("06:00=0, 22:00=3", 10_800, 24)
    changed = {key for key, value in defaults.items() if value not in (None, full[key])}
    assert changed == {"equipment", "mode", "sensor"}
    with pytest.raises(InputError, match="exists already"):
        write_template(tmp_path / "new.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_alike(tmp_path, encoding):
    def saved(pem):
        return pem.decode().replace("\n", "\r\n").encode(encoding)

    (tmp_path / "ca.pem").write_bytes(saved(certificate().public_bytes(Encoding.PEM)))
    text = LEAST + 'min_off = "4min"\nwifi_ssid = "Café"\nbroker_ca_file = "ca.pem"\n'
    loaded = load(tmp_path, text.replace("\n", "\r\n"), saved(public_pem(OPERATOR)), encoding)
    assert (loaded.settings["min_off_s"], loaded.settings["wifi_ssid"]) == (240, "Café")
    assert int(loaded.settings["public_key"], 16) == OPERATOR.public_key().public_numbers().n
    assert loaded.ca_der == certificate().public_bytes(Encoding.DER)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('equipment = "cool"', "version = 1"),
        ("version = 1", "equipment: use one of cool, heat"),
        (LEAST + 'wifi_pasword = "hunter2"', "did you mean 'wifi_password'"),
        (LEAST + 'wifi_password = "hunter2"', "wifi_ssid: wifi_password needs it"),
        (LEAST + "wifi_password = hunter2", "not valid TOML"),
        (LEAST + '[wifi]\npassword = "hunter2"', "no tables"),
        (LEAST + "position = 5", "unknown key"),
        (LEAST + "min_off = 5", "min_off: 5 is not a duration"),
        (LEAST + 'min_on = "2h"', "min_on: use at most 3600s"),
        (LEAST + "relay_pin = 12", "relay_pin: use one of"),
        (LEAST + "setpoint_c = nan", "setpoint_c: use a number"),
        (LEAST + 'broker_host = "localhost"', "add --public-key"),
        (LEAST + 'broker_ca_file = "absent.pem"', "absent.pem: cannot be read"),
    ],
)
def test_bad_settings_are_refused_without_repeating_a_secret(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load(tmp_path, text)
    assert str(tmp_path) in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


def test_bad_keys_and_certificates_are_refused(tmp_path):
    for key, cause in [
        (OPERATOR.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), "holds a private key"),
        (public_pem(ec.generate_private_key(ec.SECP256R1())), "use RSA-2048"),
        (public_pem(OPERATOR)[:200], "not a public key"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(tmp_path, LEAST, key)
    for pem, cause in [
        (public_pem(OPERATOR), "not a certificate"),
        (certificate().public_bytes(Encoding.PEM) * 2, "holds 2 certificates"),
        (certificate(2021).public_bytes(Encoding.PEM), "expired on 2021-01-01"),
    ]:
        (tmp_path / "ca.pem").write_bytes(pem)
        with pytest.raises(InputError, match=cause):
            load(tmp_path, LEAST + 'broker_ca_file = "ca.pem"')


def test_the_pin_table_shows_the_firmwares_defaults():
    page = (ROOT / "docs/build/parts.md").read_text(encoding="utf-8")
    for index, key in enumerate(settings.PIN_KEYS):
        row = re.search(rf"(?m)^\| `{key}`.*", page)[0].split("|")[2:-1]
        assert list(map(int, row)) == [
            settings.PINS[chip][0][index] for chip in ("esp32", "esp32s3", "esp32c3")
        ]


def test_words_may_be_spelled_as_on_the_part(tmp_path):
    loaded = load(tmp_path, LEAST + 'chip = "ESP32-C3"\nsensor = "SHT4x"').settings
    assert (loaded["chip"], loaded["sensor"], loaded["relay_pin"]) == ("esp32c3", "sht4x", 10)


def test_a_name_in_a_legacy_code_page_is_not_guessed(tmp_path):
    assert load(tmp_path, LEAST + "# 21 °C", encoding="cp1252").settings["equipment"] == "cool"
    with pytest.raises(InputError, match=r"wifi_ssid: .* save it as UTF-8"):
        load(tmp_path, LEAST + 'wifi_ssid = "Дом"', encoding="cp1251")
