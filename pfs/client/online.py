"""The volume of a client that is connected, or waiting to be."""

from collections.abc import Callable
from typing import TypeVar

from pfs.client.cached_file import CachedFile
from pfs.client.channels import DataChannels
from pfs.client.counters import Counters
from pfs.client.files import FileTable
from pfs.client.handle import OnlineHandle, WritingHandles
from pfs.client.harvester import Harvester
from pfs.client.link import MetaLink
from pfs.client.namespace import Namespace
from pfs.client.patch import Patch
from pfs.client.rescue import rescue
from pfs.client.session import SessionEvents
from pfs.client.state import Shared
from pfs.client.unsent import Unsent
from pfs.client.volume import (
    NewFile,
    Observer,
    Reconciliation,
    Snapshot,
    StoreOptions,
    timed,
)
from pfs.client.whole_file import OnlineDraft, OnlineSnapshot
from pfs.core.errors import PFSError, SessionEnded, TimedOut, Unsupported
from pfs.core.inode import Condition, Entry, Inode
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import gather
from pfs.wire.messages import Request
from pfs.wire.metadata.feed import Events, GetEvents
from pfs.wire.metadata.names import Attributes, Once, Rename
from pfs.wire.network import Network

T = TypeVar("T")

_NOT_OFFLINE = (
    "offline work needs a client that owns an `offline_dir`; set one in its configuration"
)


