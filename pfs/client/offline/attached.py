"""An open file while connected: the online handle does the work, and the mirror takes note."""

from collections.abc import Awaitable
from contextlib import suppress
from typing import Self

from pfs.client.handle import OnlineHandle
from pfs.client.offline.recorder import Recorder
from pfs.client.volume import Bytes, NewFile, ReadResult, WriteResult
from pfs.core.errors import PFSError
from pfs.core.ranges import INFINITY


class Attached:
    def __init__(self, recorder: Recorder, online: OnlineHandle) -> None:
        self.recorder = recorder
        self.online = online
        self._file = online.file
        self._connection = recorder.connection
        self._disk = recorder.connection.disk
        self._mirror = self._disk.mirror
        self._traffic = recorder.use(online.file)

    @classmethod
    async def open(cls, recorder: Recorder, file: int, write: bool, path: bytes) -> Self:
        await recorder.connection.disk.until_room()
        if write:
            recorder.about_to_write(file)
        attached = cls(recorder, await recorder.online.open(file, write, path))
        return await attached._begin(path)

    @classmethod
    async def create(
        cls, recorder: Recorder, directory: int, name: bytes, new: NewFile, path: bytes
    ) -> Self:
        await recorder.connection.disk.until_room()
        attached = cls(recorder, await recorder.online.create(directory, name, new, path))
        return await attached._begin(path, (directory, name))

    async def _begin(self, path: bytes, made_at: tuple[int, bytes] | None = None) -> Self:
        try:
            if made_at is not None:
                await self.recorder.named_file(*made_at, self._file, made=True)
            inode = await self.recorder.current(self._file)
        except Exception:
            self.discard()
            raise
        writer = self._connection.session if self.online.writable else 0
        if inode is not None:
            self._connection.note(lambda: self._disk.byte_mirror.opened(inode, writer, path))
        return self

    def discard(self) -> None:
        async def close() -> None:
            with suppress(PFSError):
                await self.close()

        self._connection.tasks.spawn(close())

    # Reading

    def read_cached(self, offset: int, length: int) -> bytes | None:
        end = min(offset + length, self.online.cached.size)
        if self._traffic.kept.covers(offset, end):
            return self.online.read_cached(offset, length)
        return None

    async def read(self, offset: int, length: int) -> ReadResult:
        await self._disk.until_room()
        with self._connection.watch() as touched:
            result = await self.online.read(offset, length)
            data, end = result.data, offset + len(result.data)
            if self._traffic.kept.covers(offset, end):
                return result
            inode = await self.recorder.online.stat(self._file)
        if self._file not in touched and not self._traffic.order:
            self._traffic.kept.add(offset, end)
            self._connection.note(
                lambda: self._disk.byte_mirror.read(inode, offset, data), len(data)
            )
        return result

    # Writing

    def write_cached(self, offset: int, data: Bytes) -> bool:
        if self._traffic.order or not self._disk.has_room():
            return False
        size = self._exact_size()
        written = self.online.write_cached(offset, data)
        if written:
            self._wrote(offset, data, size)
        return written

    async def write(self, offset: int, data: Bytes) -> WriteResult:
        async with self.recorder.changing(self._file, offset, offset + len(data)):
            size = self._exact_size()
            result = await self.online.write(offset, data)
            self._wrote(offset, data, size if result.cache_hit else None)
        if not result.cache_hit:
            self.recorder.refresh(self._file)
        return result

    async def append(self, data: Bytes) -> int:
        counters = self.recorder.online.counters
        misses = counters.write_misses
        async with self.recorder.changing(self._file, 0, INFINITY):
            offset = await self.online.append(data)
            self._wrote(offset, data, None)
        if counters.write_misses != misses:
            self.recorder.refresh(self._file)
        return offset

    def _exact_size(self) -> int | None:
        cached = self.online.cached
        return cached.size if cached.size_is_exact() else None

    def _wrote(self, offset: int, data: Bytes, size_before: int | None) -> None:
        if not data:
            return
        file, session, stable = self._file, self._connection.session, bytes(data)
        locked = bool(self.online.cached.locks)
        self._connection.touch(file)
        self._traffic.loose = True
        self._traffic.kept.add(offset, offset + len(data))
        self._connection.note(
            lambda: self._disk.byte_mirror.wrote(
                file, session, offset, stable, size_before, locked
            ),
            len(data),
        )

    async def flush(self) -> None:
        await self._reporting(self.online.flush())

    async def fsync(self) -> None:
        await self._confirming(self.online.fsync())

    async def close(self) -> None:
        try:
            await (self._confirming if self.online.writable else self._reporting)(
                self.online.close()
            )
        finally:
            self.recorder.done_with(self._file)

    async def _reporting(self, work: Awaitable[None]) -> None:
        try:
            await work
        except PFSError:
            self.recorder.failed(self._file)
            raise

    async def _confirming(self, work: Awaitable[None]) -> None:
        """`work` hands all that was written so far to the cluster."""
        file, traffic = self._file, self._traffic
        with self._connection.watch() as touched:
            await self._reporting(work)
        if not traffic.loose:
            return
        if file not in touched or self.online.cached.back.idle():
            traffic.loose = False
            self._connection.note(lambda: self._disk.byte_mirror.confirmed(file, 0, INFINITY))
        if covered := self.recorder.online.covered(file):
            self._connection.note(lambda: self._mirror.see(covered[0], insist=True))
        self._connection.work_arrived.fire()
        await self.recorder.settle()
