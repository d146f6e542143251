"""A certificate authority, and brokers' certificates signed by it."""

from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM, DER = serialization.Encoding.PEM, serialization.Encoding.DER


class Authority:
    """Every one has the same name, so only its key tells it from another."""

    def __init__(self):
        self._key = ec.generate_private_key(ec.SECP256R1())
        certificate = self._sign("test authority", self._key, x509.BasicConstraints(True, None))
        self.der, self.pem = certificate.public_bytes(DER), certificate.public_bytes(PEM)

    def _sign(self, name, key, extension):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={text}") for text in (name, "test authority"))
        dates = datetime(2025, 1, 1, tzinfo=UTC), datetime(2099, 1, 1, tzinfo=UTC)
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), *dates
        )
        return builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())

    def issue(self, host, path):
        """Write the host's certificate and private key to one PEM file."""
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = self._sign(host, key, x509.SubjectAlternativeName([x509.DNSName(host)]))
        secret = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        path.write_bytes(certificate.public_bytes(PEM) + secret)
        return path
