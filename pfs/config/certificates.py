"""The cluster's certificate authority. This is the only module that imports `cryptography`."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from attrs import frozen
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from pfs.core.errors import Invalid
from pfs.wire.address import as_ip
from pfs.wire.messages import Role

LIFETIME = timedelta(days=5 * 365)
_CA_LIFETIME = timedelta(days=50 * 365)
_CLOCK_SKEW = timedelta(days=1)
_PEM = serialization.Encoding.PEM


@frozen
class Certificate:
    name: str
    role: Role
    hosts: tuple[str, ...]
    expires: datetime
    public_key: ec.EllipticCurvePublicKey


def read_certificate(path: Path) -> Certificate:
    try:
        certificate = x509.load_pem_x509_certificate(path.read_bytes())
        (name,) = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        (role,) = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
        hosts = [
            str(host.value)
            for extension in certificate.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for host in extension.value
        ]
        return Certificate(
            str(name.value),
            Role(str(role.value)),
            tuple(hosts),
            certificate.not_valid_after_utc,
            certificate.public_key(),  # type: ignore[arg-type]
        )
    except OSError as error:
        raise Invalid(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise Invalid(f"{path} is not a certificate with a name and a role") from None


def expiry_s(path: Path) -> int:
    """Of a file that TLS has accepted. Of several certificates in it, the last to expire counts."""
    certificates = x509.load_pem_x509_certificates(path.read_bytes())
    return int(max(it.not_valid_after_utc for it in certificates).timestamp())


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


@frozen
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, cluster: str) -> Self:
        key = new_key()
        subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"PFS cluster {cluster}")])
        builder = _builder(subject, key.public_key(), _CA_LIFETIME, is_ca=True)
        return cls(builder.issuer_name(subject).sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, folder: Path) -> Self:
        remedy = "run this where `pfs init` made the cluster, as the user who made it"
        try:
            certificate = x509.load_pem_x509_certificate((folder / "ca.crt").read_bytes())
            key = serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None)
        except OSError as error:
            raise Invalid(f"cannot read {error.filename}: {error.strerror}; {remedy}") from None
        except (ValueError, TypeError):
            raise Invalid(f"ca.crt or ca.key in {folder} is damaged; restore them") from None
        if not isinstance(key, ec.EllipticCurvePrivateKey) or (
            key.public_key() != certificate.public_key()
        ):
            raise Invalid(f"ca.key in {folder} is not the key of ca.crt; restore them")
        return cls(certificate, key)

    def pem(self) -> bytes:
        return self.certificate.public_bytes(_PEM)

    def issue(
        self,
        name: str,
        role: Role,
        hosts: Sequence[str],
        public_key: ec.EllipticCurvePublicKey,
        lifetime: timedelta = LIFETIME,
    ) -> bytes:
        subject = x509.Name(
            [
                x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, role.value),
                x509.NameAttribute(NameOID.COMMON_NAME, name),
            ]
        )
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = _builder(subject, public_key, lifetime, is_ca=False)
        builder = builder.issuer_name(self.certificate.subject).add_extension(issuer, False)
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if hosts:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
            names = [x509.IPAddress(ip) if (ip := as_ip(h)) else x509.DNSName(h) for h in hosts]
            builder = builder.add_extension(x509.SubjectAlternativeName(names), False)
        builder = builder.add_extension(x509.ExtendedKeyUsage(uses), False)
        return builder.sign(self.key, hashes.SHA256()).public_bytes(_PEM)


def _builder(
    subject: x509.Name, key: ec.EllipticCurvePublicKey, lifetime: timedelta, is_ca: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + lifetime)
        .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
    )
