"""Mutual TLS: the contexts, what a certificate says, and failures in words that a user can act on.

A certificate's common name is the machine's name, and its organizational unit is the role.
"""

import ssl
from pathlib import Path
from typing import Any

from attrs import frozen

from pfs.core.errors import Refused
from pfs.wire.messages import Identity, Role

RENEW = "run `pfs renew` where the cluster was made, or check the clocks"
_ENROLL = "use the files that `pfs init` or `pfs enroll` wrote for this cluster"

# OpenSSL's X509_V_ERR codes.
_NOT_YET_VALID, _EXPIRED = 9, 10
_WRONG_HOST = (62, 64)
_UNKNOWN_ISSUER = (2, 7, 18, 19, 20, 21)


@frozen
class Credentials:
    """Three PEM files."""

    ca: Path
    certificate: Path
    key: Path

    def context(self, server: bool) -> ssl.SSLContext:
        for path in (self.ca, self.certificate, self.key):
            try:
                path.open("rb").close()
            except OSError as error:
                raise Refused(f"cannot read {path}: {error.strerror}; {_ENROLL}") from None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.verify_mode = ssl.CERT_REQUIRED
        context.hostname_checks_common_name = False
        if server:
            context.num_tickets = 0
        try:
            context.load_verify_locations(self.ca)
        except ssl.SSLError:
            raise Refused(f"{self.ca} holds no PEM certificate; {_ENROLL}") from None
        try:
            # With a password given, an encrypted key fails instead of prompting.
            context.load_cert_chain(self.certificate, self.key, password="")
        except ssl.SSLError:
            raise Refused(
                f"{self.certificate} and {self.key} are not a PEM certificate and its "
                f"unencrypted key; {_ENROLL}"
            ) from None
        return context


def peer_identity(connection: ssl.SSLSocket, who: str) -> Identity:
    certificate: Any = connection.getpeercert()
    subject = dict(pair for part in certificate["subject"] for pair in part)
    try:
        name, role = subject["commonName"], Role(subject["organizationalUnitName"])
    except (KeyError, ValueError):
        raise Refused(f"the certificate of {who} lacks a name or a role; {_ENROLL}") from None
    return Identity(name, role, int(ssl.cert_time_to_seconds(certificate["notAfter"])))


def refusal(error: OSError, who: str) -> Refused | None:
    """The error as a refusal, unless it may be passing trouble on the network."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return Refused(f"the certificate of {who} {_why_unverified(error)}")
    reason = (getattr(error, "reason", None) or "") if isinstance(error, ssl.SSLError) else ""
    if reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG"):
        return Refused(f"{who} does not speak TLS; check the address, and set `tls` alike on both")
    if reason in ("UNSUPPORTED_PROTOCOL", "TLSV1_ALERT_PROTOCOL_VERSION"):
        return Refused(f"{who} does not speak TLS 1.3; check the address")
    if reason == "PEER_DID_NOT_RETURN_A_CERTIFICATE":
        return Refused(f"{who} has no certificate; {_ENROLL}")
    if reason.endswith("ALERT_CERTIFICATE_EXPIRED"):
        return Refused(f"{who} says that this machine's certificate has expired; {RENEW}")
    if reason.endswith(("ALERT_UNKNOWN_CA", "ALERT_DECRYPT_ERROR")):
        return Refused(f"{who} trusts another CA than this machine's certificate has; {_ENROLL}")
    if "ALERT" in reason and "CERTIFICATE" in reason:
        return Refused(
            f"{who} did not accept this machine's certificate; check the clocks, and that the "
            "certificate is for this role and host name"
        )
    return None


def _why_unverified(error: ssl.SSLCertVerificationError) -> str:
    if error.verify_code == _EXPIRED:
        return f"has expired; {RENEW}"
    if error.verify_code == _NOT_YET_VALID:
        return "is not valid yet; check the clocks"
    if error.verify_code in _WRONG_HOST:
        return (
            "is for another host name; use the host that the server was given with --host, "
            "or add this one with `pfs renew --host`"
        )
    if error.verify_code in _UNKNOWN_ISSUER:
        return f"is from the CA of another cluster; check the address, and {_ENROLL}"
    return f"is not valid ({error.verify_message}); {_ENROLL}"
