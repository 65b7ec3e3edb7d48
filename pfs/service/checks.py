"""What a server checks about itself before it starts, so that its peers need not find out."""

from datetime import UTC, datetime, timedelta

from twisted.logger import Logger

from pfs.config.certificates import read_certificate
from pfs.core.errors import Invalid, Refused
from pfs.wire.messages import Role
from pfs.wire.tls import RENEW, Credentials

_WARN_BEFORE = timedelta(days=30)
_log = Logger(namespace="pfs")


def required(path: str | None) -> str:
    if path is None:
        raise Invalid("--config is missing; name the file that `pfs init` or `pfs enroll` wrote")
    return path


def check_credentials(credentials: Credentials | None, role: Role) -> None:
    if credentials is None:
        return
    credentials.context(server=True)
    path = credentials.certificate
    own = read_certificate(path)
    if own.role is not role:
        raise Refused(f"{path} has the role {own.role}; get one with `pfs enroll {role}`")
    left = own.expires - datetime.now(UTC)
    if left <= timedelta(0):
        raise Refused(f"the certificate {path} expired on {own.expires:%Y-%m-%d}; {RENEW}")
    if left < _WARN_BEFORE:
        _log.warn("{path} expires in {days} days; run `pfs renew`", path=path, days=left.days)
