"""An open file. It outlives sessions: after an eviction it opens its file again."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from twisted.internet.defer import CancelledError

from pfs.client import locking
from pfs.client.cached_file import CachedFile
from pfs.client.files import FileTable
from pfs.client.volume import Bytes, ReadResult, WriteResult
from pfs.core.errors import BadHandle, Invalid, PFSError, SessionEnded
from pfs.core.locks import Lock, LockKind
from pfs.core.names import to_text
from pfs.core.ranges import INFINITY
from pfs.wire.metadata.files import FindLock

T = TypeVar("T")


class WritingHandles:
    """Those that are open for writing, also if their session has ended."""

    def __init__(self) -> None:
        self._by_file: dict[int, dict[OnlineHandle, None]] = {}

    def add(self, handle: OnlineHandle) -> None:
        self._by_file.setdefault(handle.file, {})[handle] = None

    def remove(self, handle: OnlineHandle) -> None:
        del self._by_file[handle.file][handle]
        if not self._by_file[handle.file]:
            del self._by_file[handle.file]

    def unreported_error(self) -> PFSError | None:
        for handles in self._by_file.values():
            for handle in handles:
                if error := handle.unreported_error():
                    return error.about(to_text(handle.cached.path) or None)
        return None

    def check_locks(self, file: int) -> None:
        """For a change by file id: fails if every handle that it can be for has lost its locks."""
        states = [handle.cached for handle in self._by_file.get(file, ())]
        if states and all(it.locks_lost for it in states) and states[0].error is not None:
            raise states[0].error.about(None)


class OnlineHandle:
    def __init__(
        self,
        table: FileTable,
        writing: WritingHandles,
        cached: CachedFile,
        writable: bool,
        path: bytes,
    ) -> None:
        self.file = cached.id
        self.writable = writable
        self.cached = cached
        cached.path = path or cached.path
        self._table = table
        self._counters = table.shared.counters
        self._errors_seen = cached.errors
        self._earlier: CachedFile | None = None
        """The file in a session that has ended, if it has an error yet to be reported."""
        self._closed = False
        self._writing = writing
        if writable:
            writing.add(self)

    def read_cached(self, offset: int, length: int) -> bytes | None:
        if self._closed or offset < 0 or length < 0:
            return None
        data = self.cached.reader.read_cached(offset, offset + length)
        if data is not None:
            self._counters.read_hits += 1
        return data

    async def read(self, offset: int, length: int) -> ReadResult:
        self._check(offset, length)
        end = min(offset + length, INFINITY)
        if offset >= end:
            return ReadResult(b"", True)
        result = await self._in_session(lambda cached: cached.reader.read(offset, end), False)
        self._counters.read_hits += result.cache_hit
        self._counters.read_misses += not result.cache_hit
        return result

    def write_cached(self, offset: int, data: Bytes) -> bool:
        cached = self.cached
        if self._closed or not self.writable or offset < 0 or not data:
            return False
        if self._errors_seen != cached.errors or self._earlier is not None:
            return False
        written = cached.writer.write_cached(offset, data)
        self._counters.write_hits += written
        return written

    async def write(self, offset: int, data: Bytes) -> WriteResult:
        self._check(offset, len(data), write=True)
        if not data:
            return WriteResult(0, True)
        hit = await self._in_session(lambda cached: cached.writer.write(offset, data))
        self._count_write(hit)
        return WriteResult(len(data), hit)

    async def append(self, data: Bytes) -> int:
        self._check(write=True)
        if not data:
            return (await self._table.shared.names.stat(self.file)).size
        offset, hit = await self._in_session(lambda cached: cached.writer.append(data))
        self._count_write(hit)
        return offset

    def _count_write(self, hit: bool) -> None:
        self._counters.write_hits += hit
        self._counters.write_misses += not hit

    async def flush(self) -> None:
        self._check()
        if self.writable:
            await self._in_session(self._flush)
            await self._raise_new_error()

    async def _flush(self, cached: CachedFile) -> None:
        self._counters.close_writebacks += await cached.back.flush()

    async def fsync(self) -> None:
        async def sync(cached: CachedFile) -> None:
            told = cached.errors_told
            await cached.back.sync()
            await cached.back.commit()
            if cached.error is not None and cached.errors != told and not cached.dead:
                # As on Linux, an error that nobody has heard of is any handle's to report.
                self._errors_seen = cached.errors_told = cached.errors
                raise cached.error.about(None)

        self._check()
        await self._in_session(sync)
        await self._raise_new_error()

    async def set_lock(self, lock: Lock, wait: bool) -> None:
        self._check()
        if lock.kind is LockKind.UNLOCK:
            await locking.unlock(self.cached, lock)
        else:
            await self._in_session(lambda cached: locking.lock(cached, lock, wait), False)

    async def find_lock(self, lock: Lock) -> Lock | None:
        self._check()
        request = FindLock(self.file, lock)
        return await self._in_session(lambda it: it.link.call(request, it.session), False)

    async def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        abandoned = False

        async def finish() -> None:
            try:
                with suppress(SessionEnded):
                    if self.cached.handles == 1 and self.cached.locks:
                        await locking.unlock_all(self.cached)
                    await self._table.detach(self.cached, self.writable)
                await self._raise_new_error()
            except PFSError as error:
                if abandoned:
                    self._table.unclaimed_error = error
                raise
            finally:
                if self.writable:
                    self._writing.remove(self)

        if self._table.shared.tasks.stopped:
            return await self._raise_new_error()
        try:
            await self._table.shared.tasks.shield(finish())
        except CancelledError:
            abandoned = True
            raise

    def unreported_error(self) -> PFSError | None:
        if self._earlier is not None:
            return self._earlier.error
        cached = self.cached
        return cached.error if self.writable and self._errors_seen != cached.errors else None

    def _check(self, offset: int = 0, length: int = 0, write: bool = False) -> None:
        if self._closed:
            raise BadHandle("the file is closed")
        if write and not self.writable:
            raise BadHandle("the file is not open for writing")
        if offset < 0 or length < 0:
            raise Invalid("an offset or length cannot be negative")

    async def _in_session(
        self, operation: Callable[[CachedFile], Awaitable[T]], reports: bool = True
    ) -> T:
        while True:
            if reports or self.cached.locks_lost:
                await self._raise_new_error()
            cached = self.cached
            if cached.dead:
                await self._reopen(cached)
                continue
            errors = cached.errors
            try:
                return await operation(cached)
            except SessionEnded:
                if not cached.dead:
                    raise
            if reports and self.writable and cached.errors != errors:
                # It may be half done, so it fails even if another call has reported the error.
                await self._raise_new_error()
                await cached.until_rescued()
                raise (cached.error or PFSError("this client was evicted")).about(None)

    async def _reopen(self, old: CachedFile) -> None:
        self._check()
        new = await self._table.open(self.file, self.writable)
        if self.cached is not old or self._closed:
            await self._table.detach(new, self.writable)
            self._check()
            return
        if self.writable and (self._errors_seen != old.errors or old.rescue is not None):
            self._earlier = old
        self.cached, self._errors_seen = new, new.errors
        new.path = new.path or old.path
        if old.flushes != old.synced_flushes:
            new.flushes += 1
            if new.recipe.losses > old.recipe.losses:
                new.lost_unsynced()

    async def _raise_new_error(self) -> None:
        cached = self._earlier or self.cached
        if not (self.writable or cached.locks_lost):
            return
        await cached.until_rescued()
        if cached is self._earlier:
            self._earlier = None
        elif cached is not self.cached:
            return await self._raise_new_error()
        elif self._errors_seen == cached.errors and not cached.locks_lost:
            return
        else:
            self._errors_seen = cached.errors_told = cached.errors
        assert cached.error is not None
        raise cached.error.about(None)
