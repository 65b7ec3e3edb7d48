"""The volume of a client with an offline directory."""

from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Self, TypeVar

from attrs import evolve

from pfs.client.offline.attached import Attached
from pfs.client.offline.connection import WentOffline
from pfs.client.offline.directory import Directory, Home
from pfs.client.offline.disk import Disk
from pfs.client.offline.handle import OfflineHandle
from pfs.client.offline.lifecycle import Lifecycle
from pfs.client.offline.mailbox import Mailbox
from pfs.client.offline.pinning import Pinning
from pfs.client.offline.presence import Presence
from pfs.client.offline.recorder import Recorder
from pfs.client.offline.whole_files import OfflineDraft, OfflineSnapshot
from pfs.client.volume import Draft, Handle, NewFile, Reconciliation, Snapshot, StoreOptions
from pfs.core.errors import BadHandle, NotCached, NotFound, PFSError, Refused, Unsupported
from pfs.core.inode import Condition, Entry, Inode
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Tasks
from pfs.wire.messages import Request
from pfs.wire.metadata.admin import GetUsage, Usage
from pfs.wire.metadata.feed import Events, ForgetConflict, GetConflicts
from pfs.wire.metadata.names import Attributes, Once, Rename
from pfs.wire.network import Network

T = TypeVar("T")
Connected = Callable[[Recorder], Coroutine[Any, Any, T]]


