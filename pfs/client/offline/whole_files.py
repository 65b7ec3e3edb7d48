"""Snapshots and drafts that carry on when the client goes offline, and when it comes back."""

import stat
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Self

from attrs import evolve
from msgspec.structs import replace

from pfs.client.offline.connection import WentOffline
from pfs.client.offline.presence import Presence
from pfs.client.offline.recorder import Recorder
from pfs.client.offline.records import Landing, Node
from pfs.client.offline.tree import not_cached
from pfs.client.offline.uploading import copy_to_draft
from pfs.client.volume import Bytes, NewFile, Snapshot, StoreOptions
from pfs.client.whole_file import OnlineDraft
from pfs.core.errors import PFSError, Unreachable, VersionChanged
from pfs.core.inode import Condition, Inode
from pfs.core.names import check_name
from pfs.wire.metadata.names import Attributes, ConflictNote

_MIRRORED_SHARE = 4


class OfflineSnapshot:
    inode: Inode

    def __init__(self, presence: Presence, file: int) -> None:
        self._presence = presence
        self._disk = presence.disk
        self._file = file
        self._online: tuple[Recorder, Snapshot] | None = None
        self._stamp: int | None = None
        self._closed = False
        self._disk.hold(file)
        presence.hold_still(file, +1)

    @classmethod
    async def take(cls, presence: Presence, file: int) -> Self:
        snapshot = cls(presence, file)
        try:
            await presence.serve(snapshot._take_online, snapshot._take_locally, file=file)
        except Exception:
            await snapshot.close()
            raise
        return snapshot

    async def _take_online(self, recorder: Recorder) -> None:
        online = await recorder.online.snapshot(self._disk.aliases.inward(self._file))
        self._online, self._stamp = (recorder, online), None
        self.inode = self._disk.aliases.inode(online.inode)
        recorder.connection.note(lambda: self._disk.byte_mirror.opened(online.inode, 0, b""))

    async def _take_locally(self, _: bool) -> None:
        def take() -> tuple[int, Inode]:
            node = tree.open(self._file, b"")
            if not node.have.covers(0, node.inode.size):
                raise not_cached("this file is")
            return node.stamp, tree.stat(self._file)

        tree = self._disk.tree
        self._stamp, self.inode = await self._disk.run(take)

    async def read(self, offset: int, length: int) -> bytes:
        if self._online is not None:
            with suppress(WentOffline):
                recorder, online = self._online
                return await recorder.connection.run(self._read(recorder, online, offset, length))

        def read() -> bytes:
            node = self._disk.tree.node(self._file)
            same = not node.edited and node.inode.version == self.inode.version
            if node.stamp != self._stamp and not same:
                raise VersionChanged("the file changed as this client went offline or came back")
            return self._disk.tree.read(self._file, offset, length)

        return await self._disk.run(read)

    async def _read(self, recorder: Recorder, online: Snapshot, offset: int, length: int) -> bytes:
        await self._disk.until_room()
        data = await online.read(offset, length)
        mirror = self._disk.byte_mirror
        recorder.connection.note(lambda: mirror.read(online.inode, offset, data), len(data))
        return data

    async def close(self, checksum: int | None = None) -> None:
        if not self._closed:
            self._closed = True
            self._disk.release(self._file)
            self._presence.hold_still(self._file, -1)
            if self._online is not None:
                recorder, online = self._online
                with suppress(WentOffline):
                    await recorder.connection.run(online.close(checksum))


