"""A ready Mosquitto configuration: TLS, passwords, and an access list that lets only the operator command."""

import getpass
import hashlib
import ipaddress
import re
import secrets
from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from safepulse_broker import private_files
from safepulse_device.errors import InputError
from safepulse_device.frame import fleet_field

# A board can only be given a new authority by flashing it, so the certificates outlast the boards.
_VALID_FOR = timedelta(days=20 * 365)
_HASH_ROUNDS = 101  # Mosquitto's own default; the passwords are random, and beyond guessing at any speed

_CONFIGURATION = """# Start with: mosquitto -c {folder}/mosquitto.conf
user {user}
listener {port} {host}
certfile {folder}/server.pem
keyfile {folder}/server.key
allow_anonymous false
password_file {folder}/passwords
acl_file {folder}/acl
max_packet_size 4096
set_tcp_nodelay true

# Key hand-overs, cancels and commands that are still to start are retained, and must outlast a crash.
persistence true
persistence_location {folder}/
autosave_interval 10

# No record of which homes connect, or when.
connection_messages false
log_type error
log_type warning
log_type information
"""
_ACCESS_LIST = """user operator
topic readwrite safepulse/{fleet}/#
topic readwrite feeder/{fleet}/#

user meter
topic write feeder/{fleet}/#

user thermostat
topic read safepulse/{fleet}/#
"""


def _password_line(user: str, password: str) -> str:
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return f"{user}:$7${_HASH_ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}\n"


def _certificates(names: Sequence[str]) -> dict[str, bytes]:
    authority_key, server_key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    authority = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "safepulse broker authority")])
    server = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "safepulse broker")])
    # Some builds of MicroPython compare an address only with the DNS names.
    alternatives: list[x509.GeneralName] = [x509.DNSName(name) for name in names]
    for name in names:
        with suppress(ValueError):
            alternatives.append(x509.IPAddress(ipaddress.ip_address(name)))

    def issue(subject: x509.Name, key: ec.EllipticCurvePrivateKey, *critical: x509.ExtensionType) -> bytes:
        now, public = datetime.now(UTC), key.public_key()
        builder = x509.CertificateBuilder(
            authority, subject, public, x509.random_serial_number(), now - timedelta(days=1), now + _VALID_FOR
        )
        optional = [
            x509.SubjectKeyIdentifier.from_public_key(public),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()),
            *([x509.SubjectAlternativeName(alternatives)] if subject == server else []),
        ]
        for extension in (*critical, *optional):
            builder = builder.add_extension(extension, critical=extension in critical)
        return builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    private = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return {
        "ca.pem": issue(authority, authority_key, x509.BasicConstraints(True, 0), signs_certificates),
        "server.pem": issue(server, server_key, x509.BasicConstraints(False, None)),
        "ca.key": authority_key.private_bytes(*private),
        "server.key": server_key.private_bytes(*private),
    }


def write_configuration(folder: Path, fleet: str, host: str, port: int, names: Sequence[str]) -> None:
    """`names` are those by which clients will reach the broker."""
    fleet_field(fleet)
    folder = folder.absolute()
    for name in (host, *names):
        if not re.fullmatch(r"[A-Za-z0-9.:-]{1,253}", name):
            raise InputError(f"{name!r} is not a host name or an address")
    if not str(folder).isprintable() or (folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        raise InputError(f"{folder}: is not an empty folder, and nothing is overwritten; name a new one")
    passwords = {user: secrets.token_urlsafe(24) for user in ("operator", "meter", "thermostat")}
    texts = {f"{user}.password": password + "\n" for user, password in passwords.items()}
    texts["passwords"] = "".join(_password_line(*login) for login in passwords.items())
    texts["acl"] = _ACCESS_LIST.format(fleet=fleet)
    texts["mosquitto.conf"] = _CONFIGURATION.format(
        folder=folder, user=getpass.getuser(), host=host, port=port
    )
    for name, data in (_certificates(names) | {name: text.encode() for name, text in texts.items()}).items():
        private_files.create(folder / name, data, is_secret=not name.endswith((".pem", ".conf")))