class OnlineVolume:
    """Implements `pfs.client.volume.Volume`, which documents the calls."""

    def __init__(
        self,
        runtime: Runtime,
        network: Network,
        settings: ClientSettings,
        counters: Counters | None = None,
    ) -> None:
        self.runtime = runtime
        self.settings = settings
        self.counters = counters = counters or Counters()
        self.observers: list[Observer] = []
        self.meta = link = MetaLink(runtime, network, settings, counters)
        self._names = Namespace(link, self.observers)
        self._shared = Shared(
            link,
            DataChannels(link, network, counters),
            self._names,
            Harvester(runtime, settings, counters),
            counters,
            self.observers,
        )
        self._names.own = self._table = FileTable(self._shared)
        self._shared.harvester.write_back = self._table.write_back
        link.events = self._session = SessionEvents(self._table, lambda lost: rescue(self, lost))
        self._writing = WritingHandles()
        self._closed = False

    def start(self) -> None:
        self.meta.start()
        self._shared.tasks.spawn(self._table.flush_periodically(self.settings.flush_interval))

    async def lookup(self, directory: int, name: bytes) -> Entry | None:
        return await self._names.lookup(directory, name)

    async def stat(self, file: int) -> Inode:
        return await self._names.stat(file)

    async def describe(self, file: int) -> Inode:
        return await self._names.describe(file)

    def covered(self, file: int) -> tuple[Inode, float] | None:
        inode = self._names.covered(file)
        return (inode, max(0.0, self.meta.trusted_until - self.runtime.now())) if inode else None

    async def entries(self, directory: int, describe: bool = False) -> list[Entry]:
        return await self._names.entries(directory, describe)

    async def xattrs(self, file: int) -> dict[bytes, bytes]:
        return await self._names.xattrs(file)

    async def make(self, directory: int, name: bytes, new: NewFile) -> int:
        return (await self._names.make(directory, name, new, opened=False)).file

    async def create(
        self, directory: int, name: bytes, new: NewFile, path: bytes = b""
    ) -> OnlineHandle:
        made = await self._names.make(directory, name, new, opened=True)
        if made.grant is None:
            return await self.open(made.file, True, path)
        return OnlineHandle(
            self._table, self._writing, self._table.attach(made.file, True), True, path
        )

    async def open(self, file: int, write: bool, path: bytes = b"") -> OnlineHandle:
        cached = await self._table.open(file, write)
        return OnlineHandle(self._table, self._writing, cached, write, path)

    async def snapshot(self, file: int) -> Snapshot:
        return await OnlineSnapshot.take(self._table, file)

    async def begin_store(self, directory: int, name: bytes, options: StoreOptions) -> OnlineDraft:
        return await OnlineDraft.begin(self._table, directory, name, options)

    async def patch(self, file: int, condition: Condition) -> Patch:
        return await Patch.begin(self._table, file, condition)

    async def link(self, file: int, directory: int, name: bytes) -> None:
        await self._names.link(file, directory, name)

    async def remove(
        self,
        directory: int,
        name: bytes,
        is_directory: bool,
        condition: Condition | None = None,
        wait: bool = True,
    ) -> None:
        await self._names.remove(directory, name, is_directory, condition, wait)

    async def rename(
        self,
        directory: int,
        name: bytes,
        new_directory: int,
        new_name: bytes,
        *,
        replace: bool = True,
        exchange: bool = False,
        source: int = 0,
        condition: Condition | None = None,
    ) -> None:
        places = directory, name, new_directory, new_name
        await self._names.rename(Rename(Once(0), *places, replace, exchange, source, condition))

    async def set_attributes(
        self, file: int, attributes: Attributes, condition: Condition | None = None
    ) -> None:
        session = None
        if attributes.size is not None:
            # A truncation is a write, so it must not outlive the locks that it was made under.
            self._writing.check_locks(file)
            cached = self._table.files.get(file)
            session = cached.session if cached is not None and cached.locks else None
        await self._names.set_attributes(file, attributes, condition, session)

    async def set_xattr(
        self, file: int, name: bytes, value: bytes | None, exists: bool | None = None
    ) -> None:
        await self._names.set_xattr(file, name, value, exists)

    async def events(self, cursor: int | None, under: bytes, wait: bool) -> Events:
        session = self._session
        while True:
            moves = session.feed_moves
            page = await self.meta.call(GetEvents(cursor, under))
            if not wait or page.cursor != cursor:
                return page
            if session.feed_moves == moves:
                await session.feed_moved.wait()

    async def ask(self, request: Request[T]) -> T:
        return await self.meta.call(request)

    async def server_names(self, servers: set[int]) -> dict[int, str]:
        return await self._shared.channels.names(servers)

    async def pin(self, path: bytes) -> None:
        raise Unsupported(_NOT_OFFLINE)

    async def unpin(self, path: bytes) -> None:
        raise Unsupported(_NOT_OFFLINE)

    async def disconnect(self) -> None:
        raise Unsupported(_NOT_OFFLINE)

    async def reconnect(self) -> Reconciliation:
        raise Unsupported(_NOT_OFFLINE)

    def trouble(self) -> str:
        causes = [self.meta.trouble(), *self._shared.channels.trouble()]
        down = [f"data server {name} is down" for name in self.meta.servers_down]
        return "; ".join([cause for cause in causes if cause] or down) or (
            "the metadata server is waiting for another client or for a server to come back"
        )

    async def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            while True:
                sent = self.counters.bytes_sent
                try:
                    return await timed(self, self.write_everything_back())
                except TimedOut:
                    # To give up is to lose the rest, so a slow link gets all the time it needs.
                    if self.counters.bytes_sent == sent:
                        raise
        finally:
            await self.abandon()

    async def write_everything_back(self) -> None:
        async def finish(cached: CachedFile) -> None:
            errors = cached.errors
            try:
                cached.writers = 0
                await cached.stop_writing()
                await cached.back.commit(close=True)
            except SessionEnded:
                await cached.until_rescued()
            if cached.error is not None and cached.errors != errors:
                raise cached.error

        for rescued in list(self._session.rescues):
            await rescued.until_rescued()
            self._table.unclaimed_error = rescued.error
        files = self._table.files.values()
        await gather([finish(it) for it in files if it.writing and not it.is_draft])
        if error := self._table.unclaimed_error or self._writing.unreported_error():
            raise error

    def before_eviction(self, take_over: Callable[[], object]) -> None:
        """`take_over` may call `surrender`, so that nothing is left to become a conflict copy."""
        self._session.ending = take_over

    def surrender(self) -> tuple[list[Unsent], PFSError | None]:
        """Stop at once, and hand over unsent bytes and an unreported error. `abandon` follows."""
        files = [it for it in self._table.files.values() if not it.dead]
        unsent = [Unsent.of(it) for it in files if it.writing and not it.is_draft]
        for cached in files:
            cached.locks_lost = bool(cached.locks)
            cached.kill()
        self._session.surrendered = True
        return unsent, self._table.unclaimed_error

    async def abandon(self) -> None:
        """End the session at once, whatever is unsent."""
        self._closed = True
        files = list(self._table.files.values())
        clean = not any(cached.writing or cached.back.report for cached in files)
        for cached in files:
            if cached.blocks.unsent():
                cached.fail(PFSError("the client was closed before all bytes were sent"))
            cached.kill()
        await self.meta.stop(clean)
        self._shared.tasks.stop()
        self._shared.harvester.stop()
        self._shared.channels.reset()
        for cached in files:
            self._table.forget(cached)
