"""One client's session, and the two ways in which the server waits for it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from attrs import define, field

from pfs.core.errors import PFSError, SessionEnded, Unreachable
from pfs.runtime.waiting import Signal
from pfs.wire.messages import Request
from pfs.wire.peer import Peer

if TYPE_CHECKING:
    from pfs.meta.active_file import FileHandle

T = TypeVar("T")


@define(eq=False)
class Attachment:
    """One pair of connections. Name tokens and grant numbers last as long as the client's use."""

    session: "Session"
    number: int
    peer: Peer
    replay_up_to: int
    callback: Peer | None = None
    ready: bool = False
    grants: int = 0
    claimed: dict[int, None] = field(factory=dict)

    def check(self) -> None:
        if self.peer.failure is not None or self.session.ending:
            raise Unreachable("the connection has ended")

    def close(self) -> None:
        self.ready = False
        for peer in (self.peer, self.callback):
            if peer is not None:
                peer.close()


@define(eq=False)
class Session:
    id: int
    name: str
    secret: bytes
    expires: float
    attachment: Attachment | None = None
    """None only while the client is known to trust no name token."""
    known: bool = False
    """Whether this server process knows all that the session holds."""
    hung_up: bool = False
    """The client closed its connection, as a process does that dies."""
    ending: bool = False
    fenced: bool = False
    """Its end is durable, so data servers may be told."""
    gone: bool = False
    handles: "dict[int, FileHandle]" = field(factory=dict)
    opening: dict[tuple[int, bool], int] = field(factory=dict)
    """Counts the opens in progress, by file and by whether they are for writing."""
    answered_below: int = 0
    pruned_below: int = 0
    needed: int = 0
    """How many wait for something that only its answer or its eviction can give."""
    told: int = 0
    changed: Signal = field(factory=Signal)

    def ready(self) -> Attachment | None:
        attachment = self.attachment
        return attachment if attachment and attachment.ready and not self.ending else None

    async def ask(self, build: Callable[[Attachment], Request[T]]) -> T:
        """The client's answer, over however many connections. If it lapses, it is evicted."""
        self.needed += 1
        try:
            while not self.gone:
                attachment = self.ready()
                if attachment is None or attachment.callback is None:
                    await self.changed.wait()
                    continue
                try:
                    return await attachment.callback.call(build(attachment))
                except PFSError:
                    attachment.close()
            raise SessionEnded("the session has ended")
        finally:
            self.needed -= 1

    async def tell(self, build: Callable[[Attachment], Request[Any]]) -> None:
        """Wait until the client has heard, or must reconnect before it trusts anything again."""
        attachment = self.attachment
        self.told += 1
        try:
            while attachment is not None and self.attachment is attachment:
                if self.ready() is None or attachment.callback is None:
                    await self.changed.wait()
                    continue
                try:
                    await attachment.callback.call(build(attachment))
                except PFSError:
                    attachment.close()
                else:
                    return
        finally:
            self.told -= 1

    def detach(self) -> None:
        attachment, self.attachment = self.attachment, None
        if attachment is not None:
            attachment.close()
        self.changed.fire()
