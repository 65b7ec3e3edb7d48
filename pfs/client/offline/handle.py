"""An open file that carries on when the client goes offline, and when it comes back."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from pfs.client.offline.attached import Attached
from pfs.client.offline.connection import WentOffline
from pfs.client.offline.presence import Presence, StartAgain
from pfs.client.offline.recorder import Recorder
from pfs.client.volume import Bytes, ReadResult, WriteResult
from pfs.core.errors import BadHandle, Damaged, Gone, Invalid, NoLocks, PFSError
from pfs.core.locks import Lock, LockKind

T = TypeVar("T")


class OfflineHandle:
    def __init__(
        self, presence: Presence, file: int, writable: bool, path: bytes, attached: Attached | None
    ) -> None:
        self.file = file
        self.writable = writable
        self._presence = presence
        self._disk = presence.disk
        self._path = path
        self._attached = attached
        self._closed = False
        self._error: PFSError | None = None
        self._locks_lost = False
        self._losses = self._disk.store.losses
        self._disk.hold(file)
        presence.handles[self] = None

    # Coming and going

    def needs_attaching(self) -> bool:
        return not (self._attached or self._closed or self._presence.is_local(self.file))

    async def attach(self, recorder: Recorder) -> None:
        """If the cluster has deleted the file, it lives on here until it is closed."""
        file = self._disk.aliases.inward(self.file)
        try:
            attached = await Attached.open(recorder, file, self.writable, self._path)
        except Gone:
            if not await self._disk.run(lambda: self._disk.journal.orphan(file)):
                raise
            return
        if self._attached is not None or self._closed or recorder.connection.ended:
            attached.discard()
        else:
            self._attached = attached

    def detach(self, error: PFSError | None = None) -> None:
        attached, self._attached = self._attached, None
        if attached is not None:
            self._locks_lost |= attached.online.cached.locks_lost
            error = error or attached.online.unreported_error()
            self._losses = self._disk.store.losses
        if self.writable:
            self._error = self._error or error

    async def _serve(
        self,
        connected: Callable[[Attached], Awaitable[T]],
        local: Callable[[], Awaitable[T]],
        changes: bool = False,
    ) -> T:
        async def through_cluster(recorder: Recorder) -> T:
            self._check()
            if self._attached is None:
                await self.attach(recorder)
            if self._attached is None:
                raise StartAgain
            return await connected(self._attached)

        async def locally(_: bool) -> T:
            self._check()
            self._presence.served[self.file] = None
            return await local()

        return await self._presence.serve(through_cluster, locally, changes, self.file)

    def _check(self) -> None:
        if self._closed:
            raise BadHandle("the file is closed")
        if self._locks_lost:
            raise PFSError(
                "this client went offline, so its locks on this file are lost; open it again"
            )

    def _report(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error.about(None)

    def _is_quick(self) -> bool:
        return self._presence.connected is not None and not (self._locks_lost or self._error)

    # Reading and writing

    def read_cached(self, offset: int, length: int) -> bytes | None:
        if self._attached is None or not self._is_quick():
            return None
        return self._attached.read_cached(offset, length)

    async def read(self, offset: int, length: int) -> ReadResult:
        disk = self._disk

        async def local() -> ReadResult:
            try:
                data = await disk.run(lambda: disk.tree.read(self.file, offset, length))
            except Damaged:
                disk.note(lambda: disk.byte_mirror.failed(disk.aliases.inward(self.file)))
                raise
            self._presence.counters.read_hits += 1
            return ReadResult(data, True)

        if offset < 0 or length < 0:
            raise Invalid("an offset or length cannot be negative")
        return await self._serve(lambda it: it.read(offset, length), local)

    def write_cached(self, offset: int, data: Bytes) -> bool:
        if self._attached is None or not self._is_quick():
            return False
        return self._attached.write_cached(offset, data)

    async def write(self, offset: int, data: Bytes) -> WriteResult:
        async def local() -> WriteResult:
            await self._write_locally(offset, data)
            return WriteResult(len(data), True)

        self._check_write(offset)
        return await self._serve(lambda it: it.write(offset, data), local, changes=True)

    async def append(self, data: Bytes) -> int:
        self._check_write(0)
        return await self._serve(
            lambda it: it.append(data), lambda: self._write_locally(None, data), changes=True
        )

    def _check_write(self, offset: int) -> None:
        if not self.writable:
            raise BadHandle("the file is not open for writing")
        if offset < 0:
            raise Invalid("an offset or length cannot be negative")
        self._report()

    async def _write_locally(self, offset: int | None, data: Bytes) -> int:
        tree, stable = self._disk.tree, bytes(data)
        if not data:
            return (await self._disk.run(lambda: tree.stat(self.file))).size
        start = await self._disk.run(lambda: tree.write(self.file, offset, stable))
        self._presence.counters.write_hits += 1
        return start

    async def flush(self) -> None:
        await self._serve(Attached.flush, self._commit)
        self._report()

    async def fsync(self) -> None:
        await self._serve(Attached.fsync, self._commit)
        self._report()

    async def _commit(self) -> None:
        if self.writable:
            losses, self._losses = self._losses, self._disk.store.losses
            await self._disk.commit(losses)

    # Locks

    async def set_lock(self, lock: Lock, wait: bool) -> None:
        if lock.kind is not LockKind.UNLOCK:
            await self._serve(lambda it: it.online.set_lock(lock, wait), _refuse_locks)
        elif (attached := self._attached) is not None:
            with suppress(WentOffline):
                await attached.recorder.connection.run(attached.online.set_lock(lock, wait))

    async def find_lock(self, lock: Lock) -> Lock | None:
        return await self._serve(lambda it: it.online.find_lock(lock), _refuse_locks)

    async def close(self) -> None:
        if self._closed:
            return
        self._closed, attached = True, self._attached
        try:
            if attached is not None:
                with suppress(WentOffline):
                    await attached.recorder.connection.run(attached.close())
            if self._attached is None:
                await self._commit()
        finally:
            self._attached = None
            del self._presence.handles[self]
            self._disk.release(self.file)
        self._report()
        if self._locks_lost and self.writable:
            raise PFSError("this client went offline, so its locks on this file were lost")


async def _refuse_locks() -> None:
    raise NoLocks("this client is offline, and a lock needs the cluster")