class OfflineVolume:
    """Implements `pfs.client.volume.Volume`, which documents the calls."""

    def __init__(
        self, runtime: Runtime, network: Network, settings: ClientSettings, disk: Disk
    ) -> None:
        self.runtime = runtime
        self.settings = settings
        self.presence = Presence(runtime, network, settings, disk)
        self.counters = self.presence.counters
        self.observers = self.presence.observers
        self._disk = disk
        self._tree = disk.tree
        self._aliases = disk.aliases
        self._real = disk.aliases.inward
        self._lifecycle = Lifecycle(self, self.presence)
        self._pinning = Pinning(self, self.presence)
        self._tasks = Tasks()

    @classmethod
    async def start(
        cls,
        runtime: Runtime,
        network: Network,
        settings: ClientSettings,
        home: Home,
        timeout: float | None = None,
    ) -> Self:
        disk = await Disk.open(runtime, home, settings.offline_size)
        volume = cls(runtime, network, settings, disk)
        try:
            if disk.store.state.cluster not in ("", settings.cluster) and settings.cluster:
                raise Refused(
                    f"the offline directory {settings.offline_dir} belongs to another cluster; "
                    "give each cluster an `offline_dir` of its own"
                )
            await volume._lifecycle.start(timeout)
        except Exception:
            with suppress(PFSError):
                await volume.close()
            raise
        if isinstance(home, Directory):
            volume._tasks.spawn(volume._pinning.serve_mail(Mailbox(home), volume._tasks))
        return volume

    async def _read(self, file: int, connected: Connected[T], job: Callable[[], T]) -> T:
        return await self.presence.serve(connected, lambda _: self._disk.run(job), file=file)

    async def _change(self, file: int, connected: Connected[T], job: Callable[[bool], T]) -> T:
        return await self.presence.serve(
            connected, lambda cut_off: self._disk.durably(lambda: job(cut_off)), True, file
        )

    # Reading

    async def lookup(self, directory: int, name: bytes) -> Entry | None:
        async def connected(recorder: Recorder) -> Entry | None:
            entry = await recorder.lookup(self._real(directory), name)
            return self._aliases.entry(entry) if entry else None

        return await self._read(directory, connected, lambda: self._tree.lookup(directory, name))

    async def stat(self, file: int) -> Inode:
        async def connected(recorder: Recorder) -> Inode:
            return self._aliases.inode(await recorder.stat(self._real(file)))

        return await self._read(file, connected, lambda: self._tree.stat(file))

    async def describe(self, file: int) -> Inode:
        async def connected(recorder: Recorder) -> Inode:
            return self._aliases.inode(await recorder.online.describe(self._real(file)))

        return await self._read(file, connected, lambda: self._tree.stat(file))

    def covered(self, file: int) -> tuple[Inode, float] | None:
        recorder = self.presence.connected
        found = recorder.online.covered(self._real(file)) if recorder else None
        return (self._aliases.inode(found[0]), found[1]) if found else None

    async def entries(self, directory: int, describe: bool = False) -> list[Entry]:
        async def connected(recorder: Recorder) -> list[Entry]:
            entries = await recorder.entries(self._real(directory), describe)
            return list(map(self._aliases.entry, entries))

        return await self._read(directory, connected, lambda: self._tree.entries(directory))

    async def xattrs(self, file: int) -> dict[bytes, bytes]:
        return await self._read(
            file, lambda it: it.xattrs(self._real(file)), lambda: self._tree.xattrs(file)
        )

    # Files

    async def create(self, directory: int, name: bytes, new: NewFile, path: bytes = b"") -> Handle:
        async def connected(recorder: Recorder) -> Handle:
            attached = await Attached.create(recorder, self._real(directory), name, new, path)
            return OfflineHandle(self.presence, attached.online.file, True, path, attached)

        async def local(cut_off: bool) -> Handle:
            file = await self._disk.durably(lambda: self._tree.make(directory, name, new, cut_off))
            return OfflineHandle(self.presence, file, True, path, None)

        return await self.presence.serve(connected, local, True, directory)

    async def open(self, file: int, write: bool, path: bytes = b"") -> Handle:
        async def connected(recorder: Recorder) -> Attached | None:
            return await Attached.open(recorder, self._real(file), write, path)

        def check() -> None:
            self._tree.open(file, path)

        self._disk.hold(file)
        try:
            attached = await self._read(file, connected, check)
            return OfflineHandle(self.presence, file, write, path, attached)
        finally:
            self._disk.release(file)

    async def snapshot(self, file: int) -> Snapshot:
        return await OfflineSnapshot.take(self.presence, file)

    async def begin_store(self, directory: int, name: bytes, options: StoreOptions) -> Draft:
        return await OfflineDraft.begin(self.presence, directory, name, options)

    # Changing names and attributes

    async def make(self, directory: int, name: bytes, new: NewFile) -> int:
        return await self._change(
            directory,
            lambda it: it.make(self._real(directory), name, new),
            lambda cut_off: self._tree.make(directory, name, new, cut_off),
        )

    async def link(self, file: int, directory: int, name: bytes) -> None:
        await self._change(
            directory,
            lambda it: it.link(self._real(file), self._real(directory), name),
            lambda _: _refuse("make a hard link"),
        )

    async def remove(
        self,
        directory: int,
        name: bytes,
        is_directory: bool,
        condition: Condition | None = None,
        wait: bool = True,
    ) -> None:
        def remove(cut_off: bool) -> None:
            try:
                self._tree.remove(directory, name, is_directory, condition)
            except NotFound:
                # The change feed can tell of a call's effect before its answer does.
                if not cut_off:
                    raise

        await self._change(
            directory,
            lambda it: it.remove(self._real(directory), name, is_directory, condition, wait),
            remove,
        )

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
        real, places = self._real, (directory, name, new_directory, new_name)
        request = Rename(Once(0), *places, replace, exchange, source, condition)

        async def connected(recorder: Recorder) -> None:
            old, new = real(directory), real(new_directory)
            await recorder.rename(
                evolve(request, directory=old, new_directory=new, source=real(source))
            )

        def local(cut_off: bool) -> None:
            if exchange:
                _refuse("exchange two names")
            self._tree.rename(request, cut_off)

        await self._change(directory, connected, local)

    async def set_attributes(
        self, file: int, attributes: Attributes, condition: Condition | None = None
    ) -> None:
        await self._change(
            file,
            lambda it: it.set_attributes(self._real(file), attributes, condition),
            lambda _: self._tree.set_attributes(file, attributes, condition),
        )

    async def set_xattr(
        self, file: int, name: bytes, value: bytes | None, exists: bool | None = None
    ) -> None:
        await self._change(
            file,
            lambda it: it.set_xattr(self._real(file), name, value, exists),
            lambda _: _refuse("change an extended attribute"),
        )

    # The cluster

    async def events(self, cursor: int | None, under: bytes, wait: bool) -> Events:
        presence, aliases = self.presence, self._aliases
        while True:
            await presence.changed.until(lambda: presence.connected or presence.closed)
            if (recorder := presence.connected) is None:
                raise BadHandle("the client is closed")
            with suppress(WentOffline):
                page = await recorder.connection.run(recorder.online.events(cursor, under, wait))
                return evolve(page, events=tuple(map(aliases.event, page.events)))

    async def ask(self, request: Request[T]) -> T:
        async def connected(recorder: Recorder) -> T:
            asked: Any = request
            if hasattr(asked, "file"):
                asked = evolve(asked, file=self._real(asked.file))
            answer: T = await recorder.online.ask(asked)
            if isinstance(request, ForgetConflict) and self.presence.keeper is not None:
                self.presence.keeper.conflicts_changed()
            return answer

        def local() -> Any:
            store = self._disk.store
            if isinstance(request, GetConflicts):
                return tuple(it for it in store.state.conflicts if it.file > request.after)
            if isinstance(request, GetUsage):
                used = store.used_bytes()
                return Usage(store.capacity, max(0, store.capacity - used), used, 0)
            raise NotCached(f"this needs the cluster, and this client is offline: {why}")

        why = self.trouble()
        return await self._read(0, connected, local)

    async def server_names(self, servers: set[int]) -> dict[int, str]:
        async def local(_: bool) -> dict[int, str]:
            known = self._disk.store.state.servers
            return {server: known.get(server, "?") for server in servers}

        return await self.presence.serve(lambda it: it.online.server_names(servers), local)

    async def pin(self, path: bytes) -> None:
        await self._pinning.pin(path)

    async def unpin(self, path: bytes) -> None:
        await self._pinning.unpin(path)

    async def disconnect(self) -> None:
        await self._lifecycle.disconnect()

    async def reconnect(self) -> Reconciliation:
        return await self._lifecycle.reconnect()

    def trouble(self) -> str:
        return self.presence.trouble()

    async def close(self) -> None:
        if not self._tasks.stopped:
            self._tasks.stop()
            await self._lifecycle.close()


def _refuse(what: str) -> None:
    raise Unsupported(f"this client is offline, and cannot {what} without the cluster")
