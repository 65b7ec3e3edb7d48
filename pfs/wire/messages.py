"""Requests, the tables that list them, and who may send each.

A request is a frozen attrs class that derives from `Request[ReplyType]`. Its class name is its
name on the wire. A reply type of `bytes` travels as the frame's payload.
"""

from collections.abc import Callable
from enum import StrEnum
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar, get_args

import msgspec
from attrs import frozen

from pfs.core.errors import Denied, ProtocolError, ReadOnly, Refused, Unsupported
from pfs.core.names import printable
from pfs.core.numbers import Natural

WIRE_VERSION = 1

R_co = TypeVar("R_co", covariant=True)
RequestClass = TypeVar("RequestClass", bound="type[Request[Any]]")


class Role(StrEnum):
    META = "meta"
    DATA = "data"
    ADMIN = "admin"
    CLIENT = "client"
    READER = "read-only"


ANYONE = frozenset(Role)
READERS = frozenset({Role.ADMIN, Role.CLIENT, Role.READER})
WRITERS = frozenset({Role.ADMIN, Role.CLIENT})
ADMINS = frozenset({Role.ADMIN})
DATA_SERVERS = frozenset({Role.DATA})
META_SERVERS = frozenset({Role.META})


@frozen
class Identity:
    """What a peer's certificate says. Without TLS a peer has none, and may do anything."""

    name: str
    role: Role
    expires_s: int = 0


def check_role(identity: Identity | None, roles: frozenset[Role], action: str) -> None:
    if identity is None or identity.role in roles:
        return
    if identity.role is Role.READER and Role.CLIENT in roles:
        raise ReadOnly(f"{printable(identity.name)} was enrolled read-only")
    wanted = " or ".join(sorted(roles))
    raise Denied(f"{action} needs a certificate with the role {wanted}, not {identity.role}")


class Request(Generic[R_co]):
    __slots__ = ()
    reply_type: ClassVar[Any]
    roles: ClassVar[frozenset[Role]]
    urgent: ClassVar[bool] = False
    """Passes requests that wait for room, because those may be waiting for it."""

    def reply_bytes(self) -> int:
        """How much payload the answer may hold, for back-pressure."""
        return 0


class Table:
    """The requests that one side of a protocol answers."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.requests: dict[str, type[Request[Any]]] = {}

    def request(
        self, roles: frozenset[Role], urgent: bool = False
    ) -> Callable[[RequestClass], RequestClass]:
        def add(kind: RequestClass) -> RequestClass:
            kind.reply_type = get_args(kind.__orig_bases__[0])[0]  # type: ignore[attr-defined]
            kind.roles, kind.urgent = roles, urgent
            self.requests[kind.__name__] = kind
            return kind

        return add

    def decode(self, name: str, body: msgspec.Raw) -> Request[Any]:
        kind = self.requests.get(name)
        if kind is None:
            raise Unsupported(f"this version's {self.name} protocol has no {name[:64]!r}")
        request: Request[Any] = decode_body(kind, body)
        return request


@cache
def _decoder(kind: Any) -> Callable[[Any], Any]:
    return msgspec.msgpack.Decoder(kind).decode


def decode_body(kind: Any, body: msgspec.Raw | bytes) -> Any:
    try:
        return _decoder(kind)(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ProtocolError(f"a malformed {getattr(kind, '__name__', kind)}: {error}") from None


HANDSHAKE = Table("handshake")


@frozen
class Greeting:
    version: int
    cluster: str


@HANDSHAKE.request(ANYONE)
@frozen
class Hello(Request[Greeting]):
    """The first request on every connection. Nothing else is sent until it is answered."""

    protocol: str
    """"metadata", "callback" or "data"."""
    cluster: str
    """Empty if the sender does not know its cluster's id yet."""
    version: int = WIRE_VERSION
    session: Natural = 0
    """Callback and data. A data server that dials another sends 0."""
    secret: bytes = b""
    """Callback: proves that the session is the sender's."""
    connection: Natural = 0
    """Callback: the number from `Welcome`. Data: rises with each dial, and ends older ones."""
    server: Natural = 0
    """Data: the id of the server, and so of the disk, that the sender expects."""

    def check(self, cluster: str) -> Greeting:
        if self.version != WIRE_VERSION:
            raise Refused(
                f"the server speaks protocol version {WIRE_VERSION} and its peer {self.version}; "
                "install the same release of PFS on both"
            )
        if self.cluster and self.cluster != cluster:
            raise Refused(
                f"the server belongs to cluster {cluster} and its peer to "
                f"{printable(self.cluster[:64])}; check the addresses in the configuration"
            )
        return Greeting(WIRE_VERSION, cluster)