class OfflineDraft:
    """Its bytes go to a staged local file too, unless they are too many for the directory."""

    def __init__(
        self, presence: Presence, directory: int, name: bytes, options: StoreOptions, staged: int
    ) -> None:
        self._presence = presence
        self._disk = presence.disk
        self._directory = directory
        self._name = name
        self._options = options
        self._staged = staged
        self._losses = self._disk.store.losses
        self._online: tuple[Recorder, OnlineDraft] | None = None
        self._sent: Landing | None = None
        self._ended = False

    @classmethod
    async def begin(
        cls, presence: Presence, directory: int, name: bytes, options: StoreOptions
    ) -> Self:
        check_name(name)
        disk, mode = presence.disk, 0o644 if options.mode is None else options.mode
        new = NewFile(stat.S_IFREG | mode, options.owner, options.layout)
        try:
            staged = await disk.run(lambda: disk.tree.stage(new))
        except PFSError:
            staged = 0
        draft = cls(presence, directory, name, options, staged)
        try:
            await presence.serve(draft._begin_online, draft._begin_locally)
        except Exception:
            draft.abort()
            raise
        return draft

    async def _begin_online(self, recorder: Recorder) -> None:
        inward, options = self._disk.aliases.inward, self._options
        if options.base is not None:
            options = evolve(options, base=replace(options.base, id=inward(options.base.id)))
            self._unstage()
        online = await recorder.online.begin_store(inward(self._directory), self._name, options)
        self._online = recorder, online

    async def _begin_locally(self, _: bool) -> None:
        if self._options.base is not None:
            raise VersionChanged("this client is offline, so the data servers cannot copy a file")

    async def write(self, offset: int, data: Bytes) -> None:
        staged, stable = self._staged, bytes(data)
        await self._change(
            lambda online: online.write(offset, stable),
            lambda: self._disk.tree.write(staged, offset, stable),
            offset + len(data),
            len(data),
        )

    async def truncate(self, size: int) -> None:
        staged = self._staged
        await self._change(
            lambda online: online.truncate(size),
            lambda: self._disk.tree.set_attributes(staged, Attributes(size=size), None),
        )

    async def _change(
        self,
        remote: Callable[[OnlineDraft], Coroutine[Any, Any, None]],
        local: Callable[[], object],
        end: int = 0,
        size: int = 0,
    ) -> None:
        if self._online is not None:
            recorder, online = self._online
            with suppress(WentOffline):
                await self._disk.until_room()
                await recorder.connection.run(remote(online))
                if end > self._disk.store.capacity // _MIRRORED_SHARE:
                    self._unstage()
                if staged := self._staged:
                    self._disk.note(lambda: self._disk.byte_mirror.staging(staged, local), size)
                return

        def change() -> None:
            self._check_staged()
            local()

        await self._disk.run(change)

    def _check_staged(self) -> None:
        store = self._disk.store
        if store.losses != self._losses or not store.find(self._staged):
            raise Unreachable("this client went offline during the store; try again")

    async def finish(
        self,
        condition: Condition | None = None,
        checksum: int | None = None,
        modified_ns: int | None = None,
        conflict: ConflictNote | None = None,
    ) -> Inode:
        disk, name = self._disk, self._name

        async def through_cluster(recorder: Recorder) -> Inode:
            if self._online is None or self._online[0] is not recorder:
                await self._upload(recorder)
            assert self._online is not None
            online, staged, connection = self._online[1], self._staged, recorder.connection
            self._sent = Landing(0, name, online.file, connection.session)
            inode = await online.finish(condition, checksum, modified_ns, conflict)
            if conflict is None:
                recorder.named(disk.aliases.inward(self._directory), name, inode)
                if disk.store.losses == self._losses:
                    connection.note(lambda: disk.byte_mirror.install(staged, inode))
                await recorder.settle()
            return disk.aliases.inode(inode)

        def swap_in() -> Inode:
            self._check_staged()
            change = Attributes(mode=self._options.mode, modified_ns=modified_ns)
            place = self._directory, name
            return disk.tree.swap_in(self._staged, *place, change, condition, self._sent)

        async def locally(_: bool) -> Inode:
            if conflict is not None:
                raise Unreachable("this client is offline, so it cannot record a conflict")
            return await disk.durably(swap_in)

        inode = await self._presence.serve(through_cluster, locally, changes=True)
        self.abort()
        return inode

    async def _upload(self, recorder: Recorder) -> None:
        def staged() -> Node:
            self._check_staged()
            return self._disk.tree.node(self._staged)

        node = await self._disk.run(staged)
        await self._begin_online(recorder)
        assert self._online is not None
        await copy_to_draft(recorder.connection, node, self._online[1])

    def _unstage(self) -> None:
        staged, self._staged = self._staged, 0
        if staged:
            self._disk.release(staged)

    def abort(self) -> None:
        if not self._ended:
            self._ended = True
            self._unstage()
            if self._online is not None and not self._online[0].connection.ended:
                self._online[1].abort()
