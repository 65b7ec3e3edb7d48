"""Reports and administration."""

from typing import Annotated, Literal

from attrs import field, frozen
from msgspec import Meta

from pfs.core import limits
from pfs.core.numbers import Natural
from pfs.wire.messages import ADMINS, READERS, WRITERS, Request
from pfs.wire.metadata.table import METADATA


@frozen
class Usage:
    capacity_bytes: int
    free_bytes: int
    used_bytes: int
    files: int


@METADATA.request(READERS)
@frozen
class GetUsage(Request[Usage]):
    pass


@frozen
class HeldToken:
    client: str
    session: int
    mode: str
    start: int
    end: int | None


@METADATA.request(READERS)
@frozen
class GetTokens(Request[tuple[HeldToken, ...]]):
    file: Natural


@frozen
class ServerStatus:
    id: int
    name: str
    address: str
    up: bool
    state: str
    """"up", "down", "draining", "drained", "replaced" or "lost"."""
    capacity_bytes: int
    free_bytes: int
    used_bytes: int
    counters: dict[str, int] = field(factory=dict)
    files_left: int = 0
    """For a server that is down or leaving: how many files have a copy on it."""


@frozen
class ClientStatus:
    name: str
    session: int
    address: str
    state: str
    """"active", "lapsed" or "evicting"."""
    files: int


@frozen
class RepairStatus:
    under_replicated: int = 0
    """Files with fewer good copies on running servers than they should have."""
    unreadable: int = 0
    unreadable_paths: tuple[bytes, ...] = ()
    """The first few."""
    repaired_files: int = 0
    repaired_bytes: int = 0
    surveying: bool = False
    """The counts are being worked out again."""
    working: int = 0
    """Files that are being repaired, or are queued for that."""
    obstacle: str = ""
    """Why some file could not be repaired."""


@frozen
class Status:
    healthy: bool
    cluster: str
    epoch: int
    usage: Usage
    servers: tuple[ServerStatus, ...]
    clients: tuple[ClientStatus, ...]
    repair: RepairStatus
    conflicts: int
    warnings: tuple[str, ...]


@METADATA.request(READERS)
@frozen
class GetStatus(Request[Status]):
    pass


@METADATA.request(ADMINS)
@frozen
class Evict(Request[None]):
    """Answered once the session is fenced."""

    session: Natural


@METADATA.request(ADMINS)
@frozen
class RevokeCertificate(Request[bool]):
    """Answered with whether a machine of that name was connected."""

    name: str


@METADATA.request(WRITERS)
@frozen
class SetCopies(Request[None]):
    file: Natural
    copies: Annotated[int, Meta(ge=1, le=limits.COPIES)]


@METADATA.request(ADMINS)
@frozen
class Drain(Request[int]):
    """Answered with the server's id, once its new state is durable. `Status` shows the progress."""

    server: str
    action: Literal["start", "cancel", "lost"] = "start"


@METADATA.request(ADMINS)
@frozen
class ReadBackup(Request[bytes]):
    """The next piece of a backup file, and none at its end. Offset 0 begins a new backup."""

    offset: Natural
