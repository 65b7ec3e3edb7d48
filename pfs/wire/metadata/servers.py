"""What a data server tells the metadata server.

It registers, reports what a power loss may have cost, and then sends heartbeats. It serves only
while it has a lease, counted from when it sent the last heartbeat that was answered.
"""

from attrs import field, frozen

from pfs.core.numbers import Natural, SlotIndex
from pfs.wire.messages import DATA_SERVERS, READERS, Request
from pfs.wire.metadata.table import METADATA


@frozen
class Registered:
    server: int
    lease: float
    epoch: int
    last_session: int
    live_sessions: tuple[int, ...]
    """Every other session up to `last_session` is fenced."""
    shut_out: tuple[str, ...] = ()
    origin: int = 0
    """Drawn when the metadata was first made. Other metadata would use the same file ids again."""


@METADATA.request(DATA_SERVERS)
@frozen
class Register(Request[Registered]):
    name: str
    disk: str
    """Drawn at random when the directory is first used. A new disk gets a new server id."""
    address: str
    epoch: Natural
    """The highest that the data server has seen. It obeys no metadata server with a lower one."""
    origin: Natural = 0
    """The one that it was told before, if any."""


@METADATA.request(DATA_SERVERS)
@frozen
class ReportLoss(Request[None]):
    """These slots had unsynced writes when the machine went down. Kept until this is answered."""

    slots: tuple[tuple[Natural, SlotIndex], ...]


@METADATA.request(DATA_SERVERS, urgent=True)
@frozen
class Heartbeat(Request[None]):
    capacity_bytes: Natural
    free_bytes: Natural
    used_bytes: Natural = 0
    """What this server's slots take."""
    device: str = ""
    """Equal for servers that share a file system, so that its room is counted once."""
    counters: dict[str, int] = field(factory=dict)
    """Totals since the process started, `read_bytes` and `written_bytes` among them."""


@METADATA.request(READERS | DATA_SERVERS)
@frozen
class ReportDamage(Request[None]):
    """A reader or the scrub met bad blocks. A length of 0 stands for the whole slot."""

    file: Natural
    slot: SlotIndex
    server: Natural
    offset: Natural
    length: Natural
