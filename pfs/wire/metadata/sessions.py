"""Sessions and their leases.

On every new connection a client joins, dials the callback channel, and reclaims what it holds.
"""

from typing import Annotated

from attrs import frozen
from msgspec import Meta

from pfs.core.locks import Lock
from pfs.core.numbers import Natural, Span
from pfs.core.recipe import Recipe
from pfs.wire.messages import READERS, Request
from pfs.wire.metadata.files import Report
from pfs.wire.metadata.table import METADATA

SUPERSEDED = 16


@frozen
class ServerAddress:
    id: int
    name: str
    address: str
    up: bool
    replaced: bool
    """The server of this name now runs on another disk."""


@frozen
class Welcome:
    session: int
    secret: bytes
    connection: int
    lease: float
    servers: tuple[ServerAddress, ...]


@METADATA.request(READERS)
@frozen
class Join(Request[Welcome]):
    """Start a session, or resume one. The sender has dropped its name tokens."""

    name: str
    session: Natural = 0
    secret: bytes = b""
    last_serial: Natural = 0
    """Changes up to this one may have been sent before."""
    superseded: Annotated[tuple[tuple[Natural, bytes], ...], Meta(max_length=SUPERSEDED)] = ()
    """Sessions that the sender has given up, with their secrets. They are fenced at once."""


@frozen
class Claim:
    file: Natural
    writing: bool
    readable: tuple[Span, ...]
    writable: tuple[Span, ...]
    locks: tuple[Lock, ...]
    report: Report | None


@frozen
class Reclaimed:
    file: int
    recipe: Recipe | None
    """None if the file is gone."""
    orphaned: bool


@METADATA.request(READERS)
@frozen
class Reclaim(Request[tuple[Reclaimed, ...]]):
    """Whatever has not been claimed by the `last` page is given up."""

    claims: tuple[Claim, ...]
    last: bool


@METADATA.request(READERS, urgent=True)
@frozen
class Renew(Request[tuple[str, ...]]):
    """Answered with the names of the data servers that are down, for error messages."""

    answered_below: Natural
    """No change with a lower serial will be sent again."""
    progress: tuple[Natural, ...] = ()
    """Files on which a revoke has moved bytes since the last renewal."""


@METADATA.request(READERS, urgent=True)
@frozen
class Leave(Request[None]):
    clean: bool
    """False if bytes are unsent or in flight: the session is then fenced like a dead one."""


@METADATA.request(READERS, urgent=True)
@frozen
class GetServers(Request[tuple[ServerAddress, ...]]):
    pass
